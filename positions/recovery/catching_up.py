"""Keeps the runtime in step with Postgres: applies the log, and rebuilds what cannot be trusted."""

import logging
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

from django.db import connection, transaction
from django.utils import timezone
from redis.exceptions import RedisError

from common import database
from common.errors import NotInForce, Unavailable
from common.locks import Lock, holding, holding_if_free, one_view
from common.models import Event
from common.outages import outage
from positions import calendar, outbox
from positions.models import Pool, RecordedStop, Tree
from positions.orders import dating
from positions.pools import stops
from positions.recovery import judging, publishing, rebuilding
from positions.recovery.judging import Verdict
from positions.runtime import heads, link, posting, stored
from positions.runtime.messages import Change, SettingsStep

log = logging.getLogger(__name__)

# Each round is one more change of shape that came in meanwhile.
_MOST_ROUNDS = 10

_thread = threading.local()


def catch_up(**_: object) -> None:
    """After a change of settings or a roll has committed: it is in force, or this raises NotInForce."""
    if getattr(_thread, "applying", False):
        return  # This thread's own loop will come to it.
    try:
        with applying():
            try:
                apply_pending()
            except (link.Closed, link.Behind):
                _heal()
    except (Unavailable, RedisError, *database.AWAY) as error:
        raise NotInForce(outage(error)) from error


def heal(**_: object) -> None:
    with applying():
        _heal()


def keep_in_step() -> None:
    """At start-up and every second. It takes no lock while all is well and quiet."""
    since_ms, trees = heads.now_ms(), list(Tree.objects.values_list("pk", flat=True))
    if _is_behind(trees):
        with applying():
            stops.record(trees)
            _heal()
    heads.grant_lease(trees, since_ms)


def _is_behind(trees: Collection[int]) -> bool:
    return (
        Event.objects.filter(applied_at=None).exists()
        or any(head.stops for head in heads.read(trees).values())
        or bool(judging.verdicts(heads.server_id()))
    )


def mark_applied() -> None:
    """For whoever looks at the log: a fill is applied at once, and marked so within a second."""
    with suppress(RedisError, Unavailable), holding_if_free(Lock.APPLY_EVENTS) as is_held:
        if is_held and (ends := outbox.pending_trees()):
            rows = Tree.objects.filter(opened=True).in_bulk(ends)
            found = {
                tree: head
                for tree, head in heads.read(rows).items()
                if head.generation == rows[tree].generation
            }
            outbox.forget_applied({tree: min(head.fills_seq, ends[tree]) for tree, head in found.items()})


def rebuild_all(*, cause: str, actor: str) -> None:
    with database.patiently(), applying():
        _heal()
        with holding(Lock.COPY_ORDERS):
            rebuilding.rebuild(judging.roots(), cause=cause, actor=actor)
        apply_pending()


def review() -> None:
    """After a roll or a move of rates. Checks revalue the pools that they touch, and this the others."""
    for tree, head in heads.read(Tree.objects.filter(opened=True).values_list("pk", flat=True)).items():
        if head.status == "open" and not head.orders_dated:
            dating.move_to_due_dates(tree)
        if head.status == "open" and head.swept != head.rates_version:
            link.sweep(
                tree,
                head.generation,
                list(Pool.objects.filter(path__contains=[tree]).values_list("pk", flat=True)),
            )
            link.change(tree, Change(generation=head.generation, head={"swept": str(head.rates_version)}))


@contextmanager
def applying() -> Iterator[None]:
    """While it is held, no setting reaches the runtime by any other way, and no posting is forgotten."""
    was_applying = getattr(_thread, "applying", False)
    with holding(Lock.APPLY_EVENTS):
        _thread.applying = True
        try:
            yield
        finally:
            _thread.applying = was_applying


def apply_pending() -> None:
    """Apply every event that has committed, inside `applying()`."""
    for _ in range(_MOST_ROUNDS):
        if (kinds := _apply_from_one_view()) is not None:
            if kinds & {outbox.ROLLED, *calendar.CHANGES}:
                review()
            return
        with holding(Lock.COPY_ORDERS):
            rebuilding.rebuild(())
    raise Unavailable("the shape of the trees keeps changing")


