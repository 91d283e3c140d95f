"""One connection of a trader to its venue: what passes in each direction, and what stands in its place."""

import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from msgspec import Struct

from fix import execution_reports
from fix.definitions import Behaviour
from fix.dialects import trade_fields
from fix.execution_reports import Dialect, number
from fix.inline import matching, order_terms, rejections, reports
from fix.inline.live_orders import LiveOrder, LiveOrders, Version
from fix.inline.order_terms import Blocked
from fix.inline.quantities import Circumstances
from fix.inline.rejections import Block
from fix.inline.sequence_numbers import VenueNumbers
from fix.products import quotes
from fix.products.quotes import Quotes
from fix.protocol.messages import SESSION_TYPES, Message
from fix.protocol.tags import Tag
from fix.protocol.values import (
    NEW_ORDERS,
    ORDERS_AND_REPLACES,
    Boolean,
    MassActionType,
    MsgType,
    OrdStatus,
    QuoteRespType,
)
from positions.rules.orders.reasons import Reason

_CANCELS = (
    MsgType.ORDER_CANCEL_REQUEST,
    MsgType.ORDER_MASS_CANCEL_REQUEST,
    MsgType.LIST_CANCEL_REQUEST,
    MsgType.QUOTE_CANCEL,
)
# For the status of orders, lists, trades, positions, collateral, securities, quotes, users and the session.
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
    MsgType.QUOTE_STATUS_REQUEST,
)
_ANSWERS = (MsgType.BUSINESS_MESSAGE_REJECT, MsgType.DONT_KNOW_TRADE, MsgType.TRADE_CAPTURE_REPORT_ACK)
_WITH_NEW_ID = (*ORDERS_AND_REPLACES, MsgType.ORDER_CANCEL_REQUEST, MsgType.ORDER_MASS_CANCEL_REQUEST)
_REPORTS = (MsgType.EXECUTION_REPORT, MsgType.TRADE_CAPTURE_REPORT)
PASSING = SESSION_TYPES | {*_CANCELS, *_QUESTIONS, *_ANSWERS}

# Beyond it the oldest is forgotten, and the trader gets a bare Heartbeat for it.
MAX_UNANSWERED_BLOCKS = 10_000


class SessionRules(NamedTuple):
    """What a session needs of the settings. They may change while it runs."""

    dialect: Dialect
    decimals: Mapping[str, int]
    cancels_silently: bool = False
    cancels_at_logout: bool = False
    # Whether an order's SenderSubID makes it another credential's.
    is_anothers: Callable[[Message], bool] = lambda message: False

    @classmethod
    def of(cls, venue: Behaviour, decimals: Mapping[str, int]) -> "SessionRules":
        return cls(
            venue.dialect(), decimals, venue.on_disconnect == "cancels_silently", venue.cancels_at_logout
        )


class Outbound(Struct, gc=False):
    """One message of the trader's. It passes if it has no `reasons`, and no order that awaits a decision."""

    message: Message
    reasons: Sequence[Reason] = ()
    asked: LiveOrder | None = None
    version: Version | None = None
    order: LiveOrder | None = None  # in the list: `asked` itself, or the one that it replaces


class Verdict(NamedTuple):
    """Why an order must not leave, if it must not."""

    reasons: Sequence[Reason] = ()
    may_be_reserved: bool = False


