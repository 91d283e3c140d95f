"""Moves one session's messages between two sockets, and does what each of them needs on the way."""

import asyncio
import logging
import sqlite3
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress

from django.utils import timezone

from fix.definitions import VenueDefinition
from fix.directory import Directory
from fix.inline import reports
from fix.inline.kill_switch import Stop
from fix.inline.session import Outbound, Session, SessionRules, Traded, Verdict
from fix.process.credential import LocalCredential
from fix.process.workers import OUTAGES
from fix.protocol.messages import Garbled, Message, printable
from fix.protocol.tags import Tag
from fix.protocol.values import MsgType
from fix.status import BlockedMessage, Figures
from fix.trades import Trade
from fix.transport.link import MAX_VENUE_BYTES, Link
from positions.orders import heartbeat
from positions.rules.orders.reasons import Reason

log = logging.getLogger(__name__)

LOGON_ANSWER_SECONDS = 10
# How long a stop waits for the venue's next answer.
CANCEL_SECONDS = 5.0
_LOGOUT_SECONDS = 2
LINGER_SECONDS = 1
_LATEST_BLOCKS = 20
_UNPLUGGED = "UNPLUGGED: the pool is unplugged"
_VENUE_LEFT = Verdict([Reason("UNAVAILABLE", detail="the venue disconnected")], may_be_reserved=True)
_ORDERS = (MsgType.NEW_ORDER_SINGLE, MsgType.ORDER_CANCEL_REPLACE_REQUEST)


