"""Blocking calls from the event loop, so that a slow server holds up only those who need it."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

from redis.exceptions import RedisError

from common.concurrency import event_loop
from common.concurrency.threads import Threads
from common.errors import Unavailable
from common.postgres import timeouts

T = TypeVar("T")

OUTAGES = (Unavailable, RedisError, *timeouts.AWAY)

# Each has a connection.
_MOST_ON_LOOP = 16


class Workers:
    """The threads for one server, and whether that server has stopped answering."""

    def __init__(self, server: str, threads: int, timeout_seconds: float) -> None:
        self._server, self.timeout_seconds = server, timeout_seconds
        self._loop = asyncio.get_running_loop()
        self._threads = Threads(f"fix {server}", threads, uses_postgres=server == "Postgres")
        self.close = self._threads.close
        self._turns = asyncio.Semaphore(_MOST_ON_LOOP)
        self._overdue: set[asyncio.Future[Any]] = set()
        # After a time-out, calls fail at once, until a probe is answered and no late call is under way.
        self.is_stalled = False

    async def call_on_loop(self, function: Callable[..., T], *arguments: Any) -> T:
        """For what a trader waits for: as `call`, without the hop to a thread. See `event_loop.run`."""
        if self.is_stalled:
            raise self._silence()
        try:
            async with asyncio.timeout(self.timeout_seconds), self._turns:
                return await event_loop.run(function, *arguments)
        except TimeoutError:
            self.is_stalled = True
            raise self._silence() from None

    async def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """After a time-out the function may still take effect."""
        if self.is_stalled:
            raise self._silence()
        future = self.start(function, *arguments)
        timer = self._loop.call_later(self.timeout_seconds, self._give_up, future)
        try:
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

        def report(call: Future[Any]) -> None:
            with suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(self._finish, future, call)

        self._threads.start(lambda: None if future.done() else function(*arguments)).add_done_callback(report)
        return future

    def _silence(self) -> Unavailable:
        return Unavailable(f"{self._server} does not answer")

    def _give_up(self, future: asyncio.Future[Any]) -> None:
        if not future.done():
            self.is_stalled = True
            self._overdue.add(future)
            future.set_exception(self._silence())

    def _finish(self, future: asyncio.Future[Any], call: Future[Any]) -> None:
        self._overdue.discard(future)
        if not future.done():
            future.set_exception(error) if (error := call.exception()) else future.set_result(call.result())
