"""One connection of a trader to its venue: what passes in each direction, and what stands in its place."""

import secrets
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from msgspec import Struct

from fix.execution_reports import Dialect
from fix.inline import order_terms, rejections, reports
from fix.inline.live_orders import EndedOrder, LiveOrder, LiveOrders, Version
from fix.inline.order_terms import Blocked
from fix.inline.rejections import Block
from fix.inline.sequence_numbers import VenueNumbers
from fix.protocol.messages import SESSION_TYPES, Message
from fix.protocol.tags import Tag
from fix.protocol.values import Boolean, MsgType, OrdStatus
from positions.rules.orders.reasons import Reason

_CANCELS = (
    MsgType.ORDER_CANCEL_REQUEST,
    MsgType.ORDER_MASS_CANCEL_REQUEST,
    MsgType.LIST_CANCEL_REQUEST,
    MsgType.QUOTE_CANCEL,
)
# For the status of orders, lists, trades, positions, collateral, securities, users and the session.
_QUESTIONS = (
    MsgType.ORDER_STATUS_REQUEST,
    MsgType.ORDER_MASS_STATUS_REQUEST,
    MsgType.LIST_STATUS_REQUEST,
    MsgType.TRADE_CAPTURE_REPORT_REQUEST,
    MsgType.REQUEST_FOR_POSITIONS,
    MsgType.COLLATERAL_INQUIRY,
    MsgType.SECURITY_DEFINITION_REQUEST,
    MsgType.SECURITY_STATUS_REQUEST,
    MsgType.SECURITY_LIST_REQUEST,
    MsgType.TRADING_SESSION_STATUS_REQUEST,
    MsgType.NETWORK_STATUS_REQUEST,
    MsgType.USER_REQUEST,
    MsgType.MARKET_DATA_REQUEST,
)
_ANSWERS = (MsgType.BUSINESS_MESSAGE_REJECT, MsgType.DONT_KNOW_TRADE, MsgType.TRADE_CAPTURE_REPORT_ACK)
_WITH_NEW_ID = (
    MsgType.NEW_ORDER_SINGLE,
    MsgType.ORDER_CANCEL_REPLACE_REQUEST,
    MsgType.ORDER_CANCEL_REQUEST,
    MsgType.ORDER_MASS_CANCEL_REQUEST,
)
PASSING = SESSION_TYPES | {*_CANCELS, *_QUESTIONS, *_ANSWERS}

# Beyond it the oldest is forgotten, and the trader gets a bare Heartbeat for it.
MAX_UNANSWERED_BLOCKS = 10_000


class SessionRules(NamedTuple):
    """What a session needs of the settings. They may change while it runs."""

    dialect: Dialect
    decimals: Mapping[str, int]
    cancels_silently: bool = False
    # Whether an order's SenderSubID makes it another credential's.
    is_anothers: Callable[[Message], bool] = lambda message: False


class Outbound(Struct, gc=False):
    """One message of the trader's. It passes if it has no `reasons`, and no order that awaits a decision."""

    message: Message
    reasons: Sequence[Reason] = ()
    asked: LiveOrder | None = None
    version: Version | None = None


class Verdict(NamedTuple):
    """Why an order must not leave, if it must not."""

    reasons: Sequence[Reason] = ()
    may_be_reserved: bool = False


class Counts(Struct):
    orders: int = 0
    blocked: int = 0
    fills: int = 0
    from_trader: int = 0
    from_venue: int = 0


