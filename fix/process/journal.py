"""Makes trades durable: in Postgres, or on this node's disk until Postgres takes them."""

import asyncio
import logging
import threading
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress

from common.errors import Refused
from fix.directory import Directory
from fix.process.node_files import JournalFile
from fix.process.workers import OUTAGES, Workers
from fix.records import trade_booking, unbooked
from fix.trades import Trade

log = logging.getLogger(__name__)

_TRADES_PER_TURN = 200
# Python runs one thread at a time, so the one that books stands back while the loop passes the fill on.
_GIVE_WAY_SECONDS = 0.002


class Journal:
    def __init__(self, file: JournalFile, postgres: Workers, disk: Workers, directory: Directory) -> None:
        self._file, self._postgres, self._disk = file, postgres, disk
        waiting = list(file.oldest().values())
        self.waiting = len(waiting)
        # FILL_UNBOOKED cannot be set without Postgres, so until then the gateway says it for them.
        self.unbookable = _unbookable(waiting, directory)
        self._uncounted: dict[asyncio.Task[None], str] = {}  # with the user of the fills

    @asynccontextmanager
    async def storing(self, user: str, trades: Sequence[Trade], directory: Directory) -> AsyncIterator[None]:
        """As `store`, but the block runs as soon as they are durable, while they are brought into force."""
        loop, is_durable, has_run = asyncio.get_running_loop(), asyncio.Event(), threading.Event()

        def on_commit() -> None:
            with suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(is_durable.set)
                has_run.wait(_GIVE_WAY_SECONDS)

        stored = loop.create_task(self.store(trades, directory, on_commit))
        stored.add_done_callback(lambda _: is_durable.set())
        try:
            await is_durable.wait()
            if stored.done():
                stored.result()
            self._uncounted[stored] = user
            yield
            loop.call_soon(has_run.set)  # By then, what the block has sent is written.
            await stored
        finally:
            has_run.set()
            stored.cancel()
            self._uncounted.pop(stored, None)

    async def wait_for_fills_of(self, user: str) -> None:
        """Until those that its traders may have seen count, or are in the journal."""
        while under_way := [one for one, its in self._uncounted.items() if its == user and not one.done()]:
            await asyncio.wait(under_way)

    async def store(
        self, trades: Sequence[Trade], directory: Directory, on_commit: Callable[[], None] | None = None
    ) -> None:
        """Raises sqlite3.Error if they are safe nowhere."""
        # Behind those that wait, since a bust must not overtake its fill.
        if not self.waiting:
            try:
                return await self._postgres.call(trade_booking.store, trades, directory, on_commit)
            except OUTAGES as error:
                log.warning("Fills go to the journal until they can be booked: %s", error)
            except Exception:
                log.exception("Fills go to the journal, since booking them failed")
        self.waiting += len(trades)
        self.unbookable |= _unbookable(trades, directory)
        try:
            await self._disk.start(self._file.append, trades)
        except Exception:
            self.waiting -= len(trades)
            raise

    async def drain(self, directory: Directory) -> None:
        while self.waiting and (some := await self._disk.start(self._file.oldest, _TRADES_PER_TURN)):
            await self._postgres.start(_store_or_keep, list(some.values()), directory)
            await self._disk.start(self._file.remove_up_to, max(some))
            self.waiting -= len(some)
        if not self.waiting:
            self.unbookable.clear()


def _store_or_keep(trades: Sequence[Trade], directory: Directory) -> None:
    """A trade that always fails must not hold up everybody's behind it."""
    try:
        trade_booking.store(trades, directory)
    except OUTAGES:
        raise
    except Exception as error:
        if len(trades) == 1:
            log.exception("A fill is kept as unbooked")
            unbooked.keep(trades[0], Refused(f"booking it failed with {type(error).__name__}; see the log"))
        for trade in trades if len(trades) > 1 else ():
            _store_or_keep([trade], directory)


def _unbookable(trades: Sequence[Trade], directory: Directory) -> set[str]:
    return {trade.user for trade in trades if not trade_booking.is_readable(trade, directory)}
