"""What is wrong, in words. An empty list means ready."""

from datetime import timedelta

from django.db import InterfaceError, OperationalError
from django.utils import timezone
from redis.exceptions import RedisError

from common.models import Event
from common.redis import client
from fix import status as fix_status
from positions import calendar
from positions.runtime import heads

_WORKER_SEEN = "rf:worker-seen"
_GRACE_SECONDS = 30


def of_orders() -> list[str]:
    """Why an order would get 503 now. Orders do not need Postgres, so this does not ask it."""
    try:
        return heads.problems()
    except RedisError:
        return ["Redis is away"]


def of_everything() -> list[str]:
    return [*of_orders(), *_of_workers(), *_of_postgres()]


def note_worker_seen() -> None:
    client().set(_WORKER_SEEN, "1", ex=_GRACE_SECONDS)


def _of_workers() -> list[str]:
    try:
        seen = client().exists(_WORKER_SEEN)
    except RedisError:
        return []  # Already said.
    return [] if seen else [f"no scheduled task has run for {_GRACE_SECONDS} s: start a worker and a beat"]


def _of_postgres() -> list[str]:
    a_while_ago = timezone.now() - timedelta(seconds=_GRACE_SECONDS)
    try:
        waiting, due = Event.objects.filter(applied_at=None, at__lt=a_while_ago).count(), calendar.next_roll()
        of_fix = fix_status.problems()
    except (OperationalError, InterfaceError):
        return ["Postgres is away"]
    faults = {
        f"{waiting} event(s) have waited over {_GRACE_SECONDS} s for the runtime": waiting,
        f"the roll due at {due:%Y-%m-%d %H:%M} UTC has not happened": due < a_while_ago,
    }
    return [fault for fault, holds in faults.items() if holds] + of_fix
