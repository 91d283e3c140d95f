"""How a worker runs a task: never beside itself, so that one that hangs keeps only one thread."""

import logging
import threading
import time
from dataclasses import dataclass
from typing import Any

from celery import Task

from common.commands import EXPECTED_ERRORS, explain

log = logging.getLogger(__name__)

STUCK_SECONDS = 60


@dataclass
class _Run:
    started: float
    warnings: int = 0


_runs: dict[str, _Run] = {}
_lock = threading.Lock()


class PeriodicTask(Task):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        work = " ".join(map(str, [self.name, *args, *kwargs.items()]))
        if not _begin(work):
            return None
        try:
            return super().__call__(*args, **kwargs)
        except EXPECTED_ERRORS as error:
            # The next run tries again, so one line says all that there is to say.
            log.warning("%s: %s", self.name, explain(error))
            return None
        finally:
            with _lock:
                del _runs[work]


def is_stuck(task: str) -> bool:
    """In this process."""
    run = _runs.get(task)
    return run is not None and time.monotonic() - run.started > STUCK_SECONDS


def _begin(work: str) -> bool:
    mine = _Run(time.monotonic())
    with _lock:
        run = _runs.setdefault(work, mine)
        seconds = mine.started - run.started
        if seconds > (run.warnings + 1) * STUCK_SECONDS:
            run.warnings = int(seconds / STUCK_SECONDS)
            log.warning("%s has run for %d s, and is not started again until it ends", work, seconds)
    return run is mine