class Traded(NamedTuple):
    """A fill, a correction or a bust in a message of the venue's."""

    overlay: dict[str, str]  # as `trade_fields.trades_in` gives it
    record_id: str  # of its order, if that is known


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
        self._quotes = Quotes()
        self._has_caught_up = self._lost_messages = False

    @property
    def route(self) -> dict[str, str]:
        """An order may name more parties than the Logon did, and its cancel then needs them too."""
        return self._last_sent.route()

    @property
    def has_gap(self) -> bool:
        return bool(self._numbers.gap)

    def join(self, number: int) -> None:
        """For a log that leaves out the Logons. `number` is the venue's next."""
        if self.orders.state.number_base + number <= self.orders.state.newest:
            self._numbers.restart()
            self.orders.forget_numbers()
        self._numbers.start_anew(number)
        self.is_logged_on = True

    def screen(self, messages: Sequence[Message]) -> list[Outbound]:
        """An order is listed at once, since a replace or a cancel in the same batch may name it."""
        self.counts.from_trader += len(messages)
        return [self._screen(message) for message in messages]

    def take_verdicts(self, orders: Sequence[Outbound], verdicts: Sequence[Verdict]) -> None:
        # The last first: a replace is no longer found once its order is withdrawn.
        for one, verdict in zip(reversed(orders), reversed(verdicts), strict=True):
            if verdict.reasons and one.order and one.version:
                one.reasons = verdict.reasons
                self.orders.withdraw(
                    one.order, one.version, is_reserved=verdict.may_be_reserved, has_left=False
                )

    def to_venue(self, outbound: Sequence[Outbound]) -> bytes:
        """Once every order among them is accepted or refused."""
        out = []
        for one in outbound:
            message = one.message
            self.last_out = (
                message.number if message.msg_type == MsgType.LOGON else max(self.last_out, message.number)
            )
            if message.msg_type == MsgType.SEQUENCE_RESET:
                self.last_out = max(self.last_out, message.get_int(Tag.NEW_SEQ_NO) - 1)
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

    def runs(self, messages: Sequence[Message]) -> Iterator[Sequence[Message]]:
        """The trades of a run are stored together, before any of it is taken.

        So a report that depends on, or changes, how its order's trades are read is a run of its own.
        Take each run before asking for the next.
        """
        start = 0
        for index, message in enumerate(messages if len(messages) > 1 else ()):
            if message.msg_type in _REPORTS and self._bears_on_reading(message):
                yield from filter(None, (messages[start:index], [message]))
                start = index + 1
        if start < len(messages):
            yield messages[start:]

    def trades_in(self, message: Message) -> list[Traded]:
        if message.msg_type not in _REPORTS:
            return []
        fields, dialect = message.fields, self.rules.dialect
        kind = execution_reports.kind_of(fields)
        if kind in ("other", "status") and dialect.fills_from == "exec_type":
            return []
        position = matching.position_of(message, self.orders)
        order = matching.order_of(message, self.orders, position)
        found = trade_fields.trades_in(message, order.so_far if order else None, dialect)
        # With no id of the execution or its order, a second report of a trade would be taken for another.
        is_repeat = (
            kind == "fill"
            and fields.get(Tag.PREVIOUSLY_REPORTED) == Boolean.YES
            and not message.get(Tag.EXEC_ID)
        )
        if is_repeat and not execution_reports.venue_order_id(fields | (found[0] if found else {})):
            return []
        if (
            dialect.fills_from == "cumulative"
            and kind not in trade_fields.AMENDMENTS
            and message.msg_type == MsgType.EXECUTION_REPORT
        ):
            is_old = (
                matching.is_overtaken(message, order, position)
                if order
                else self._numbers.has_passed(message.number)
            )
            found = [] if is_old else found
        return [Traded(overlay, self._record_id(message, order)) for overlay in found]

    def to_trader(self, message: Message) -> bytes:
        """Once the message's trade, if it has one, is safe."""
        self.counts.from_venue += 1
        if message.msg_type == MsgType.LOGON:
            self._take_logon(message)
        if not self.is_logged_on:
            return message.raw
        is_new = not self._numbers.has_passed(message.number)
        self._numbers.see(message)
        passed = self._take(message, is_new=is_new)
        if not (self._has_caught_up or self.has_gap):
            self._catch_up()
        return passed

    def _bears_on_reading(self, message: Message) -> bool:
        fields = message.fields
        if self.rules.dialect.fills_from != "exec_type" or Tag.CONTRACT_MULTIPLIER in fields:
            return True
        if number(fields, Tag.LAST_QTY) and not number(fields, Tag.LAST_PX):
            return True
        order = matching.order_of(message, self.orders, matching.position_of(message, self.orders))
        if order is None or message.msg_type == MsgType.TRADE_CAPTURE_REPORT:
            return True
        return Tag.GROSS_TRADE_AMT in fields and order.symbol.endswith(f"/{order.currency}")

    def _record_id(self, message: Message, order: LiveOrder | None) -> str:
        if order:
            return "" if order.is_adopted else order.versions[0].record_id
        # It must not be counted against a newer order of that ClOrdID.
        order_id, venue_id = (
            execution_reports.order_id(message.fields) or "",
            execution_reports.venue_order_id(message.fields),
        )
        return self.orders.id_beside(order_id, venue_id)

    def _screen(self, message: Message) -> Outbound:
        order_id, orders = message.get(Tag.CL_ORD_ID), self.orders
        if (sent := orders.sent_under(message.number)) and not (
            message.is_replay and sent[1].order_id == order_id
        ):
            orders.forget_number(message.number)
        if message.msg_type in _WITH_NEW_ID and 0 < len(order_id) <= 100 and not message.is_replay:
            orders.state.last_id = order_id
        if message.msg_type in PASSING or _is_mass_cancel(message):
            if (
                message.msg_type == MsgType.ORDER_CANCEL_REQUEST
                and order_id
                and (order := self._target_of(message))
            ):
                orders.add_alias(order, order_id[:100])
                if not orders.is_used(order_id[:100]):
                    orders.use(order_id[:100], order)
            orders.state.has_logout |= message.msg_type == MsgType.LOGOUT
            return Outbound(message)
        if quotes.carries_no_risk(message):
            if message.msg_type == MsgType.QUOTE_REQUEST:
                self._quotes.note(message)
            return Outbound(message)
        try:
            return self._list(message)
        except Blocked as blocked:
            if order_id and len(order_id) <= 100 and not orders.is_used(order_id):
                orders.use(order_id)
            return Outbound(message, [Reason(blocked.code, detail=blocked.detail)])

    def _list(self, message: Message) -> Outbound:
        _require_order(message)
        if message.is_replay:
            raise Blocked("REPLAYED", "an order that is sent again never passes")
        orders, state = self.orders, self.orders.state
        if orders.is_used(order_terms.order_id(message)):
            raise Blocked("ORDER_ID_REUSED", "this ClOrdID has been used")
        if self.rules.is_anothers(message):
            raise Blocked("INVALID_ORDER", "49 and 50 name another credential than the Logon did")
        reading = (self.rules.dialect, self.rules.decimals, state.logon_id)
        if message.msg_type in NEW_ORDERS:
            order = asked = order_terms.new_order(message, self._quotes, *reading)
            order.sent_after, order.day = state.newest, state.today
            orders.add(order)
        else:
            order = self._to_replace(message)
            asked = order_terms.replacement(message, order, *reading)
            named = order.version(message.get(Tag.ORIG_CL_ORD_ID)) or order.versions[-1]
            asked.versions[0].replaces = (named if order in orders else order.versions[0]).record_id
            orders.add_replace(order, asked.versions[0])
        version = asked.versions[0]
        version.sent_after = state.newest
        orders.use(version.order_id, order)
        return Outbound(message, (), asked, version, order)

    def _to_replace(self, message: Message) -> LiveOrder:
        orders, order_id = self.orders, message.get(Tag.ORIG_CL_ORD_ID)
        order, ended = self._target_of(message), orders.ended.get(order_id)
        by_venue = orders.find_by_venue_id(message.get(Tag.ORDER_ID))
        # The id means the latest order that has had it. The standard lets a replace raise one that is filled.
        if (
            ended
            and ended not in orders
            and (order is None or (ended.sent_after > order.sent_after and not by_venue))
        ):
            order = ended if ended.status == OrdStatus.FILLED and not ended.is_adopted else None
        # The venue may go by either id.
        if order is None or by_venue not in (None, order):
            raise Blocked("UNKNOWN_ORDER", "no such order is live in this session")
        return order

    def _target_of(self, message: Message) -> LiveOrder | None:
        order_id, venue_id = message.get(Tag.ORIG_CL_ORD_ID), message.get(Tag.ORDER_ID)
        by_venue = self.orders.find_by_venue_id(venue_id)
        if by_venue and by_venue.has_had(order_id):
            return by_venue
        # A venue may have its own id stand in for the trader's.
        return self.orders.find(order_id) or self.orders.find_by_venue_id(order_id or venue_id)

    def _block(self, message: Message, reasons: Sequence[Reason]) -> bytes:
        block, first = Block.of(message, reasons), self._blocks.get(message.number)
        # The resend of a blocked order keeps its first reason.
        if not (first and message.is_replay and first.order_id == block.order_id):
            self._blocks[message.number] = block
            if len(self._blocks) > MAX_UNANSWERED_BLOCKS:
                del self._blocks[next(iter(self._blocks))]
            self.counts.blocked += 1
        return message.replaced_by(MsgType.TEST_REQUEST, [(Tag.TEST_REQ_ID, f"{self._mark}{message.number}")])

    def _take(self, message: Message, *, is_new: bool) -> bytes:
        msg_type, orders = message.msg_type, self.orders
        at = Circumstances(*self.rules[:2], matching.position_of(message, orders), self.has_gap, is_new)
        if msg_type == MsgType.EXECUTION_REPORT:
            reports.take_execution(message, orders, at)
        elif msg_type == MsgType.TRADE_CAPTURE_REPORT:
            reports.take_capture(message, orders, at)
        elif msg_type == MsgType.ORDER_CANCEL_REJECT:
            reports.take_cancel_reject(message, orders, at)
        elif msg_type in (MsgType.REJECT, MsgType.BUSINESS_MESSAGE_REJECT):
            # What the venue refuses under a blocked number may be the TestRequest, and not the order.
            is_of_order = message.get(Tag.REF_MSG_TYPE) in ORDERS_AND_REPLACES
            if self._blocks.pop(message.get_int(Tag.REF_SEQ_NUM), None) is None or is_of_order:
                reports.take_reject(message, orders, at)
        elif msg_type == MsgType.QUOTE and is_new:
            self._quotes.note(message)
        elif msg_type == MsgType.QUOTE_STATUS_REPORT:
            reports.take_quote_status(message, orders, at)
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
            orders.state.logged_out, orders.state.has_logout = not self.has_gap, True
        elif msg_type == MsgType.HEARTBEAT and (test_id := message.get(Tag.TEST_REQ_ID)).startswith(
            self._mark
        ):
            blocked = test_id.removeprefix(self._mark)
            if blocked.isdecimal() and (block := self._blocks.pop(int(blocked[:20]), None)):
                return self._reject(message, block)
        return message.raw

    def _reject(self, heartbeat: Message, block: Block) -> bytes:
        # The venue took the TestRequest under the order's own number, so it cannot have taken the order.
        sent = self.orders.sent_under(block.number)
        is_lost = sent and sent[1].order_id == block.order_id and not sent[1].is_named
        if sent and is_lost and any(block.number in asked for asked in self.asked_again):
            self.orders.withdraw(*sent)
        return rejections.in_place_of(heartbeat, block, self.orders, f"{self._mark}{self.counts.from_venue}")

    def _take_logon(self, logon: Message) -> None:
        state, rules = self.orders.state, self.rules
        is_behind = logon.number < state.next_in or matching.position_of(logon, self.orders) <= state.newest
        if logon.get(Tag.RESET_SEQ_NUM_FLAG) == Boolean.YES or is_behind or logon.number == 1:
            self._lost_messages = not state.logged_out
            # From 1, since what the venue had queued comes before its Logon.
            self._numbers.restart()
            self.orders.forget_numbers()
            self._blocks.clear()
            self.orders.rejections.clear()
            self.asked_again = []
        elif not state.next_in:
            self._numbers.start_anew(logon.number)
        if expected := logon.get_int(Tag.NEXT_EXPECTED_MSG_SEQ_NUM):
            # It never got these, and no replay of them will pass.
            self.asked_again.append(range(expected, 2**62))
            for sent in reversed(self.orders.never_named(range(expected, self.last_out))):
                self.orders.withdraw(*sent)
        has_broken = not (state.logged_out or state.has_logout)
        if rules.cancels_silently and not self.is_logged_on and (has_broken or rules.cancels_at_logout):
            state.cancelled_before = state.logon_id
        self.is_logged_on, state.logged_out, state.has_logout = True, False, False

    def _catch_up(self) -> None:
        self._has_caught_up = True
        for order in self.orders if self.rules.cancels_silently else ():
            if order.versions[0].logon_id < self.orders.state.cancelled_before:
                self.ended_unseen += [order.order_id] if self._lost_messages else []
                self.orders.end(order, "canceled", OrdStatus.CANCELED)
                order.position = 0  # Any report that calls it live is newer than this guess.


def _require_order(message: Message) -> None:
    if message.msg_type == MsgType.QUOTE_REQUEST:
        raise Blocked("UNSUPPORTED", "a request with 11, 537=1 and 40=2 may be filled at once; send an order")
    if message.msg_type not in ORDERS_AND_REPLACES:
        raise Blocked("UNSUPPORTED", f"messages of type {message.msg_type:.10} do not pass")
    if (
        message.msg_type == MsgType.QUOTE_RESPONSE
        and message.get(Tag.QUOTE_RESP_TYPE) != QuoteRespType.HIT_OR_LIFT
    ):
        raise Blocked(
            "UNSUPPORTED", "694 (QuoteRespType): a quote may be taken or declined, but not countered"
        )


def _is_mass_cancel(message: Message) -> bool:
    """The same type of message can release orders that are suspended."""
    is_cancel = (
        message.get(Tag.MASS_ACTION_TYPE) == MassActionType.CANCEL
        and Tag.MASS_ACTION_TYPE not in message.repeated
    )
    return is_cancel and message.msg_type == MsgType.ORDER_MASS_ACTION_REQUEST
