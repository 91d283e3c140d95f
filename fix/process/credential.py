"""One credential on this node: its list of live orders, kept on the disk and in step with the runtime."""

import asyncio
import logging
import sqlite3
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from msgspec.structs import asdict

from common.access import Caller
from common.amounts import plain
from common.errors import Refused
from common.models import Role
from common.outages import outage
from common.shapes import Amount, AmountOrZero, convert
from fix.directory import Key
from fix.inline.live_orders import LiveOrder, LiveOrders, PendingEvent, Version
from fix.inline.session import Outbound, Verdict
from fix.process.node import Node
from fix.process.workers import OUTAGES
from fix.status import Figures
from fix.user_status import UserStatus
from positions.orders import order_check, order_events
from positions.recovery import resync
from positions.rules.orders.order_messages import Decision, ListedOrder, NewOrder, OrderEvent, Price
from positions.rules.orders.reasons import Reason

log = logging.getLogger(__name__)

_EVENTS_PER_CALL = 250
# How long an order or a report waits for a resync, which needs Postgres and may be stuck.
_PATIENCE_SECONDS = 2
_SOON_SECONDS = 0.005
_DISK_FAILS = Reason("UNAVAILABLE", detail="the gateway cannot write its list of orders")
_REDIS_IS_AWAY = Reason("UNAVAILABLE", detail="Redis is away")
_RESYNCING = Reason("RESYNC_REQUIRED", detail="the gateway is answering it")
_ID_REUSED = Reason("ORDER_ID_REUSED", detail="this ClOrdID has been used")


