"""Keeps one venue's drop copy connected, and books what it reports."""

import asyncio
import logging
import math
import os
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import partial
from typing import Any, TypeVar

from common.errors import Unavailable
from common.outages import outage
from fix import execution_reports
from fix.definitions import DropCopyDefinition
from fix.dialects import order_tracker
from fix.dialects.order_tracker import OrderTracker
from fix.dialects.trade_fields import Progress
from fix.execution_reports import Fields
from fix.inline import matching
from fix.inline.live_orders import LiveOrder
from fix.models import DropCopySession
from fix.process.credential import LocalCredential
from fix.process.credentials import GAP_SECONDS, LocalCredentials
from fix.process.workers import OUTAGES
from fix.protocol.endpoint import Endpoint, SessionEnded
from fix.protocol.messages import Garbled, Message, Pairs, printable
from fix.protocol.tags import Tag
from fix.protocol.values import MsgType
from fix.records import drop_copy_sessions, stored_fills
from fix.trades import Trade
from fix.transport import link
from fix.transport.link import Link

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
        self._traded: dict[str, dict[str, Decimal]] = {}  # of the orders in the messages at hand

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
        is_up, gap_since = False, began
        # Anew with each connection, since it may have seen reports whose fills were not stored.
        tracker = OrderTracker(self._booked)
        while True:
            await self._look_up_orders(messages)
            trades, ended = self._take(end, messages, tracker)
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
                if end.began_anew:
                    self._alert_gap(
                        "has begun its numbers anew, and what it sent last under the old ones may be missing"
                    )
            if not end.has_gap:
                gap_since = now
            elif now - gap_since > GAP_SECONDS:
                gap_since = math.inf
                self._alert_gap("does not send the messages that are missing")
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

    async def _look_up_orders(self, messages: Sequence[Message]) -> None:
        """Where fills come from CumQty, an order's first report here needs what is booked of it."""
        if messages and self._node.directory.dialect(self._venue).fills_from == "cumulative":
            ids = {execution_reports.venue_order_id(message.fields) for message in messages}
            self._traded = await self._call(stored_fills.traded_by_order, self._venue, ids)

    def _booked(self, session: str, report: Fields) -> Progress:
        traded = self._traded.get(execution_reports.venue_order_id(report), {})
        return order_tracker.progress_of(traded, report, self._node.directory.dialect(self._venue))

    def _take(
        self, end: Endpoint, messages: Sequence[Message], tracker: OrderTracker
    ) -> tuple[list[Trade], SessionEnded | None]:
        trades, now = [], time.monotonic()
        try:
            for message in messages:
                if end.receive(message, now) and message.msg_type in (
                    MsgType.EXECUTION_REPORT,
                    MsgType.TRADE_CAPTURE_REPORT,
                ):
                    trades += self._trades(message, tracker)
            end.tick(now)
        except SessionEnded as ended:
            return trades, ended
        return trades, None

    def _trades(self, message: Message, tracker: OrderTracker) -> list[Trade]:
        directory = self._node.directory
        trader = directory.named_in(self._venue, message)
        comp_id, user = (trader.comp_id, trader.user) if trader else ("", "")
        credential, order = self._sender(message, comp_id)
        if credential:
            comp_id, user = credential.key[1], credential.user
        terms, record_id = (order.so_far.terms, order.versions[0].record_id) if order else (None, "")
        overlays = tracker.take(message, comp_id, directory.dialect(self._venue), terms=terms)
        return [
            Trade(self._venue, comp_id, user, message.raw, True, record_id, overlay=one) for one in overlays
        ]

    def _sender(self, message: Message, named: str) -> tuple[LocalCredential | None, LiveOrder | None]:
        """The session of this node that sent the order. A copy may name another credential."""
        by_key = self._credentials.by_key
        own = by_key.get((self._venue, named))
        others = (one for key, one in by_key.items() if key[0] == self._venue and one is not own)
        venue_id, order_id = (
            execution_reports.venue_order_id(message.fields),
            execution_reports.order_id(message.fields),
        )
        order = matching.order_of(message, own.orders, sys.maxsize) if own else None
        if not (order and order.venue_id == venue_id):
            for other in others if venue_id else ():
                found = other.orders.find_by_venue_id(venue_id) or other.orders.ended_by_venue_id.get(
                    venue_id
                )
                if found and not found.is_adopted and (not order_id or found.has_had(order_id)):
                    return other, found
        return (own, order) if order and not order.is_adopted else (None, None)

    def _alert_gap(self, what: str) -> None:
        message = f"The drop copy of {self._venue} {what}. Import its fills."
        self._node.alert("FIX_GAP", message, subject=self._venue)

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
