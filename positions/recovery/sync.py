"""Keeps the runtime in step with Postgres: applies the log, and rebuilds what cannot be trusted."""

import logging
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

from django.db import connection, transaction
from django.utils import timezone
from redis.exceptions import RedisError, ResponseError

from common.concurrency import threads
from common.errors import NotInForce, Unavailable
from common.models import Event
from common.outages import OUT_OF_MEMORY, outage, refusal_of_redis
from common.postgres import timeouts
from common.postgres.locks import Lock, holding, holding_if_free, one_view
from common.redis import nodes, shards
from common.redis.shards import ShardErrors
from common.redis.topology import setup
from positions import calendar, outbox
from positions.models import Pool, RecordedStop, Tree
from positions.orders import due_dates
from positions.pools import stops
from positions.recovery import integrity, rebuilds, runtime_settings
from positions.recovery.integrity import Verdict
from positions.runtime import functions, heads, posting_steps
from positions.runtime.formats import settings_format
from positions.runtime.formats.messages import Change, SettingsStep
from positions.runtime.heads import Head

log = logging.getLogger(__name__)

# Each round is one more change of shape that came in meanwhile.
_MOST_ROUNDS = 10

_thread = threading.local()


def catch_up(event: Event | None = None) -> None:
    """After a change of settings or a roll has committed: it is in force, or this raises NotInForce.

    Without its event, as for a retry, that goes for every change.
    """
    if getattr(_thread, "applying", False):
        return  # This thread's own loop will come to it.
    try:
        with applying():
            try:
                missed = apply_pending()
            except (functions.Closed, functions.Behind):
                missed = _heal()
            missed.raise_for(runtime_settings.bound_by(event, missed) if event and missed else missed)
    except (Unavailable, RedisError, *timeouts.AWAY) as error:
        raise NotInForce(outage(error)) from error


def heal() -> ShardErrors[int]:
    with applying():
        return _heal()


def heal_soon() -> None:
    """After a failover the workers may take longer than this process to find the new primary."""
    if setup().can_fail_over and not getattr(_thread, "applying", False):
        with suppress(Unavailable):
            threads.single_flight(heal, "heal")


def keep_in_step() -> None:
    """At start-up and every second. It takes no lock while all is well and quiet."""
    since, trees, missed = (
        time.monotonic(),
        set(Tree.objects.values_list("pk", flat=True)),
        ShardErrors[int](),
    )
    found = heads.read(trees, missed)
    if _is_behind(found, missed):
        with applying():
            stops.record(found)
            missed |= _heal()
    try:
        heads.grant_lease(trees - missed.keys(), since)
    except ResponseError as error:
        # A full Redis takes no lease, and the copying that comes next is what makes room.
        if refusal_of_redis(error) != OUT_OF_MEMORY:
            raise
    _note_primaries(found)


def _is_behind(found: Mapping[int, Head], missed: ShardErrors[int]) -> bool:
    return (
        Event.objects.filter(applied_at=None).exists()
        or any(head.stops for head in found.values())
        or bool(integrity.verdicts(missed=missed))
    )


def _note_primaries(found: Mapping[int, Head]) -> None:
    """A tree whose slot is moved to one of them goes on without a resync."""
    primaries = nodes.primaries()
    for tree, head in found.items():
        if not primaries <= set(head.primaries.split()):
            with suppress(Unavailable):
                functions.change(tree, Change(head={"primaries": " ".join(sorted(primaries))}))


def mark_applied() -> None:
    """For whoever looks at the log: a fill is applied at once, and marked so within a second."""
    with suppress(RedisError, Unavailable), holding_if_free(Lock.APPLY_EVENTS) as is_held:
        if is_held and (ends := outbox.pending_trees()):
            rows = Tree.objects.filter(opened=True).in_bulk(ends)
            found = {
                tree: head
                for tree, head in heads.read(rows, ShardErrors()).items()
                if head.generation == rows[tree].generation
            }
            outbox.forget_applied({tree: min(head.fills_seq, ends[tree]) for tree, head in found.items()})


def rebuild_all(*, cause: str, actor: str) -> None:
    with timeouts.long_timeouts(), applying():
        _heal()
        with holding(Lock.COPY_ORDERS):
            rebuilds.rebuild(integrity.roots(), cause=cause, actor=actor)
        apply_pending()


def review() -> None:
    """After a roll or a move of rates. Checks revalue the pools that they touch, and this the others."""
    missed = ShardErrors[int]()
    for tree, head in heads.read(
        Tree.objects.filter(opened=True).values_list("pk", flat=True), missed
    ).items():
        with missed.noting(tree):
            if head.is_open and not head.orders_dated:
                due_dates.move_to_due_dates(tree)
            if head.is_open and head.swept != head.rates_version:
                pools = Pool.objects.filter(path__contains=[tree]).values_list("pk", flat=True)
                functions.sweep(tree, head.generation, list(pools))
                functions.change(
                    tree, Change(generation=head.generation, head={"swept": str(head.rates_version)})
                )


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


def apply_pending() -> ShardErrors[int]:
    """Apply every event that has committed, inside `applying()`. Returns the trees that must wait."""
    for _ in range(_MOST_ROUNDS):
        missed = ShardErrors[int]()
        if (kinds := _apply_from_one_view(missed)) is not None:
            if kinds & {outbox.ROLLED, *calendar.CHANGES}:
                review()
            return missed
        with holding(Lock.COPY_ORDERS):
            rebuilds.rebuild(())
    raise Unavailable("the shape of the trees keeps changing")


