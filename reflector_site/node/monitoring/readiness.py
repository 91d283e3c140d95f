"""What is wrong, in words. An empty list means ready."""

from datetime import timedelta

from django.db import InterfaceError, OperationalError
from django.utils import timezone
from redis.exceptions import RedisError

from common.errors import Unavailable
from common.models import Event
from common.outages import outage
from common.postgres import timeouts
from common.redis import client, shards
from fix import status as fix_status
from positions import calendar
from positions.recovery import leases
from positions.runtime import health
from positions.runtime.formats import layout
from reflector_site.node.monitoring import servers

_WORKER_SEEN = "rf:worker-seen"
_GRACE_SECONDS = 30


def of_orders() -> tuple[bool, list[str]]:
    """Whether orders are decided, and why some would get 503 now. Like them, it needs no Postgres."""
    try:
        state = health.read()
        if not state.problems:
            leases.renew_expired(state.trees.keys() - {layout.DIRECTORY})
    except RedisError as error:
        return False, [servers.redis_is_away(error)]
    except (Unavailable, *timeouts.AWAY) as error:
        return False, [outage(error)]
    return state.decides, state.problems


def of_everything() -> list[str]:
    of_postgres, problems = _of_postgres(), of_orders()[1]
    return [*problems, *_of_workers(), *of_postgres]


def note_worker_seen() -> None:
    client().set(_WORKER_SEEN, "1", ex=_GRACE_SECONDS)


def _of_workers() -> list[str]:
    try:
        shards.fail_if_away(_WORKER_SEEN)
        if client().exists(_WORKER_SEEN):
            return []
        # No worker could have said so to a Redis that takes no write.
        client().set(f"{_WORKER_SEEN}:tried", "1", ex=1)
    except RedisError:
        return []  # Already said.
    return [f"no scheduled task has run for {_GRACE_SECONDS} s: start a worker and a beat"]


def _of_postgres() -> list[str]:
    a_while_ago = timezone.now() - timedelta(seconds=_GRACE_SECONDS)
    try:
        waiting, due = Event.objects.filter(applied_at=None, at__lt=a_while_ago).count(), calendar.next_roll()
        of_fix = fix_status.problems()
    except (OperationalError, InterfaceError):
        return [servers.postgres_is_away()]
    faults = {
        f"{waiting} event(s) have waited over {_GRACE_SECONDS} s for the runtime": waiting,
        f"the roll due at {due:%Y-%m-%d %H:%M} UTC has not happened": due < a_while_ago,
    }
    return [fault for fault, holds in faults.items() if holds] + of_fix