class Relay:
    def __init__(
        self,
        credential: LocalCredential,
        venue: VenueDefinition,
        trader: Link,
        to_venue: Link,
        logon: Message,
    ) -> None:
        self.credential, self._node = credential, credential.node
        self._trader, self._venue, self._logon = trader, to_venue, logon
        self.session = Session(logon, credential.orders, SessionRules.of(venue.behaviour(), {}))
        self._settings = venue.behaviour()
        self.follow(self._node.directory)
        self.ended_by = ""
        self.beat_at = 0.0  # when its traffic last counted as a heartbeat
        self.gap_since: float | None = None
        self.is_stopping = False
        self._stop: Stop | None = None
        self._is_admitted, self._answered = asyncio.Event(), asyncio.Event()
        self._forwarding = asyncio.Lock()
        self._began = timezone.now()

    @property
    def is_admitted(self) -> bool:
        """Only the venue can tell whether the trader is who it says."""
        return self._is_admitted.is_set() and not self.ended_by

    @property
    def heard_at(self) -> float:
        return self._trader.heard_at

    @property
    def is_silent(self) -> bool:
        """Far beyond what either side's own heartbeats allow, so one of them is gone or stuck."""
        interval = self._logon.get_int(Tag.HEART_BT_INT)
        return (
            bool(interval) and time.monotonic() - min(self.heard_at, self._venue.heard_at) > 3 * interval + 10
        )

    def follow(self, directory: Directory) -> None:
        name, comp_id = self.credential.key
        if venue := directory.venues.get(name):
            self._settings = venue.behaviour()

            def is_anothers(order: Message) -> bool:
                sender = directory.sender_of(name, order)
                if sender is None:
                    return order.get(Tag.SENDER_COMP_ID) != self._logon.get(Tag.SENDER_COMP_ID)
                return sender.comp_id != comp_id

            self.session.rules = SessionRules.of(self._settings, directory.decimals)._replace(
                is_anothers=is_anothers
            )

    async def run(self) -> None:
        self._venue.send(self._logon.raw)
        timer = asyncio.get_running_loop().call_later(LOGON_ANSWER_SECONDS, self._check_admitted)
        try:
            await asyncio.gather(
                self._pump("trader", self._from_trader), self._pump("venue", self._from_venue)
            )
        finally:
            timer.cancel()
            self.close("the gateway stopped")

    def close(self, cause: str) -> None:
        self.ended_by = self.ended_by or cause
        self._trader.close()
        self._venue.close()
        self._is_admitted.set()
        self._answered.set()

    def unplug(self) -> None:
        if self.is_admitted and not self.is_stopping:
            self.is_stopping = True
            self._node.spawn(self._cancel_and_cut())

    def figures(self) -> Figures:
        counts = self.session.counts
        return Figures(
            since=timezone.now() if self.ended_by else self._began,
            version=self.session.version,
            peer=self._trader.peer,
            ended_by=self.ended_by,
            latest_blocks=self.credential.figures.latest_blocks,
            **{name: getattr(counts, name) for name in counts.__struct_fields__},
        )

    def _check_admitted(self) -> None:
        if not self._is_admitted.is_set():
            self.close(f"the venue did not answer the Logon within {LOGON_ANSWER_SECONDS} s")

    async def _pump(self, side: str, pump: Callable[[], Awaitable[None]]) -> None:
        try:
            await pump()
            has_logged_out = self.session.is_logged_on and self.credential.orders.state.has_logout
            cause = "the session logged out" if has_logged_out else f"the {side} disconnected"
        except Garbled as garbled:
            cause = f"garbled input from the {side}: {garbled}"
            log.warning("Closing %s: %s", self.credential, cause)
        except sqlite3.Error as error:
            cause = "a fill could be stored nowhere"
            self.credential.alert_once("FIX_DISK", f"{self.credential} is cut, since {cause}: {error}")
        except Exception:
            cause = "a fault in the gateway"
            log.exception("Closing %s", self.credential)
        if side == "venue":
            self.close(cause if self.session.is_logged_on else f"{cause} without a Logon")
        elif not self.is_stopping:
            self.ended_by = self.ended_by or cause
            self._trader.close()
            self._venue.finish(LINGER_SECONDS)

    async def _from_trader(self) -> None:
        await self._is_admitted.wait()
        while messages := await self._trader.receive():
            async with self._forwarding:
                if self.is_stopping or not self._venue.is_open:
                    continue
                await self._forward(messages)
            del messages  # Or each idle session would keep its last burst.
            await self._venue.drained()

    async def _forward(self, messages: Sequence[Message]) -> None:
        """The path of an order: read and list it, check and reserve it, save the list, then send or block."""
        session, credential = self.session, self.credential
        if any(
            message.get(Tag.CL_ORD_ID) in credential.orders.used_today
            for message in messages
            if message.msg_type in _ORDERS
        ):
            await credential.refresh_day()  # The id is free if the roll has just come.
        outbound = session.screen(messages)
        if orders := [one for one in outbound if one.asked]:
            verdicts = await credential.check(orders)
            if not self._venue.is_open:
                verdicts = [verdict if verdict.reasons else _VENUE_LEFT for verdict in verdicts]
            session.take_verdicts(orders, verdicts)
        if credential.orders.changed:
            # A cancel need not wait for its id to be noted: the answer to it names the order too.
            (credential.save if orders else credential.save_soon)()
        if self._venue.is_open:
            self._venue.send(session.to_venue(outbound))
        if blocked := [one for one in outbound if one.reasons]:
            self._record_blocks(blocked)
            if credential.cannot_save:
                await credential.send_events()

    def _record_blocks(self, blocked: Sequence[Outbound]) -> None:
        now, figures = timezone.now(), self.credential.figures
        new = [
            BlockedMessage(
                now,
                printable(message.msg_type, 10),
                printable(message.get(Tag.CL_ORD_ID), 100),
                list(reasons),
            )
            for message, reasons in ((one.message, one.reasons) for one in blocked[-_LATEST_BLOCKS:])
        ]
        figures.latest_blocks = [*new[::-1], *figures.latest_blocks][:_LATEST_BLOCKS]

    async def _from_venue(self) -> None:
        while messages := await self._venue.receive():
            for run in self.session.runs(messages):
                await self._pass_to_trader(run)
            del messages, run
            await self._after_passing()

    async def _pass_to_trader(self, messages: Sequence[Message]) -> None:
        """Each message is held back only for what the trader may rely on once it has seen it."""
        trades = [self._trade(one, traded) for one in messages for traded in self.session.trades_in(one)]
        if self.is_admitted and trades and all(map(reports.is_fill, messages)):
            await self._pass_fills(messages, trades)
        elif self.is_admitted and not trades and all(map(reports.is_acknowledgement, messages)):
            await self._pass_acknowledgements(messages)
        else:
            await self._pass_when_in_force(messages, trades)
        self.session.counts.fills += len(trades)

    async def _pass_acknowledgements(self, messages: Sequence[Message]) -> None:
        self._trader.send(b"".join(message.raw for message in messages))
        await asyncio.sleep(0)  # It is written at the end of the loop's turn.
        for message in messages:
            self._pass(message)
        await self._tell_runtime()

    async def _pass_fills(self, messages: Sequence[Message], trades: Sequence[Trade]) -> None:
        """Once they are durable. Their order's reservation stands in for them until they count."""
        credential = self.credential
        async with self._node.journal.storing(credential.user, trades, self._node.directory):
            passing = b"".join(map(self._pass, messages))
            credential.save()
            self._trader.send(passing)
        await self._tell_runtime()

    async def _pass_when_in_force(self, messages: Sequence[Message], trades: Sequence[Trade]) -> None:
        # Before the list or the runtime hears of anything that follows them.
        if trades:
            await self._node.journal.store(trades, self._node.directory)
        passing = b"".join(map(self._pass, messages))
        await self._tell_runtime(must_save=bool(trades))
        if self.session.is_logged_on and not self._is_admitted.is_set():
            await self._admit()
        self._trader.send(passing)

    async def _tell_runtime(self, *, must_save: bool = False) -> None:
        """An end is saved before the trader sees it, since it would not be sent again."""
        credential = self.credential
        if must_last := must_save or credential.orders.has_news or credential.orders.has_lost_one:
            await credential.saving_meanwhile(credential.send_events())
        if not must_last or credential.orders.changed:
            credential.save_soon()

    def _pass(self, message: Message) -> bytes:
        passing = self.session.to_trader(message)
        if self._stop:
            self._stop.hear(message)
            if message.msg_type == MsgType.LOGOUT:
                text = f"{_UNPLUGGED}; the venue expects MsgSeqNum {self._stop.next_number} next"
                return message.replaced_by(MsgType.LOGOUT, [(Tag.TEXT, text)])
        return passing

    async def _after_passing(self) -> None:
        if ended := self.session.ended_unseen:
            self.session.ended_unseen = []
            what = (
                f"{len(ended)} order(s) of {self.credential} are taken for cancelled, but the venue reset its"
            )
            message = (
                f"{self.credential.user}: {what} numbers, so fills may be missing: {', '.join(ended[:10])}"
            )
            self._node.alert("FIX_GAP", message, pool=self.credential.user, subject=str(self.credential))
        self.gap_since = (self.gap_since or time.monotonic()) if self.session.has_gap else None
        if self._stop:
            self._answered.set()
        if not self.is_stopping:
            await self._trader.drained()
        elif self._trader.unsent_bytes > MAX_VENUE_BYTES:
            # A trader that does not read must not hold up the cancels.
            self._trader.close()

    async def _admit(self) -> None:
        self.beat_at = time.monotonic()
        if self.credential.user_status.heartbeat_seconds:
            with suppress(*OUTAGES):
                await self._node.redis.call(heartbeat.beat, self.credential.user, self.credential.caller)
        self._is_admitted.set()

    def _trade(self, message: Message, traded: Traded) -> Trade:
        credential = self.credential
        return Trade(
            *credential.key, credential.user, message.raw, order_id=traded.record_id, overlay=traded.overlay
        )

    async def _cancel_and_cut(self) -> None:
        try:
            if self._settings.on_disconnect == "keeps":
                self._trader.stop_waiting()
                async with self._forwarding:
                    self._stop = stop = Stop(self.session, mass_cancel=self._settings.mass_cancel)
                if self._settings.mass_cancel:
                    await self._cancel(stop)
                    stop.one_by_one()
                await self._cancel(stop)
                stop.log_out(_UNPLUGGED)
                self._venue.send(stop.to_venue())
                self.ended_by = self.ended_by or _UNPLUGGED
                with suppress(TimeoutError):
                    async with asyncio.timeout(_LOGOUT_SECONDS):
                        while self._venue.is_open and not self.credential.orders.state.logged_out:
                            await self._next_answer()
        finally:
            # A venue that cancels by itself may not do so after a proper Logout, so it gets none.
            self.close(_UNPLUGGED)

    async def _cancel(self, stop: Stop) -> None:
        """Until all is answered, or nothing more has ended for a while."""
        with suppress(TimeoutError):
            async with asyncio.timeout(CANCEL_SECONDS) as patience:
                left = len(self.credential.orders)
                while self._venue.is_open:
                    self._venue.send(stop.to_venue())
                    if stop.is_done:
                        return
                    await self._next_answer()
                    if left > (left := len(self.credential.orders)):
                        patience.reschedule(asyncio.get_running_loop().time() + CANCEL_SECONDS)

    async def _next_answer(self) -> None:
        self._answered.clear()
        await self._answered.wait()