def _apply_from_one_view(missed: ShardErrors[int]) -> set[str] | None:
    """Returns the kinds of the events, or None if trees must be reshaped first."""
    with one_view():
        kinds = set(Event.objects.filter(applied_at=None).values_list("kind", flat=True).distinct())
        recorded_stops = list(RecordedStop.objects.filter(in_runtime=True).values_list("pk", flat=True))
        ends = outbox.pending_trees()
        if not (kinds or recorded_stops or ends):
            return kinds
        if reshaped := rebuilds.reshaped_trees():
            if len(heads.read(reshaped, missed)) == len(reshaped):
                return None
            # They are rebuilt together or not at all.
            missed |= dict.fromkeys(reshaped, next(iter(missed.values())))
        of_settings, rows = list(outbox.pending_settings().order_by("seq")), Tree.objects.in_bulk()
        _publish(of_settings, rows, missed)
        _drop_stops(recorded_stops, rows, missed)
        _apply_postings(ends, rows, missed)
        # The last one stays too, since its number is the one under which the rest are sent again.
        done = (
            [one for one in of_settings[:-1] if not runtime_settings.sent_to(one, missed)]
            if missed
            else of_settings
        )
    with transaction.atomic(), connection.cursor() as cursor:
        outbox.forget_applied({tree: end for tree, end in ends.items() if tree not in missed})
        if of_settings:
            cursor.execute(_SAVE_PROGRESS, [list(rows), [row.settings_seq for row in rows.values()]])
            Event.objects.filter(seq__in=[event.seq for event in done]).update(applied_at=timezone.now())
        if recorded_stops and not missed:
            RecordedStop.objects.filter(pk__in=recorded_stops).update(in_runtime=False)
    return kinds


_SAVE_PROGRESS = """
    UPDATE positions_tree SET settings_seq = new.settings_seq
    FROM unnest(%s::bigint[], %s::bigint[]) AS new (id, settings_seq)
    WHERE positions_tree.id = new.id AND positions_tree.settings_seq < new.settings_seq
"""


def _opened(rows: dict[int, Tree], tree: int) -> Tree:
    if tree not in rows or not rows[tree].opened:
        raise functions.Closed
    return rows[tree]


def _publish(pending: list[Event], rows: dict[int, Tree], missed: ShardErrors[int]) -> None:
    changes = runtime_settings.changes_for(pending, rows) if pending else {}
    found = heads.read(changes, missed)
    # Publishing would hide that the database has gone back.
    ahead = (head.settings_seq for tree, head in found.items() if tree in rows)
    if integrity.not_in_log(set(ahead) - {row.settings_seq for row in rows.values()}):
        raise functions.Closed
    for tree in found:
        if tree not in missed:
            with missed.noting(tree):
                _publish_to(_opened(rows, tree), changes[tree], pending[-1].seq)


def _publish_to(row: Tree, changes: list[Change], last_seq: int) -> None:
    # Numbered past a rebuild too: one that is newer than a revoked key must still renew the caches.
    as_of = max(last_seq, row.settings_seq)
    for change in changes:
        change.generation = row.generation
        change.settings = SettingsStep(as_of, row.settings_seq, change is changes[-1])
        functions.change(row.id, change)
    row.settings_seq = as_of
    functions.sweep(row.id, row.generation, [int(pool) for change in changes for pool in change.pools])


def _drop_stops(recorded: list[str], rows: dict[int, Tree], missed: ShardErrors[int]) -> None:
    """Their modes are in the pools' rules by now."""
    for tree, head in heads.read(rows, missed).items() if recorded else ():
        if tree not in missed and any(one.id in recorded for one in settings_format.decode_stops(head.stops)):
            change = Change(generation=rows[tree].generation, recorded_stops=dict.fromkeys(recorded, True))
            with missed.noting(tree):
                functions.change(tree, change)


def _apply_postings(ends: dict[int, int], rows: dict[int, Tree], missed: ShardErrors[int]) -> None:
    for tree, head in heads.read(ends.keys() - missed.keys(), missed).items():
        if tree not in rows and not Pool.objects.filter(pk=tree, parent=None).exists():
            continue  # It is part of another tree now, which was built from all its fills.
        row = _opened(rows, tree)
        if head.generation != row.generation:
            raise functions.Closed
        with missed.noting(tree):
            for one in outbox.pending(tree, head.fills_seq) if head.fills_seq < ends[tree] else ():
                posting_steps.apply(one, row.generation)


def _heal() -> ShardErrors[int]:
    """Returns the trees that it could not reach."""
    missed = ShardErrors[int]()
    if integrity.verdicts(missed=missed):
        with holding(Lock.COPY_ORDERS):
            shards.hang_up()
            verdicts = integrity.verdicts(missed=missed)
            _rebuild_unsound({tree: one for tree, one in verdicts.items() if one is not Verdict.RESTARTED})
            for tree, head in heads.read(integrity.having(verdicts, Verdict.RESTARTED)).items():
                # With no lease, it first takes in every fill that was booked while Redis was away.
                trusted = {"server": head.found_on, "lease_ms": "0"}
                functions.change(tree, Change(generation=head.generation, head=trusted))
    missed |= apply_pending()
    return missed


def _rebuild_unsound(verdicts: dict[int, Verdict]) -> None:
    if verdicts:
        # A tree's first build is no news.
        is_news = Tree.objects.filter(pk__in=verdicts).exists()
        cause = max(verdicts.values(), key=list(Verdict).index).value if is_news else ""
        if cause:
            log.warning("Rebuilding the runtime: %s", cause)
        rebuilds.rebuild(verdicts, cause=cause)
