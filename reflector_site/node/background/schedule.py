"""What runs how often, and on which queue. Nothing expires: a late run does what is due when it starts."""

import time
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from celery.schedules import schedule
from django.conf import settings

MAIN = "celery"
FEEDS = "feeds"

_STARTED_AT, _STARTED_TICKS = datetime.now(UTC), time.monotonic()


class Every(NamedTuple):
    seconds: float
    task: str
    queue: str = MAIN


def tasks() -> list[Every]:
    return [
        Every(1, "positions.tasks.keep_in_step"),
        Every(1, "positions.tasks.roll_if_due"),
        Every(settings.RECONCILE_SECONDS, "positions.tasks.reconcile"),
        Every(30, "positions.tasks.look_ahead"),
        Every(15, "positions.tasks.keep_history"),
        Every(10, "positions.tasks.check_age_of_rates"),
        Every(1, "feeds.tasks.beat"),
        Every(1, "feeds.tasks.start_due_polls", FEEDS),
        Every(1, "reflector_site.alerting.tasks.send_alerts"),
        Every(5, "common.tasks.mail_alerts"),
        Every(5, "reflector_site.tasks.write_snapshot"),
        Every(15, "reflector_site.desk.tasks.sample_usage"),
        Every(2, "reflector_site.tasks.note_worker_seen"),
        Every(600, "reflector_site.tasks.prune"),
    ]


def for_beat() -> dict[str, dict[str, Any]]:
    return {
        task: {"task": task, "schedule": schedule(seconds, nowfun=_steady_now), "options": {"queue": queue}}
        for seconds, task, queue in tasks()
    }


def worker_threads() -> int:
    """One for each task, and one that stays free to turn away the runs of those that hang."""
    return sum(every.queue == MAIN for every in tasks()) + 1


def _steady_now() -> datetime:
    """By the wall clock, beat would fall silent for as long as that was set back."""
    return _STARTED_AT + timedelta(seconds=time.monotonic() - _STARTED_TICKS)
