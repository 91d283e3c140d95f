"""Blocking calls, made in threads, so that a slow server holds up only those who need it."""

import asyncio
import queue
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from django.db import connection
from redis.exceptions import RedisError

from common.errors import Unavailable
from common.postgres import timeouts

T = TypeVar("T")

OUTAGES = (Unavailable, RedisError, *timeouts.AWAY)

_Call = tuple[asyncio.Future[Any], Callable[..., Any], tuple[Any, ...]]
_Inbox = queue.SimpleQueue[_Call | None]


class Workers:
    """Not concurrent.futures: its hop costs more, and at exit it waits for a thread that is stuck."""

    def __init__(self, server: str, threads: int, timeout_seconds: float) -> None:
        self._server, self.timeout_seconds = server, timeout_seconds
        self._loop = asyncio.get_running_loop()
        self._inboxes: list[_Inbox] = [queue.SimpleQueue() for _ in range(threads)]
        # The thread that was used last is used next: it is the quickest.
        self._idle = list(self._inboxes)
        self._waiting: deque[_Call] = deque()
        self._overdue: set[asyncio.Future[Any]] = set()
        # After a time-out, calls fail at once, until a probe is answered and no late call is under way.
        self.is_stalled = False
        for inbox in self._inboxes:
            threading.Thread(target=self._work, args=[inbox], daemon=True, name=f"fix {server}").start()

    async def call(
        self, function: Callable[..., T], *arguments: Any, meanwhile: Callable[[], object] = lambda: None
    ) -> T:
        """After a time-out the function may still take effect. `meanwhile` runs here, once it is started."""
        if self.is_stalled:
            raise self._silence()
        future = self.start(function, *arguments)
        timer = self._loop.call_later(self.timeout_seconds, self._give_up, future)
        try:
            meanwhile()
            return await future
        finally:
            timer.cancel()

    async def probe(self, function: Callable[..., T], *arguments: Any) -> T:
        """As `call`, but it tries a stalled server too, and waits for as long as that takes."""
        future = self.start(function, *arguments)
        try:
            in_time, _ = await asyncio.wait([future], timeout=self.timeout_seconds)
            self.is_stalled = not in_time or bool(self._overdue)
            return await future
        finally:
            # If the caller was cancelled, `wait` has left it, and its error would be logged as forgotten.
            if not future.cancel() and not future.cancelled():
                future.exception()

    def start(self, function: Callable[..., T], *arguments: Any) -> asyncio.Future[T]:
        future = self._loop.create_future()
        (self._idle.pop().put if self._idle else self._waiting.append)((future, function, arguments))
        return future

    def close(self) -> None:
        for inbox in self._inboxes:
            inbox.put(None)

    def _silence(self) -> Unavailable:
        return Unavailable(f"{self._server} does not answer")

    def _give_up(self, future: asyncio.Future[Any]) -> None:
        if not future.done():
            self.is_stalled = True
            self._overdue.add(future)
            future.set_exception(self._silence())

    def _work(self, inbox: _Inbox) -> None:
        while call := inbox.get():
            future, function, arguments = call
            result, error = None, None
            try:
                result = None if future.done() else function(*arguments)
            except Exception as raised:
                error = raised
            with suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(self._finish, inbox, future, result, error)
            # Back to the pool, which replaces it if it is broken.
            if self._server == "Postgres":
                with suppress(*OUTAGES):
                    connection.close()

    def _finish(
        self, inbox: _Inbox, future: asyncio.Future[Any], result: Any, error: Exception | None
    ) -> None:
        if self._waiting:
            inbox.put(self._waiting.popleft())
        else:
            self._idle.append(inbox)
        self._overdue.discard(future)
        if not future.done():
            future.set_exception(error) if error else future.set_result(result)