def _apply_from_one_view() -> set[str] | None:
    """Returns the kinds of the events, or None if trees must be reshaped first."""
    with one_view():
        kinds = set(Event.objects.filter(applied_at=None).values_list("kind", flat=True).distinct())
        recorded_stops = list(RecordedStop.objects.filter(in_runtime=True).values_list("pk", flat=True))
        ends = outbox.pending_trees()
        if not (kinds or recorded_stops or ends):
            return kinds
        if rebuilding.reshaped_trees():
            return None
        of_settings, rows = list(outbox.pending_settings().order_by("seq")), Tree.objects.in_bulk()
        _publish(of_settings, rows)
        _drop_stops(recorded_stops, rows)
        _apply_postings(ends, rows)
    with transaction.atomic(), connection.cursor() as cursor:
        outbox.forget_applied(ends)
        if of_settings:
            cursor.execute(_SAVE_PROGRESS, [list(rows), [row.settings_seq for row in rows.values()]])
            Event.objects.filter(seq__in=[event.seq for event in of_settings]).update(
                applied_at=timezone.now()
            )
        if recorded_stops:
            RecordedStop.objects.filter(pk__in=recorded_stops).update(in_runtime=False)
    return kinds


_SAVE_PROGRESS = """
    UPDATE positions_tree SET settings_seq = new.settings_seq
    FROM unnest(%s::bigint[], %s::bigint[]) AS new (id, settings_seq)
    WHERE positions_tree.id = new.id AND positions_tree.settings_seq < new.settings_seq
"""


def _opened(rows: dict[int, Tree], tree: int) -> Tree:
    if tree not in rows or not rows[tree].opened:
        raise link.Closed
    return rows[tree]


def _publish(pending: list[Event], rows: dict[int, Tree]) -> None:
    for tree, changes in publishing.changes_for(pending, rows).items() if pending else ():
        row = _opened(rows, tree)
        # Numbered past a rebuild too: one that is newer than a revoked key must still renew the caches.
        as_of = max(pending[-1].seq, row.settings_seq)
        for change in changes:
            change.generation = row.generation
            change.settings = SettingsStep(as_of, row.settings_seq, change is changes[-1])
            link.change(tree, change)
        row.settings_seq = as_of
        link.sweep(tree, row.generation, [int(pool) for change in changes for pool in change.pools])


def _drop_stops(recorded: list[str], rows: dict[int, Tree]) -> None:
    """Their modes are in the pools' rules by now."""
    for tree, head in heads.read(rows).items() if recorded else ():
        if any(one.id in recorded for one in stored.decode_stops(head.stops)):
            change = Change(generation=rows[tree].generation, recorded_stops=dict.fromkeys(recorded, True))
            link.change(tree, change)


def _apply_postings(ends: dict[int, int], rows: dict[int, Tree]) -> None:
    for tree, head in heads.read(ends).items():
        if tree not in rows and not Pool.objects.filter(pk=tree, parent=None).exists():
            continue  # It is part of another tree now, which was built from all its fills.
        row = _opened(rows, tree)
        if head.generation != row.generation:
            raise link.Closed
        for one in outbox.pending(tree, head.fills_seq) if head.fills_seq < ends[tree] else ():
            posting.apply(one, row.generation)


def _heal() -> None:
    server, verdicts = heads.server_id(), dict[int, Verdict]()
    if judging.verdicts(server):
        with holding(Lock.COPY_ORDERS):
            verdicts = judging.verdicts(server)
            _rebuild_unsound(_having(verdicts, Verdict.LOST), _having(verdicts, Verdict.UNFINISHED))
    apply_pending()
    # Only now, with every fill that was booked while Redis was away.
    for row in Tree.objects.filter(pk__in=_having(verdicts, Verdict.RESTARTED)) if verdicts else ():
        link.change(row.id, Change(generation=row.generation, head={"server": server}))


def _rebuild_unsound(lost: list[int], unfinished: list[int]) -> None:
    if lost or unfinished:
        # A tree's first build is no news.
        is_news = Tree.objects.filter(pk__in=[*lost, *unfinished]).exists()
        cause = (Verdict.LOST if lost else Verdict.UNFINISHED).value if is_news else ""
        if cause:
            log.warning("Rebuilding the runtime: %s", cause)
        rebuilding.rebuild([*lost, *unfinished], lost=lost, cause=cause)


def _having(verdicts: dict[int, Verdict], wanted: Verdict) -> list[int]:
    return [tree for tree, verdict in verdicts.items() if verdict is wanted]
