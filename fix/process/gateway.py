"""The process as a whole. It listens on and dials nothing until a venue says so."""

import asyncio
import logging
import sqlite3
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from fix.definitions import VenueDefinition
from fix.directory import Directory
from fix.process.credentials import LocalCredentials
from fix.process.drop_copy import DropCopy
from fix.process.logons import Logons
from fix.process.node import Node
from fix.process.workers import OUTAGES
from fix.records import bypass, unbooked
from fix.transport import listener

log = logging.getLogger(__name__)

ROUND_SECONDS = 1.0
_SHUTDOWN_SECONDS = 5


class Gateway:
    def __init__(self, folder: Path) -> None:
        self.node = Node(folder)
        self.credentials = LocalCredentials(self.node)
        self._logons = Logons(self.credentials)
        self._listeners: dict[tuple[str, str], asyncio.Task[None]] = {}  # by venue and address
        self._failing: set[tuple[str, str]] = set()
        self._copies: dict[str, tuple[DropCopy, asyncio.Task[None]]] = {}

    async def run(self, stopping: asyncio.Event) -> None:
        node, credentials = self.node, self.credentials
        # Each in a task of its own, so that one which waits for a server holds up no other.
        jobs: list[tuple[Callable[[], Awaitable[object]], float]] = [
            (node.read_directory, 1),
            (lambda: self._follow(node.directory), 0.25),
            (credentials.watch_sessions, 0.25),
            (credentials.renew_claims, 1),
            (credentials.follow_up, 1),
            (credentials.resync, 0.25),
            (credentials.publish, 1),
            (lambda: node.journal.drain(node.directory), 0.25),
            (node.raise_alerts, 0.25),
            (self._review_fills, 2),
            (lambda: node.disk.start(node.file.checkpoint), 1),
        ]
        tasks = [node.spawn(_repeat(job, rounds * ROUND_SECONDS)) for job, rounds in jobs]
        try:
            await stopping.wait()
        finally:
            for task in tasks:
                task.cancel()
            await self._shut_down()

    async def _follow(self, directory: Directory) -> None:
        wanted = {(name, venue.listen): venue for name, venue in directory.venues.items() if venue.listen}
        for key in self._listeners.keys() - wanted.keys():
            self._listeners.pop(key).cancel()
        self._failing &= wanted.keys()
        for key in wanted.keys() - self._listeners.keys():
            await self._listen(key, wanted[key])
        copies = {name: venue.drop_copy for name, venue in directory.venues.items() if venue.drop_copy}
        for name, (copy, task) in list(self._copies.items()):
            if copies.get(name) != copy.settings:
                del self._copies[name]
                task.cancel()
        for name in copies.keys() - self._copies.keys():
            copy = DropCopy(self.credentials, name, copies[name])
            self._copies[name] = copy, self.node.spawn(copy.run())
        self.credentials.follow(directory)

    async def _listen(self, key: tuple[str, str], venue: VenueDefinition) -> None:
        try:
            server = await asyncio.to_thread(listener.listen, venue)
            self._listeners[key] = self.node.spawn(
                listener.accept(server, partial(self._logons.take, key[0]))
            )
            self._failing.discard(key)
        except OSError as error:
            if key not in self._failing:
                self._failing.add(key)
                message = f"The gateway cannot listen on {key[1]} for {venue.name}: {error.strerror or error}"
                self.node.alert("FIX_LISTEN", message, subject=venue.name)

    async def _review_fills(self) -> None:
        if self.node.directory.venues and not self.node.journal.waiting:
            await self.node.background.start(unbooked.retry_amendments)
            await self.node.background.start(bypass.review)
            await self.node.background.start(unbooked.free_orders)

    async def _shut_down(self) -> None:
        for task in self._listeners.values():
            task.cancel()
        for relay in list(self.credentials.relays.values()):
            relay.close("the gateway stopped")
        with suppress(TimeoutError, *OUTAGES):
            async with asyncio.timeout(_SHUTDOWN_SECONDS):
                while any(credential.is_taken for credential in self.credentials.by_key.values()):
                    await asyncio.sleep(0.02)
                await self.node.raise_alerts()
        await self.node.close()


async def _repeat(job: Callable[[], Awaitable[object]], seconds: float) -> None:
    said = ""
    while True:
        try:
            await job()
            said = ""
        except (*OUTAGES, sqlite3.Error) as error:
            if said != (said := type(error).__name__):
                log.warning("The FIX gateway will try again: %s", error)
        except Exception:
            log.exception("A job of the FIX gateway failed")
        await asyncio.sleep(seconds)