class LocalCredential:
    def __init__(self, node: Node, key: Key, orders: LiveOrders) -> None:
        self.node, self.key, self.orders = node, key, orders
        self.caller = Caller(f"fix:{key[0]}:{key[1]}", Role.GATEWAY)
        self.user_status = UserStatus()
        self.figures = Figures()
        self.is_taken = False  # by a connection, from its Logon to its end
        self.is_claimed = False  # Redis has said that no other node has it
        self.is_published = False  # Postgres has its latest figures and list
        self.previous_logon_id = orders.state.logon_id  # the one whose list this logon went on from
        self.next_resync_at = 0.0
        self.alerted: set[str] = set()
        # A resync must meet no decision and no report midway.
        self._lock = asyncio.Lock()
        self._resync_began: float | None = None
        self._undecided: Sequence[Outbound] = ()  # listed, but waiting for their turn
        self._needs_whole_save = self.cannot_save = False
        self._saving: asyncio.TimerHandle | None = None

    @property
    def user(self) -> str:
        return self.orders.state.user

    def __str__(self) -> str:
        return f"{self.key[1]} at {self.key[0]}"

    def adopt(self, orders: LiveOrders) -> None:
        if orders is not self.orders:
            self.orders, self._needs_whole_save = orders, True

    def set_user_status(self, status: UserStatus) -> None:
        self.user_status = status
        if not self.orders:
            self.orders.state.generation = status.generation

    async def begin_logon(self) -> None:
        state = self.orders.state
        self.previous_logon_id, state.logon_id = (
            state.logon_id,
            max(time.time_ns() // 10**6, state.logon_id + 1),
        )
        state.open_in_boot = self.node.boot
        self.alerted.clear()
        await self.save_to_disk()

    async def end_logon(self) -> None:
        await self.save_to_disk()
        self.orders.state.open_in_boot = ""
        self.save()

    async def save_to_disk(self) -> None:
        self.save()
        with suppress(OSError):
            await self.node.disk.start(self.node.file.sync)

    def save_soon(self) -> None:
        """For what is neither a new order, a fill nor an end. The next order's write may take it along."""
        self._saving = self._saving or asyncio.get_running_loop().call_later(_SOON_SECONDS, self.save)

    def save(self) -> None:
        if self._saving:
            self._saving.cancel()
        self.is_published, self._saving = False, None
        try:
            self.node.file.save(self.key, self.orders, whole=self._needs_whole_save)
        except sqlite3.Error as error:
            self.alert_once("FIX_DISK", f"the live orders of {self} cannot be written: {error}")
            self.cannot_save = True
        else:
            self._needs_whole_save = self.cannot_save = False

    def alert_once(self, code: str, what: str) -> None:
        if code not in self.alerted:
            self.alerted.add(code)
            self.node.alert(code, f"{self.user}: {what}", pool=self.user, subject=str(self))

    async def check(self, outbound: Sequence[Outbound]) -> list[Verdict]:
        """Checks and reserves the order of each. Only a first yes has no reasons."""
        if obstacle := self._obstacle():
            return [Verdict([obstacle])] * len(outbound)
        self._undecided = outbound
        has_lock = await self._acquire()
        self._undecided = ()
        if not has_lock:
            return [Verdict([_RESYNCING if self._resync_began else _REDIS_IS_AWAY])] * len(outbound)
        was_stalled = self.node.redis.is_stalled
        try:
            orders = [self._request(one.asked, one.version) for one in outbound if one.asked and one.version]
            # The list is written while Redis decides. An order leaves only when both are done.
            decisions = await self.node.redis.call(
                order_check.decide, orders, self.caller, meanwhile=self.save
            )
        except Refused as refused:
            return [Verdict([Reason("INVALID_ORDER", detail=refused.message)])] * len(outbound)
        except Exception as error:
            if not isinstance(error, OUTAGES):
                log.exception("An order of %s could not be decided", self)
            reason = Reason("UNAVAILABLE", detail=outage(error) or "a fault in the gateway")
            return [Verdict([reason], may_be_reserved=not was_stalled)] * len(outbound)
        finally:
            self._lock.release()
        return [self._verdict(decision) for decision in decisions]

    async def send_events(self) -> None:
        """What cannot be sent now is kept, and sent later."""
        if not (self.orders.state.pending_events and await self._acquire()):
            return
        try:
            with suppress(*OUTAGES):
                await self._send_events()
        finally:
            self._lock.release()

    async def resync(self) -> resync.Resynced:
        async with self._lock:
            await self._send_events()
            self._resync_began = time.monotonic()
            try:
                undecided = [one.version for one in self._undecided]
                listed = [
                    self._listing(order, version)
                    for order in self.orders
                    for version in order.versions
                    if version not in undecided
                ]
                give = partial(resync.resync, may_lack_orders=self.orders.state.is_doubtful)
                return await self.node.background.start(give, self.user, listed, self.caller)
            finally:
                self._resync_began = None

    def _verdict(self, decision: Decision) -> Verdict:
        if decision.decision != "accepted" or decision.repeated:
            return Verdict(decision.reasons or [_ID_REUSED])
        return Verdict([_DISK_FAILS], may_be_reserved=True) if self.cannot_save else Verdict()

    def _obstacle(self) -> Reason | None:
        if self.user in self.node.journal.unbookable:
            return Reason("FILL_UNBOOKED", self.user, detail="a fill could not be booked")
        if not self.is_claimed:
            return _REDIS_IS_AWAY
        return None

    async def _acquire(self) -> bool:
        if not self._lock.locked():
            return await self._lock.acquire()
        began = self._resync_began
        patience = (
            self.node.redis.timeout_seconds if began is None else began + _PATIENCE_SECONDS - time.monotonic()
        )
        try:
            async with asyncio.timeout(max(0, patience)):
                return await self._lock.acquire()
        except TimeoutError:
            return False

    async def _send_events(self) -> None:
        pending_events = self.orders.state.pending_events
        while some := pending_events[:_EVENTS_PER_CALL]:
            try:
                await self.node.redis.call(order_events.report, self._events(some), self.caller)
            except Refused as refused:
                log.warning("The ends of %d order(s) of %s are dropped: %s", len(some), self, refused)
            del pending_events[: len(some)]
            self.is_published = False

    def _events(self, pending_events: Sequence[PendingEvent]) -> list[OrderEvent]:
        events = []
        for pending in pending_events:
            given: dict[str, Any] = {"user": self.user, "order_id": pending.order_id, "event": pending.event}
            given["filled"] = plain(pending.filled) if pending.filled else None
            with suppress(Refused):  # An id that the runtime cannot have.
                events.append(convert(given, OrderEvent))
        return events

    def _listing(self, order: LiveOrder, version: Version) -> ListedOrder:
        # What is stated as filled is not reserved, so it must be booked.
        is_booked = version is order.versions[0] and not order.skipped_fills
        filled = AmountOrZero(order.filled) if is_booked else None
        return ListedOrder(**asdict(self._request(order, version)), filled=filled)

    def _request(self, order: LiveOrder, version: Version) -> NewOrder:
        return NewOrder(
            user=self.user,
            order_id=version.order_id,
            symbol=order.symbol,
            side=order.side,
            quantity=Amount(version.quantity),
            price=None if version.price is None else Price(version.price),
            currency=order.currency,
            settle_date=order.settle_date,
            replaces=version.replaces,
        )
