"""The event log. A change and its event commit together, and the runtime follows the log."""

import logging
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

from django.db import connection, transaction
from django.db.models import F, Max
from django.utils import timezone

from common.errors import NotInForce
from common.hooks import Hook
from common.models import Event, SettingsRevision
from common.postgres.locks import Lock

# After the commit: applies the log up to this event, or all of it, or raises NotInForce.
bring_into_force = Hook[[Event | None], None]()
write_snapshot = Hook[[], None]()

log = logging.getLogger(__name__)

_SETTLE_SECONDS = 0.5

_thread = threading.local()


@contextmanager
def changing() -> Iterator[None]:
    """The transaction around a change of settings; it may be nested. Such changes take turns.

    It ends once the change is in force, or else with NotInForce.
    """
    outermost = not connection.in_atomic_block
    if outermost:
        _thread.recorded = False
    with transaction.atomic():
        with connection.cursor() as cursor:
            cursor.execute("SELECT pg_advisory_xact_lock(%s)", [Lock.SETTINGS.value])
        yield
        # Nothing new may mean a retry, whose first try died between its commit and the runtime.
        if outermost and not _thread.recorded:
            transaction.on_commit(partial(bring_into_force, None))


def last_seq() -> int:
    return Event.objects.aggregate(last=Max("seq"))["last"] or 0


_LAST_GIVEN = "SELECT last_value FROM common_event_number"
_FIRST_IN_DOUBT = """
    SELECT min((classid::bigint << 32) + objid::bigint - (1::bigint << 62)) FROM pg_locks
    WHERE locktype = 'advisory' AND objsubid = 1 AND classid::bigint >> 30 = 1 AND pid <> pg_backend_pid()
      AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
"""


def settled_seq() -> int:
    """No event up to this number is still to come, so whoever lists only those misses none.

    Events may commit out of order. It waits a moment for those that are numbered already.
    """
    deadline = time.monotonic() + _SETTLE_SECONDS
    with connection.cursor() as cursor:
        cursor.execute(_LAST_GIVEN)
        (given,) = cursor.fetchone()
        while True:
            cursor.execute(_FIRST_IN_DOUBT)
            (doubtful,) = cursor.fetchone()
            if doubtful is None or doubtful >= given:
                return int(given)
            if time.monotonic() > deadline:
                return int(doubtful)
            time.sleep(0.002)


def record(
    kind: str,
    summary: str,
    *,
    actor: str,
    data: dict[str, Any] | None = None,
    pool: str = "",
    reason: str = "",
    for_runtime: bool = False,
    may_lag: bool = False,
    changes_settings: bool = False,
) -> Event:
    """Append an event, late in a transaction: lists of the log end before it until it commits.

    One that is `for_runtime` belongs inside `changing()`; it `may_lag` if nothing can pass for the
    lack of it. Any other is only a note, and counts as applied at once.
    """
    if changes_settings and not SettingsRevision.objects.update(number=F("number") + 1):
        SettingsRevision.objects.create(pk=1, number=1)
    event = append(
        Event(
            kind=kind,
            summary=summary,
            actor=actor,
            data=data or {},
            pool=pool,
            reason=reason,
            applied_at=None if for_runtime else timezone.now(),
            revision=settings_revision() if changes_settings else None,
        )
    )
    if for_runtime:
        transaction.on_commit(partial(_try_to_bring_into_force if may_lag else bring_into_force, event))
    if changes_settings:
        transaction.on_commit(lambda: write_snapshot(), robust=True)
    return event


class Part(NamedTuple):
    """What an event means for one pool, with nothing of the others."""

    pool: str
    summary: str
    data: dict[str, Any]


def record_parts(whole: Event, parts: Sequence[Part]) -> None:
    if not parts:
        return
    with connection.cursor() as cursor:
        cursor.execute("SELECT common_event_numbers(%s)", [len(parts)])
        (numbers,) = cursor.fetchone()
    same = {"kind": whole.kind, "actor": whole.actor, "reason": whole.reason, "at": whole.at}
    Event.objects.bulk_create(
        Event(seq=seq, part_of=whole.seq, applied_at=whole.at, **same, **part._asdict())
        for seq, part in zip(numbers, parts, strict=True)
    )


def append(event: Event) -> Event:
    """Number and store it. How it reaches the runtime is the caller's affair."""
    assert connection.in_atomic_block, "an event commits with its change"
    with connection.cursor() as cursor:
        cursor.execute("SELECT (common_event_numbers(1))[1]")
        (event.seq,) = cursor.fetchone()
    event.save(force_insert=True)
    _thread.recorded = True
    transaction.on_commit(lambda: announce(event.seq, event.kind, event.summary, event.actor, event.pool))
    return event


def announce(seq: int, kind: str, summary: str, actor: str, pool: str) -> None:
    log.info("%s", summary, extra={"fields": {"seq": seq, "kind": kind, "actor": actor, "pool": pool}})


def settings_revision() -> int:
    return SettingsRevision.objects.values_list("number", flat=True).first() or 0


def _try_to_bring_into_force(event: Event) -> None:
    with suppress(NotInForce):
        bring_into_force(event)