class Session:
    def __init__(self, logon: Message, orders: LiveOrders, rules: SessionRules) -> None:
        self.orders, self.rules = orders, rules
        self.version, self._last_sent = logon.version, logon
        self.last_out = logon.number  # the trader's highest number that went to the venue
        self.is_logged_on = False
        self.counts = Counts(from_trader=1)
        self.ended_unseen: list[str] = []  # orders that were taken for cancelled, though messages were lost
        self.asked_again: list[range] = []  # by the venue
        self._numbers = VenueNumbers(orders.state)
        self._mark = f"RF{secrets.token_hex(4)}-"
        self._blocks: dict[int, Block] = {}
        self._has_caught_up = self._lost_messages = False

    @property
    def route(self) -> dict[str, str]:
        """An order may name more parties than the Logon did, and its cancel then needs them too."""
        return self._last_sent.route()

    @property
    def has_gap(self) -> bool:
        return bool(self._numbers.gap)

    def screen(self, messages: Sequence[Message]) -> list[Outbound]:
        """An order is listed at once, since a replace or a cancel in the same batch may name it."""
        self.counts.from_trader += len(messages)
        return [self._screen(message) for message in messages]

    def take_verdicts(self, orders: Sequence[Outbound], verdicts: Sequence[Verdict]) -> None:
        # The last first: a replace is no longer found once its order is withdrawn.
        for one, verdict in zip(reversed(orders), reversed(verdicts), strict=True):
            if verdict.reasons and one.version:
                one.reasons = verdict.reasons
                self.orders.withdraw(one.version.order_id, is_reserved=verdict.may_be_reserved)

    def to_venue(self, outbound: Sequence[Outbound]) -> bytes:
        """Once every order among them is accepted or refused."""
        out = []
        for one in outbound:
            message = one.message
            self.last_out = (
                message.number if message.msg_type == MsgType.LOGON else max(self.last_out, message.number)
            )
            if one.reasons:
                out.append(self._block(message, one.reasons))
            elif (
                message.msg_type == MsgType.HEARTBEAT
                and self.has_gap
                and not (message.get(Tag.TEST_REQ_ID) or message.is_replay)
            ):
                # The trader may be content without them, and a fill may be among them.
                gap = self._numbers.gap
                out.append(
                    message.replaced_by(
                        MsgType.RESEND_REQUEST,
                        [(Tag.BEGIN_SEQ_NO, gap.start), (Tag.END_SEQ_NO, gap.stop - 1)],
                    )
                )
            else:
                if one.asked:
                    self.counts.orders += 1
                    self._last_sent = message
                out.append(message.raw)
        return b"".join(out)

    def to_trader(self, message: Message) -> bytes:
        """Once the message's trade, if it has one, is safe."""
        self.counts.from_venue += 1
        if message.msg_type == MsgType.LOGON:
            self._take_logon(message)
        if not self.is_logged_on:
            return message.raw
        self._numbers.see(message)
        passed = self._take(message)
        if not (self._has_caught_up or self.has_gap):
            self._catch_up()
        return passed

    def _screen(self, message: Message) -> Outbound:
        order_id = message.get(Tag.CL_ORD_ID)
        if (first := self.orders.unanswered(message.number)) and (first != order_id or not message.is_replay):
            self.orders.forget_number(message.number)
        if message.msg_type in _WITH_NEW_ID and 0 < len(order_id) <= 100 and not message.is_replay:
            self.orders.state.last_id = order_id
        if message.msg_type in PASSING:
            if (
                message.msg_type == MsgType.ORDER_CANCEL_REQUEST
                and order_id
                and (order := self._target_of(message))
            ):
                self.orders.add_alias(order, order_id[:100])
            return Outbound(message)
        try:
            return self._list(message)
        except Blocked as blocked:
            if order_id and len(order_id) <= 100 and not self.orders.is_used(order_id):
                self.orders.remember(EndedOrder(order_id, OrdStatus.REJECTED))
            return Outbound(message, [Reason(blocked.code, detail=blocked.detail)])

    def _list(self, message: Message) -> Outbound:
        if message.msg_type not in (MsgType.NEW_ORDER_SINGLE, MsgType.ORDER_CANCEL_REPLACE_REQUEST):
            raise Blocked("UNSUPPORTED", f"messages of type {message.msg_type:.10} do not pass")
        if message.is_replay:
            raise Blocked("REPLAYED", "an order that is sent again never passes")
        if self.orders.is_used(order_terms.order_id(message)):
            raise Blocked("ORDER_ID_REUSED", "this ClOrdID has been used")
        if self.rules.is_anothers(message):
            raise Blocked("INVALID_ORDER", "49 and 50 name another credential than the Logon did")
        reading = (self.rules.dialect, self.rules.decimals, self.orders.state.logon_id)
        if message.msg_type == MsgType.NEW_ORDER_SINGLE:
            asked = order_terms.new_order(message, *reading)
            self.orders.add(asked)
            return Outbound(message, (), asked, asked.versions[0])
        order = self._target_of(message)
        # The venue may go by either id.
        if order is None or self.orders.find_by_venue_id(message.get(Tag.ORDER_ID)) not in (None, order):
            raise Blocked("UNKNOWN_ORDER", "no such order is live in this session")
        asked = order_terms.replacement(message, order, *reading)
        version = asked.versions[0]
        version.replaces = (order.version(message.get(Tag.ORIG_CL_ORD_ID)) or order.versions[-1]).order_id
        self.orders.add_replace(order, version)
        return Outbound(message, (), asked, version)

    def _target_of(self, message: Message) -> LiveOrder | None:
        if message.get(Tag.ORIG_CL_ORD_ID):
            return self.orders.find(message.get(Tag.ORIG_CL_ORD_ID))
        return self.orders.find_by_venue_id(message.get(Tag.ORDER_ID))

    def _block(self, message: Message, reasons: Sequence[Reason]) -> bytes:
        block, first = Block.of(message, reasons), self._blocks.get(message.number)
        # The resend of a blocked order keeps its first reason.
        if not (first and message.is_replay and first.order_id == block.order_id):
            self._blocks[message.number] = block
            if len(self._blocks) > MAX_UNANSWERED_BLOCKS:
                del self._blocks[next(iter(self._blocks))]
            self.counts.blocked += 1
        return message.replaced_by(MsgType.TEST_REQUEST, [(Tag.TEST_REQ_ID, f"{self._mark}{message.number}")])

    def _take(self, message: Message) -> bytes:
        msg_type, orders = message.msg_type, self.orders
        if msg_type == MsgType.EXECUTION_REPORT:
            dialect, decimals = self.rules[:2]
            reports.take_execution(message, orders, dialect, decimals, has_gap=self.has_gap)
        elif msg_type == MsgType.ORDER_CANCEL_REJECT:
            reports.take_cancel_reject(message, orders, has_gap=self.has_gap)
        elif msg_type in (MsgType.REJECT, MsgType.BUSINESS_MESSAGE_REJECT):
            # What the venue refuses under a blocked number may be the TestRequest, and not the order.
            if self._blocks.pop(message.get_int(Tag.REF_SEQ_NUM), None) is None or message.get(
                Tag.REF_MSG_TYPE
            ) in (MsgType.NEW_ORDER_SINGLE, MsgType.ORDER_CANCEL_REPLACE_REQUEST):
                reports.take_reject(message, orders)
        elif msg_type == MsgType.RESEND_REQUEST:
            last = message.get_int(Tag.END_SEQ_NO)
            is_open = last == 0 or (last == 999_999 and self.version == "FIX.4.2")
            self.asked_again = [
                *self.asked_again[-15:],
                range(message.get_int(Tag.BEGIN_SEQ_NO), 2**62 if is_open else last + 1),
            ]
        elif msg_type == MsgType.SEQUENCE_RESET and message.get(Tag.GAP_FILL_FLAG) == Boolean.YES:
            return rejections.restored_in(message, orders)
        elif msg_type == MsgType.LOGOUT:
            orders.state.logged_out = not self.has_gap
        elif msg_type == MsgType.HEARTBEAT and (test_id := message.get(Tag.TEST_REQ_ID)).startswith(
            self._mark
        ):
            number = test_id.removeprefix(self._mark)
            if number.isdecimal() and (block := self._blocks.pop(int(number[:20]), None)):
                return self._reject(message, block)
        return message.raw

    def _reject(self, heartbeat: Message, block: Block) -> bytes:
        # The venue took the TestRequest under the order's own number, so it cannot have taken the order.
        is_lost = block.order_id and self.orders.unanswered(block.number) == block.order_id
        if is_lost and any(block.number in asked for asked in self.asked_again):
            self.orders.withdraw(block.order_id)
        return rejections.in_place_of(heartbeat, block, self.orders, f"{self._mark}{self.counts.from_venue}")

    def _take_logon(self, logon: Message) -> None:
        state = self.orders.state
        if (
            logon.get(Tag.RESET_SEQ_NUM_FLAG) == Boolean.YES
            or logon.number < state.next_in
            or logon.number == 1
        ):
            self._lost_messages = not state.logged_out
            self._numbers.start_anew(1 if logon.get(Tag.RESET_SEQ_NUM_FLAG) == Boolean.YES else logon.number)
            self.orders.forget_numbers()
            self._blocks.clear()
            self.orders.rejections.clear()
            self.asked_again = []
        elif not state.next_in:
            self._numbers.start_anew(logon.number)
        self.is_logged_on, state.logged_out = True, False

    def _catch_up(self) -> None:
        self._has_caught_up = True
        for order in self.orders if self.rules.cancels_silently else ():
            if order.versions[0].logon_id < self.orders.state.logon_id:
                self.ended_unseen += [order.order_id] if self._lost_messages else []
                self.orders.end(order, "canceled", OrdStatus.CANCELED)
