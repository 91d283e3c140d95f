"""One credential's messages, taken as the gateway takes them, with a ledger in place of the servers."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from common.errors import Conflict, NotFound, Refused
from fix.definitions import VenueDefinition
from fix.dialects import trade_fields
from fix.directory import Directory
from fix.inline import runtime_requests
from fix.inline.live_orders import LiveOrder, LiveOrders, State
from fix.inline.session import Session, SessionRules
from fix.playback.ledger import USER, Ledger
from fix.protocol.messages import Message
from fix.trades import Trade, with_order
from positions.rules.orders import session_ids
from positions.rules.orders.reasons import Reason


class Taken(NamedTuple):
    """What has come of a message of the venue's."""

    unbooked: list[tuple[Trade, Refused]]
    reserved_more: list[LiveOrder]


class Player:
    def __init__(
        self, venue: VenueDefinition, comp_id: str, decimals: Mapping[str, int], ledger: Ledger
    ) -> None:
        self._venue, self._comp_id, self._ledger = venue.name, comp_id, ledger
        self._rules = SessionRules.of(venue.behaviour(), decimals)
        self._directory = Directory({venue.name: venue}, {}, dict(decimals), ledger.forward_terms)
        self.sender = session_ids.sender_of(venue.name, comp_id)
        self.orders = LiveOrders(State(USER.name))
        self.session: Session
        # Busts and corrections that have overtaken their fills.
        self.awaiting: list[Trade] = []

    def connect(self, logon: Message) -> None:
        self.orders.state.logon_id += 1
        self.session = Session(logon, self.orders, self._rules)

    def from_trader(self, message: Message) -> tuple[Sequence[Reason], bytes]:
        """Why it is blocked, if it is, and what the venue gets."""
        self.orders.set_day(self._ledger.today)
        (one,) = self.session.screen([message])
        while one.asked:
            try:
                decision = self._ledger.decide(runtime_requests.to_decide(one, USER.name), self.sender)
            except Refused as refused:
                self.session.take_verdicts([one], [runtime_requests.malformed(refused)[1]])
                break
            if not runtime_requests.tries_another_id(one, decision, self.orders, self.sender):
                self.session.take_verdicts([one], [runtime_requests.verdict(decision)])
                break
        self._send_events()
        return one.reasons, self.session.to_venue([one])

    def from_venue(self, message: Message) -> Taken:
        self.orders.set_day(self._ledger.today)
        unbooked = []
        for traded in self.session.trades_in(message):
            trade = Trade(
                self._venue,
                self._comp_id,
                USER.name,
                message.raw,
                order_id=traded.record_id,
                overlay=traded.overlay,
            )
            if refused := self.book(trade):
                unbooked.append((trade, refused))
        self.session.to_trader(message)
        return Taken(unbooked, self._send_events())

    def book(self, trade: Trade) -> Refused | None:
        refused = self._try_to_book(trade)
        if isinstance(refused, NotFound):
            self.awaiting.append(trade)
        elif refused is None:
            self.awaiting = [one for one in self.awaiting if self._try_to_book(one)]
        is_same = (
            isinstance(refused, Conflict)
            and trade_fields.is_estimate(trade.overlay)
            and Message(trade.raw).is_replay
        )
        return None if is_same else refused

    def _try_to_book(self, trade: Trade) -> Refused | None:
        try:
            report = trade.read(self._directory)
            if report.order_id and not trade.order_id:
                report = with_order(
                    report, self._ledger.record_id(report.order_id, self.sender, report.trade_date)
                )
            self._ledger.book(report)
        except Refused as refused:
            return refused
        return None

    def _send_events(self) -> list[LiveOrder]:
        orders, raised = self.orders, []
        if orders.has_news:
            records = self._ledger.of_session(self.sender)
            while orders.state.pending_events:
                records.take_answer(runtime_requests.answer(orders.state.pending_events.pop(0)))
            for order in list(orders.restated.values()):
                followed = records.take_live(runtime_requests.live(order, USER.name, (), is_booked=True))
                orders.mark_sent(order)
                runtime_requests.take_followed(order, followed, orders)
                raised += [order] * followed.reserves_more
        orders.changed.clear()
        return raised
