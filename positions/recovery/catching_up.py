"""Keeps the runtime in step with Postgres: applies the log, and rebuilds what cannot be trusted."""

import logging
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from enum import Enum

from django.conf import settings
from django.db import connection, transaction
from django.utils import timezone
from redis.exceptions import RedisError

from common import events
from common.errors import Refused, Unavailable
from common.locks import Lock, holding, one_view
from common.models import Event
from common.redis import client
from positions import rollover
from positions.fills import booking
from positions.models import Pool, Tree
from positions.recovery import publishing, rebuilding
from positions.runtime import heads, link, posting
from positions.runtime.heads import Head
from positions.runtime.messages import Change, Step
from positions.runtime.moves import Moves

log = logging.getLogger(__name__)

_thread = threading.local()


class Verdict(Enum):
    SOUND = "sound"
    RESTARTED = "Redis restarted with all its data"
    UNFINISHED = "it was missing or damaged"
    LOST = "it was empty, or may have been behind"


def judge(row: Tree | None, head: Head, *, server: str, last_seq: int, restarts_are_safe: bool) -> Verdict:
    if row is None or not row.opened:
        return Verdict.UNFINISHED
    restarted = head.server != server
    behind = (
        head.position < row.copied or head.fills_seq < row.fills_seq or head.settings_seq < row.settings_seq
    )
    # Postgres was put back to an older copy, and the stream no longer has what lies between.
    trimmed_too_far = head.copied > row.copied
    if head.generation != row.generation or head.status == "lost" or behind or trimmed_too_far:
        return Verdict.LOST
    if restarted and not restarts_are_safe:
        return Verdict.LOST
    if head.status != "open" or max(head.fills_seq, head.settings_seq) > last_seq:
        return Verdict.UNFINISHED
    return Verdict.RESTARTED if restarted else Verdict.SOUND


def check_eviction_policy() -> None:
    policy = client().info("memory").get("maxmemory_policy", "noeviction")
    if policy != "noeviction":
        raise Refused(
            f"Redis has maxmemory-policy {policy}, which could drop positions; set it to noeviction"
        )


def catch_up(**_: object) -> None:
    """After a commit. The change is safe in the log, so a runtime that is away is no error here."""
    if getattr(_thread, "applying", False):
        return  # This thread's own loop will come to it.
    try:
        with applying():
            try:
                apply_pending()
            except link.Closed:
                _heal()
    except (Unavailable, RedisError) as error:
        log.warning("Stored, and to be applied once the runtime is back: %s", error)


def keep_in_step() -> None:
    """At start-up and every second. It takes no lock while all is well."""
    if Event.objects.filter(applied_at=None).exists() or _verdicts(heads.server_id()):
        with applying():
            _heal()


def rebuild_all(*, cause: str, actor: str) -> None:
    with applying():
        _heal()
        with holding(Lock.COPY_ORDERS):
            rebuilding.rebuild(rebuilding.roots(), cause=cause, actor=actor)
        apply_pending()


def review_after_rate_moves() -> None:
    """Checks revalue a pool when they touch it. This reaches the quiet ones too, for their alerts."""
    for tree, head in heads.read(Tree.objects.filter(opened=True).values_list("pk", flat=True)).items():
        if head.status == "open" and head.swept != head.rates:
            for some in Moves().in_calls(
                Pool.objects.filter(path__contains=[tree]).values_list("pk", flat=True)
            ):
                link.change(tree, Change(generation=head.generation, moves=some, skip_missing=True))
            link.change(tree, Change(generation=head.generation, head={"swept": str(head.rates)}))


@contextmanager
def applying() -> Iterator[None]:
    """While it is held, no event reaches the runtime by any other way."""
    was_applying = getattr(_thread, "applying", False)
    with holding(Lock.APPLY_EVENTS):
        _thread.applying = True
        try:
            yield
        finally:
            _thread.applying = was_applying


