"""One credential on this node: its list of live orders, kept on the disk and in step with the runtime."""

import asyncio
import logging
import sqlite3
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from msgspec.structs import asdict

from common.amounts import plain
from common.errors import Refused
from common.outages import outage
from common.shapes import Amount, AmountOrZero, convert
from fix import risk
from fix.inline.live_orders import LiveOrder, LiveOrders, Notice, Version
from fix.inline.session import Session, Step
from fix.process.files import Key
from fix.process.node import Node
from fix.process.workers import OUTAGES
from fix.risk import ListedOrder, NewOrder, OrderEvent, Price, Reason, Standing
from fix.status import Figures

log = logging.getLogger(__name__)

_NOTICES_PER_CALL = 250
# How long an order or a report waits for a resync, which needs Postgres and may be stuck.
_PATIENCE_SECONDS = 2
_SOON_SECONDS = 0.005
_DISK_FAILS = Reason("UNAVAILABLE", detail="the gateway cannot write its list of orders")
_REDIS_IS_AWAY = Reason("UNAVAILABLE", detail="Redis is away")


class Account:
    def __init__(self, node: Node, key: Key, orders: LiveOrders) -> None:
        self.node, self.key, self.orders = node, key, orders
        self.caller = risk.caller_for(*key)
        self.standing = Standing()
        self.figures = Figures()
        self.is_taken = False  # by a connection, from its Logon to its end
        self.is_claimed = False  # Redis has said that no other node has it
        self.is_told = False  # Postgres has its latest figures and list
        self.previous_visit = orders.state.visit  # the one whose list this visit went on from
        self.next_resync_at = 0.0
        self.alerted: set[str] = set()
        # A resync must meet no decision and no report midway.
        self._turn = asyncio.Lock()
        self._resync_began: float | None = None
        self._undecided: Sequence[Step] = ()  # listed, but waiting for their turn
        self._needs_whole_save = self._cannot_save = False
        self._saving: asyncio.TimerHandle | None = None

    @property
    def user(self) -> str:
        return self.orders.state.user

    def __str__(self) -> str:
        return f"{self.key[1]} at {self.key[0]}"

    def adopt(self, orders: LiveOrders) -> None:
        if orders is not self.orders:
            self.orders, self._needs_whole_save = orders, True

    def stand(self, standing: Standing) -> None:
        self.standing = standing
        if not self.orders:
            self.orders.state.generation = standing.generation

    async def begin_visit(self) -> None:
        state = self.orders.state
        self.previous_visit, state.visit = state.visit, max(time.time_ns() // 10**6, state.visit + 1)
        state.open_in_boot = self.node.boot
        self.alerted.clear()
        await self.save_to_disk()

    async def end_visit(self) -> None:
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
        self.is_told, self._saving = False, None
        try:
            self.node.file.save(self.key, self.orders, whole=self._needs_whole_save)
        except sqlite3.Error as error:
            self.alert_once("FIX_DISK", f"the live orders of {self} cannot be written: {error}")
            self._cannot_save = True
        else:
            self._needs_whole_save = self._cannot_save = False

    def alert_once(self, code: str, what: str) -> None:
        if code not in self.alerted:
            self.alerted.add(code)
            self.node.alert(code, f"{self.user}: {what}", pool=self.user, subject=str(self))

    async def decide(self, session: Session, steps: Sequence[Step]) -> None:
        """Afterwards each step's order is either reserved, for the first time, or refused."""
        if obstacle := self._obstacle():
            return _refuse(session, steps, obstacle)
        self._undecided = steps
        has_turn = await self._take_turn()
        self._undecided = ()
        if not has_turn:
            busy = Reason("RESYNC_REQUIRED", detail="the gateway is answering it")
            return _refuse(session, steps, busy if self._resync_began else _REDIS_IS_AWAY)
        try:
            asked = [self._request(step.asked, step.version) for step in steps if step.asked and step.version]
            was_stalled = self.node.redis.is_stalled
            try:
                # The list is written while Redis decides. An order leaves only when both are done.
                verdicts = await self.node.redis.call(risk.decide, asked, self.caller, meanwhile=self.save)
            except Refused as refused:
                return _refuse(session, steps, Reason("INVALID_ORDER", detail=refused.message))
            except Exception as error:
                if not isinstance(error, OUTAGES):
                    log.exception("An order of %s could not be decided", self)
                reason = Reason("UNAVAILABLE", detail=outage(error) or "a fault in the gateway")
                return _refuse(session, steps, reason, may_be_reserved=not was_stalled)
        finally:
            self._turn.release()
        for step, reasons in zip(steps, verdicts, strict=True):
            if reasons:
                session.refuse(step, reasons)
        if self._cannot_save:
            _refuse(session, [step for step in steps if not step.reasons], _DISK_FAILS, may_be_reserved=True)
            await self.tell_runtime()

    async def tell_runtime(self) -> None:
        """What cannot be told now is kept, and told later."""
        if not (self.orders.state.notices and await self._take_turn()):
            return
        try:
            with suppress(*OUTAGES):
                await self._tell()
        finally:
            self._turn.release()

    async def resync(self) -> risk.Resynced:
        async with self._turn:
            await self._tell()
            self._resync_began = time.monotonic()
            try:
                undecided = [step.version for step in self._undecided]
                listed = [
                    self._listing(order, version)
                    for order in self.orders
                    for version in order.versions
                    if version not in undecided
                ]
                return await self.node.chores.start(risk.resync, self.user, listed, self.caller)
            finally:
                self._resync_began = None

    def _obstacle(self) -> Reason | None:
        if self.user in self.node.journal.unbookable:
            return Reason("FILL_UNBOOKED", self.user, detail="a fill could not be booked")
        if not self.is_claimed:
            return _REDIS_IS_AWAY
        return None

    async def _take_turn(self) -> bool:
        if not self._turn.locked():
            return await self._turn.acquire()
        began = self._resync_began
        patience = (
            self.node.redis.timeout_seconds if began is None else began + _PATIENCE_SECONDS - time.monotonic()
        )
        try:
            async with asyncio.timeout(max(0, patience)):
                return await self._turn.acquire()
        except TimeoutError:
            return False

    async def _tell(self) -> None:
        notices = self.orders.state.notices
        while some := notices[:_NOTICES_PER_CALL]:
            try:
                await self.node.redis.call(risk.report, self._events(some), self.caller)
            except Refused as refused:
                log.warning("The ends of %d order(s) of %s are dropped: %s", len(some), self, refused)
            del notices[: len(some)]
            self.is_told = False

    def _events(self, notices: Sequence[Notice]) -> list[OrderEvent]:
        events = []
        for notice in notices:
            given: dict[str, Any] = {"user": self.user, "order_id": notice.order_id, "event": notice.event}
            given["filled"] = plain(notice.filled) if notice.filled else None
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


def _refuse(
    session: Session, steps: Sequence[Step], reason: Reason, *, may_be_reserved: bool = False
) -> None:
    # The last first: a replace is no longer found once its order is withdrawn.
    for step in reversed(steps):
        session.refuse(step, [reason], may_be_reserved=may_be_reserved)
