"""Keeps one venue's drop copy connected, and books what it reports."""

import asyncio
import logging
import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from common.errors import Unavailable
from common.outages import outage
from fix import execution_reports
from fix.definitions import DropCopyDefinition
from fix.inline import reports
from fix.models import DropCopySession
from fix.process import link
from fix.process.credentials import LocalCredentials
from fix.process.link import Link
from fix.process.workers import OUTAGES
from fix.protocol.endpoint import Endpoint, SessionEnded
from fix.protocol.messages import Garbled, Message, Pairs, printable
from fix.protocol.tags import Tag
from fix.records import drop_copy_sessions
from fix.trades import Trade

log = logging.getLogger(__name__)

T = TypeVar("T")

FIRST_PAUSE_SECONDS = 1.0
# With the time that dialling may take, it must not let the lease lapse for long.
_LONGEST_PAUSE_SECONDS = 8
_LOGON_SECONDS = 10
_RENEW_SECONDS = 3
_POSTGRES_SECONDS = 30


class DropCopy:
    def __init__(self, credentials: LocalCredentials, venue: str, settings: DropCopyDefinition) -> None:
        self._credentials, self._node = credentials, credentials.node
        self._venue, self.settings = venue, settings
        self._password = os.environ.get(settings.password_env or "", "")
        self._failures = 0

    async def run(self) -> None:
        row = None
        try:
            while True:
                try:
                    if row := await self._call(
                        drop_copy_sessions.take, self._venue, self.settings, self._node.name
                    ):
                        await self._try_once(row)
                except (*OUTAGES, drop_copy_sessions.LeaseLost) as error:
                    log.warning("The drop copy of %s is down: %s", self._venue, outage(error) or error)
                except Exception:
                    log.exception("The drop copy of %s failed", self._venue)
                    with suppress(Exception):
                        await self._mark_down(row, "a fault in the gateway; see the log")
                pause = FIRST_PAUSE_SECONDS * 2 ** min(max(0, self._failures - 1), 10)
                await asyncio.sleep(min(pause, _LONGEST_PAUSE_SECONDS))
        finally:
            if row:
                with suppress(*OUTAGES):
                    await self._node.postgres.call(drop_copy_sessions.give_up, row)

    async def _try_once(self, row: DropCopySession) -> None:
        try:
            if self.settings.password_env and not self._password:
                raise SessionEnded("the variable that password_env names is not set for the fix process")
            venue = await link.dial(self.settings.connect, self.settings.connect_tls)
            try:
                await self._converse(row, venue)
            finally:
                venue.close()
        except (SessionEnded, Garbled, OSError) as error:
            # A venue may quote the Logon that it refuses.
            text = str(error).replace(self._password, "***") if self._password else str(error)
            problem = printable(
                f"garbled input: {text}" if isinstance(error, Garbled) else text or "no answer"
            )
            log.warning("The drop copy of %s is down: %s", self._venue, problem)
            await self._mark_down(row, problem)

    async def _mark_down(self, row: DropCopySession | None, problem: str) -> None:
        self._failures += 1
        if row:
            # One that is back at the first try is no news.
            await self._call(partial(drop_copy_sessions.mark_down, row, problem, is_news=self._failures > 1))

    async def _converse(self, row: DropCopySession, venue: Link) -> None:
        copy = self.settings
        names = {
            Tag.SENDER_COMP_ID: copy.sender,
            Tag.SENDER_SUB_ID: copy.sender_sub,
            Tag.TARGET_COMP_ID: copy.target,
            Tag.TARGET_SUB_ID: copy.target_sub,
        }
        route = {tag: name for tag, name in names.items() if name}
        end = Endpoint(
            copy.version, route, next_in=row.next_in, next_out=row.next_out, beat=copy.heartbeat_seconds
        )
        began = saved_at = time.monotonic()
        end.connect(began)
        end.log_on(self._login_fields(), reset=copy.reset_on_logon)
        saved: dict[str, int] = {}
        messages: list[Message] = []
        is_up = False
        while True:
            trades, ended = self._take(end, messages)
            numbers, now = {"next_in": end.next_in, "next_out": end.next_out}, time.monotonic()
            # Before anything is sent, so that no number is ever used twice.
            if trades or numbers != saved or now - saved_at > _RENEW_SECONDS:
                await self._call(drop_copy_sessions.advance, row, numbers, trades, self._node.directory)
                saved, saved_at = numbers, now
            venue.send(end.take_outbox())
            if ended:
                raise ended
            if end.is_logged_on and not is_up:
                is_up = True
                await self._call(drop_copy_sessions.mark_up, row)
            # Not at the Logon: one that is dropped just after it, time and again, is down too.
            if is_up and not end.has_gap and now - began > FIRST_PAUSE_SECONDS:
                self._failures = 0
            if not is_up and now - began > _LOGON_SECONDS:
                raise SessionEnded(f"the Logon was not answered within {_LOGON_SECONDS} s")
            if venue.unsent_bytes > link.MAX_VENUE_BYTES:
                raise SessionEnded("the venue does not read")
            messages = await self._receive(venue)

    async def _receive(self, venue: Link) -> list[Message]:
        with suppress(TimeoutError):
            async with asyncio.timeout(0.5):
                if messages := await venue.receive():
                    return messages
                raise SessionEnded("the venue disconnected")
        return []

    def _take(self, end: Endpoint, messages: Sequence[Message]) -> tuple[list[Trade], SessionEnded | None]:
        trades, now = [], time.monotonic()
        try:
            for message in messages:
                if end.receive(message, now) and execution_reports.is_trade(message.fields):
                    trades.append(self._trade(message))
            end.tick(now)
        except SessionEnded as ended:
            return trades, ended
        return trades, None

    def _trade(self, message: Message) -> Trade:
        trader = self._node.directory.named_in(self._venue, message)
        if trader is None:
            return Trade(self._venue, "", "", message.raw, is_copy=True)
        trade = Trade(self._venue, trader.comp_id, trader.user, message.raw, is_copy=True)
        credential = self._credentials.by_key.get((self._venue, trader.comp_id))
        return trade.under(reports.traded_under(message, credential.orders) if credential else None)

    def _login_fields(self) -> Pairs:
        password = self._password.encode().decode("latin-1")
        # FIX 4.2 has no field for a password, and venues take it as RawData.
        if self.settings.version == "FIX.4.2" and not self.settings.username:
            return [(Tag.RAW_DATA_LENGTH, len(password) or None), (Tag.RAW_DATA, password)]
        return [(Tag.USERNAME, self.settings.username), (Tag.PASSWORD, password)]

    async def _call(self, function: Callable[..., T], *arguments: Any) -> T:
        try:
            async with asyncio.timeout(_POSTGRES_SECONDS):
                return await self._node.background.start(function, *arguments)
        except TimeoutError:
            raise Unavailable("Postgres does not answer") from None