def apply_pending() -> None:
    """Apply every event that has committed, inside `applying()`."""
    while not _apply_from_one_view():
        with holding(Lock.COPY_ORDERS):
            rebuilding.rebuild(())


def _apply_from_one_view() -> bool:
    """False if trees must be reshaped first."""
    rows = posting.TreeRows()
    with one_view():
        pending = list(Event.objects.filter(applied_at=None).order_by("seq"))
        if not pending:
            return True
        if of_settings := [
            event for event in pending if event.kind not in (booking.CHANGED, rollover.ROLLED)
        ]:
            if rebuilding.reshaped_trees():
                return False
            _publish(of_settings, rows.everything(), pending[-1].seq)
        for event in pending:
            if event.kind == booking.CHANGED:
                posting.post_fills(event, rows)
            elif event.kind == rollover.ROLLED:
                posting.post_roll(event, rows.everything())
    with transaction.atomic(), connection.cursor() as cursor:
        cursor.execute(_SAVE_PROGRESS, [[getattr(row, name) for row in rows.values()] for name in _PROGRESS])
        Event.objects.filter(seq__in=[event.seq for event in pending]).update(applied_at=timezone.now())
    return True


_PROGRESS = ("id", "fills_seq", "settings_seq")
_SAVE_PROGRESS = """
    UPDATE positions_tree SET fills_seq = new.fills_seq, settings_seq = new.settings_seq
    FROM unnest(%s::bigint[], %s::bigint[], %s::bigint[]) AS new (id, fills_seq, settings_seq)
    WHERE positions_tree.id = new.id
      AND (positions_tree.fills_seq < new.fills_seq OR positions_tree.settings_seq < new.settings_seq)
"""


def _publish(pending: list[Event], rows: posting.TreeRows, seq: int) -> None:
    for tree, changes in publishing.changes_for(pending, rows).items():
        row = rows[tree]
        # Numbered past a rebuild too: one that is newer than a revoked key still needs the new stamp.
        as_of = max(seq, row.settings_seq)
        for change in changes:
            change.generation = row.generation
            change.step = Step("settings_seq", as_of, row.settings_seq, 0, change is changes[-1])
            link.change(tree, change)
        row.settings_seq = as_of


def _verdicts(server: str) -> dict[int, Verdict]:
    """Of the trees that are not sound. Postgres is read first, since the runtime is rightly ahead of it."""
    rows = Tree.objects.in_bulk()
    found, last_seq = heads.read(rebuilding.roots() | rows.keys()), events.last_seq()
    # The embedded server starts whole or empty; of any other, only its operator can know.
    safe = settings.EMBEDDED_REDIS or settings.TRUST_REDIS_RESTART
    verdicts = {
        tree: judge(rows.get(tree), head, server=server, last_seq=last_seq, restarts_are_safe=safe)
        for tree, head in found.items()
    }
    return {tree: verdict for tree, verdict in verdicts.items() if verdict is not Verdict.SOUND}


def _heal() -> None:
    server = heads.server_id()
    with holding(Lock.COPY_ORDERS):
        verdicts = _verdicts(server)
        lost, unfinished = _having(verdicts, Verdict.LOST), _having(verdicts, Verdict.UNFINISHED)
        if lost or unfinished:
            # A tree's first build is no news.
            is_news = Tree.objects.filter(pk__in=[*lost, *unfinished]).exists()
            cause = (Verdict.LOST if lost else Verdict.UNFINISHED).value if is_news else ""
            if cause:
                log.warning("Rebuilding the runtime: %s", cause)
            rebuilding.rebuild([*lost, *unfinished], lost=lost, cause=cause)
    apply_pending()
    # Only now, with every fill that was booked while Redis was away.
    for row in Tree.objects.filter(pk__in=_having(verdicts, Verdict.RESTARTED)):
        link.change(row.id, Change(generation=row.generation, head={"server": server}))


def _having(verdicts: dict[int, Verdict], wanted: Verdict) -> Collection[int]:
    return [tree for tree, verdict in verdicts.items() if verdict is wanted]
