"""One credential on this node: its list of live orders, kept on the disk and in step with the runtime."""

import asyncio
import logging
import sqlite3
import time
from collections.abc import Awaitable, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import TypeVar

from common.access import Caller
from common.amounts import plain
from common.errors import Refused
from common.models import Role
from common.outages import outage
from fix import user_status
from fix.directory import Key
from fix.inline import runtime_requests
from fix.inline.live_orders import LiveOrder, LiveOrders, Version
from fix.inline.session import Outbound, Verdict
from fix.process.node import Node
from fix.process.workers import OUTAGES
from fix.status import Figures
from fix.user_status import UserStatus
from positions.orders import fix_orders, order_check
from positions.recovery import resync
from positions.rules.orders import session_ids
from positions.rules.orders.order_messages import Decision
from positions.rules.orders.reasons import Reason
from positions.rules.orders.venue_state import Followed
from positions.runtime.order_records import SeenRecords

log = logging.getLogger(__name__)

T = TypeVar("T")

# How long an order or a report waits for a resync, which needs Postgres and may be stuck.
_PATIENCE_SECONDS = 2
_SOON_SECONDS = 0.005
_DISK_FAILS = Reason("UNAVAILABLE", detail="the gateway cannot write its list of orders")
_REDIS_IS_AWAY = Reason("UNAVAILABLE", detail="Redis is away")
_RESYNCING = Reason("RESYNC_REQUIRED", detail="the gateway is answering it")


class LocalCredential:
    def __init__(self, node: Node, key: Key, orders: LiveOrders) -> None:
        self.node, self.key, self.orders = node, key, orders
        self.caller = Caller(session_ids.sender_of(*key), Role.GATEWAY)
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
        self._undecided: set[Version] = set()  # listed, but not reserved yet
        self._needs_whole_save = self.cannot_save = False
        self._saving: asyncio.Handle | None = None
        self._seen: SeenRecords = {}  # so that a report needs no reading of its order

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
        if status.today:
            self.orders.set_day(status.today)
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

    async def saving_meanwhile(self, call: Awaitable[T]) -> T:
        """The list is written while Redis works on the call. It returns only when both are done."""
        if self._saving:
            self._saving.cancel()
        self._saving = asyncio.get_running_loop().call_soon(self.save)
        try:
            return await call
        finally:
            if self._saving:
                self.save()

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
        self._undecided = {one.version for one in outbound if one.version}
        try:
            if not await self._acquire():
                return [Verdict([_RESYNCING if self._resync_began else _REDIS_IS_AWAY])] * len(outbound)
            try:
                return [
                    verdict
                    for some in runtime_requests.rounds(outbound)
                    for verdict in await self._decide(some)
                ]
            finally:
                self._lock.release()
        finally:
            self._undecided = set()

    async def refresh_day(self) -> None:
        with suppress(*OUTAGES):
            found = await self.node.redis.call(user_status.read, [self.user])
            if today := found.get(self.user, self.user_status).today:
                self.orders.set_day(today)

    async def send_events(self) -> None:
        """What cannot be sent now is kept, and sent later."""
        if not (self.orders.has_news and await self._acquire()):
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
                versions = [
                    (order, one)
                    for order in self.orders
                    for one in order.versions
                    if one not in self._undecided
                ]
                listed = [runtime_requests.listing(order, version, self.user) for order, version in versions]
                # After a crash, one that never left may still have the id that it tried first.
                if unnamed := [version.record_id for _, version in versions if not version.is_named]:
                    others = await self.node.redis.call(
                        fix_orders.of_other_senders, self.user, unnamed, self.caller
                    )
                    listed = [one for one in listed if one.order_id not in others]
                give = partial(resync.resync, may_lack_orders=self.orders.state.is_doubtful)
                return await self.node.background.start(give, self.user, listed, self.caller)
            finally:
                self._resync_began = None

    async def _decide(self, outbound: Sequence[Outbound]) -> list[Verdict]:
        verdicts: dict[int, Verdict] = {}
        may_be_reserved = False
        try:
            await self.node.journal.wait_for_fills_of(self.user)
            # What the venue has reopened or ended counts before any new order.
            if self.orders.has_news:
                await self._send_events()
            while waiting := [index for index in range(len(outbound)) if index not in verdicts]:
                orders = [runtime_requests.to_decide(outbound[index], self.user) for index in waiting]
                may_be_reserved = not self.node.redis.is_stalled
                try:
                    decisions = await self.saving_meanwhile(
                        self.node.redis.call_on_loop(order_check.decide, orders, self.caller, self._seen)
                    )
                except Refused as refused:
                    # One malformed swap must not block the orders that came with it.
                    place, verdict = runtime_requests.malformed(refused)
                    verdicts |= dict.fromkeys(waiting if place is None else [waiting[place]], verdict)
                    continue
                for index, decision in zip(waiting, decisions, strict=True):
                    if not runtime_requests.tries_another_id(
                        outbound[index], decision, self.orders, self.caller.actor
                    ):
                        verdicts[index] = self._verdict(decision)
            failed = Verdict()
        except Refused as refused:
            failed = Verdict([Reason("INVALID_ORDER", detail=refused.message)])
        except Exception as error:
            if not isinstance(error, OUTAGES):
                log.exception("An order of %s could not be decided", self)
            failed = Verdict(
                [Reason("UNAVAILABLE", detail=outage(error) or "a fault in the gateway")], may_be_reserved
            )
        return [verdicts.get(index, failed) for index in range(len(outbound))]

    def _verdict(self, decision: Decision) -> Verdict:
        verdict = runtime_requests.verdict(decision)
        return (
            Verdict([_DISK_FAILS], may_be_reserved=True)
            if self.cannot_save and not verdict.reasons
            else verdict
        )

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
        """The ends and answers in turn, and then how each order stands that the venue has called live."""
        orders, journal = self.orders, self.node.journal
        await journal.wait_for_fills_of(self.user)
        while orders.has_news:
            events = orders.state.pending_events[: fix_orders.PER_CALL]
            is_last = len(events) == len(orders.state.pending_events)
            restated = list(islice(orders.restated.values(), fix_orders.PER_CALL)) if is_last else []
            is_booked = not journal.waiting
            live = [
                runtime_requests.live(order, self.user, self._undecided, is_booked=is_booked)
                for order in restated
            ]
            positions = [order.position for order in restated]
            answers = list(map(runtime_requests.answer, events))
            try:
                followed = await self.node.redis.call_on_loop(
                    fix_orders.follow, self.user, answers, live, self.caller, self._seen
                )
            except Refused as refused:
                log.warning(
                    "The reports of %d order(s) of %s are dropped: %s", len(events) + len(live), self, refused
                )
                followed = [Followed("")] * len(live)
            del orders.state.pending_events[: len(events)]
            for order, position, one in zip(restated, positions, followed, strict=True):
                # A report may have come meanwhile.
                if order.position == position:
                    orders.mark_sent(order)
                runtime_requests.take_followed(order, one, orders)
                if one.reserves_more:
                    self._alert_restated(order)
            self.is_published = False
            await journal.wait_for_fills_of(self.user)
        if not orders:
            self._seen.clear()

    def _alert_restated(self, order: LiveOrder) -> None:
        size = (
            f"{plain(order.versions[0].quantity)} {order.currency}, of which {plain(order.filled)} is filled"
        )
        what = f"the venue says that order {order.order_id} of {self} is live with {size}"
        message = f"{self.user}: {what}. That is more than was reserved, and is reserved now."
        self.node.alert("FIX_RESTATED", message, pool=self.user, subject=order.versions[0].record_id)
