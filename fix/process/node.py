"""What every part of one fix process shares."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Coroutine
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from common import alerts
from common.concurrency import event_loop
from common.redis import shards
from fix import directory
from fix.directory import Directory
from fix.process.journal import Journal
from fix.process.node_files import JournalFile, OrderFile
from fix.process.workers import Workers

log = logging.getLogger(__name__)

REDIS_SECONDS = 3.0
POSTGRES_SECONDS = 2.0
CLEAN_UP_SECONDS = 3.0
_MAX_WAITING_ALERTS = 1000


class Node:
    def __init__(self, folder: Path) -> None:
        self.file = OrderFile(folder)
        self.name = self.file.node
        self.boot = _boot_id()
        self.directory = self.file.directory()
        self.redis = Workers("Redis", 4, REDIS_SECONDS)
        self.postgres = Workers("Postgres", 6, POSTGRES_SECONDS)
        # For what may take long, and has nobody waiting.
        self.background = Workers("Postgres", 6, POSTGRES_SECONDS)
        self.disk = Workers("the disk", 2, POSTGRES_SECONDS)
        self._journal_file = JournalFile(folder)
        self.journal = Journal(self._journal_file, self.postgres, self.disk, self.directory)
        self._alerts: deque[Callable[[], object]] = deque(maxlen=_MAX_WAITING_ALERTS)
        self._reading = asyncio.Lock()
        self._tasks: set[asyncio.Task[None]] = set()

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._reap)
        return task

    async def read_directory(self) -> Directory:
        # One at a time, so that an older reading never replaces a newer one.
        async with self._reading:
            found = await self.postgres.probe(directory.read)
            if found != self.directory:
                self.directory = found
                self.file.save_directory(found)
        return self.directory

    def alert(self, code: str, message: str, *, pool: str = "", subject: str = "") -> None:
        """It is logged now, and raised as soon as Postgres answers."""
        log.warning("%s: %s", code, message)
        self._alerts.append(partial(alerts.raise_alert, code, message, pool=pool, subject=subject))

    async def raise_alerts(self) -> None:
        while self._alerts:
            await self.background.start(self._alerts[0])
            self._alerts.popleft()

    async def close(self) -> None:
        # Again and again: a task's clean-up may be stuck, or raise an error that hides the cancellation.
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks, timeout=CLEAN_UP_SECONDS)
        await event_loop.run(shards.hang_up)
        for workers in (self.redis, self.postgres, self.background, self.disk):
            workers.close()
        self._journal_file.close()
        self.file.close()

    def _reap(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("A task of the FIX gateway failed", exc_info=error)


def _boot_id() -> str:
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return "unknown"
