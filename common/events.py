"""The event log. A change and its event commit together, and the runtime follows the log."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from django.db import connection, transaction
from django.db.models import F, Max
from django.dispatch import Signal
from django.utils import timezone

from common.locks import Lock
from common.models import Event, SettingsRevision

# Both are sent after the commit.
runtime_changed = Signal()
settings_changed = Signal()

log = logging.getLogger(__name__)

_thread = threading.local()


@contextmanager
def changing() -> Iterator[None]:
    """The transaction around a change; it may be nested.

    Writers take turns, so events commit in sequence order and without gaps: whoever sees
    event N has seen all before it. It also keeps the business date still under a booking.
    """
    outermost = not connection.in_atomic_block
    if outermost:
        _thread.recorded = False
    with transaction.atomic():
        with connection.cursor() as cursor:
            cursor.execute("SELECT pg_advisory_xact_lock(%s)", [Lock.EVENT_LOG.value])
        yield
        # Nothing new may mean a retry, whose first try died between its commit and the runtime.
        if outermost and not _thread.recorded:
            _tell_runtime()


def last_seq() -> int:
    return Event.objects.aggregate(last=Max("seq"))["last"] or 0


def record(
    kind: str,
    summary: str,
    *,
    actor: str,
    data: dict[str, Any] | None = None,
    pool: str = "",
    reason: str = "",
    for_runtime: bool = False,
    changes_settings: bool = False,
) -> Event:
    """Append an event, inside `changing()`. Its number is `last_seq() + 1`.

    An event that is not `for_runtime` is only a note, and counts as applied at once.
    """
    assert connection.in_atomic_block, "record() belongs inside changing()"
    event = Event.objects.create(
        seq=last_seq() + 1,
        kind=kind,
        summary=summary,
        actor=actor,
        data=data or {},
        pool=pool,
        reason=reason,
        applied_at=None if for_runtime else timezone.now(),
    )
    _thread.recorded = True
    fields = {"seq": event.seq, "kind": kind, "actor": actor, "pool": pool}
    transaction.on_commit(lambda: log.info("%s", summary, extra={"fields": fields}))
    if for_runtime:
        _tell_runtime()
    if changes_settings:
        if not SettingsRevision.objects.update(number=F("number") + 1):
            SettingsRevision.objects.create(pk=1, number=1)
        transaction.on_commit(lambda: settings_changed.send(Event), robust=True)
    return event


def settings_revision() -> int:
    return SettingsRevision.objects.values_list("number", flat=True).first() or 0


def _tell_runtime() -> None:
    # Should Postgres die here, orders go on without the change, so its sender must not be told "done".
    transaction.on_commit(lambda: runtime_changed.send(Event))
