"""Follows the orders of a log or a drop copy, as far as the reading of their fills needs it."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal

from common.amounts import ONE, ZERO
from common.errors import Refused
from fix import execution_reports
from fix.dialects import trade_fields
from fix.dialects.trade_fields import AMENDMENTS, OrderSoFar, Progress
from fix.execution_reports import Dialect, number
from fix.products import swap_fields
from fix.products.quotes import Quotes
from fix.protocol.messages import Fields, Message
from fix.protocol.tags import Tag
from fix.protocol.values import NEW_ORDERS, REPLACES, ExecType, MsgType, OrdStatus

_IDS_KEPT = 100_000
_OPENING = (ExecType.NEW, ExecType.PENDING_NEW)
_ENDS = (OrdStatus.FILLED, OrdStatus.CANCELED, OrdStatus.EXPIRED, OrdStatus.REJECTED)
_ROUNDING = Decimal("1e-6")


@dataclass(eq=False, slots=True)
class TrackedOrder:
    name: str
    terms: Fields = field(default_factory=dict)
    later_terms: dict[str, Fields] | None = None  # of a swap's replaces, by ClOrdID
    venue_id: str = ""
    progress: Progress = field(default_factory=Progress)
    accounted: Decimal = ZERO  # by fills, or filled before the first message
    exec_ids: set[str] = field(default_factory=set)
    is_amended: bool = False
    has_ended: bool = False
    line: int = 0  # of its latest rise

    @property
    def unaccounted(self) -> Decimal:
        short = self.progress.cumulative - self.accounted
        return short if short > _ROUNDING else ZERO


class OrderTracker:
    def __init__(
        self, booked: Callable[[str, Fields], Progress] = lambda session, report: Progress()
    ) -> None:
        """`booked` gives what is booked of an order that began before the first message."""
        self._booked = booked
        self._orders: dict[tuple[str, str, str], TrackedOrder] = {}  # by session, tag and id
        self._short: dict[TrackedOrder, None] = {}
        self._quotes: dict[str, Quotes] = defaultdict(Quotes)  # by session
        # The first order that was filled before its first message, with no fill to show for it.
        self.filled_earlier: TrackedOrder | None = None

    def unaccounted(self) -> Iterator[TrackedOrder]:
        """The orders whose cumulative quantity has risen by more than their fills."""
        return iter(self._short)

    def take(
        self, message: Message, session: str, dialect: Dialect, line: int = 0, terms: Fields | None = None
    ) -> list[dict[str, str]]:
        """Returns as `trade_fields.trades_in` does. `terms` are the order's, if the caller knows them."""
        if message.msg_type not in (MsgType.EXECUTION_REPORT, MsgType.TRADE_CAPTURE_REPORT):
            self._take_request(message, session)
            return []
        if swap_fields.is_told_twice(message.fields, dialect.conventions):
            return []
        order = self._find(message, session) or self._begin(message, session, dialect, line)
        if order.later_terms and message.get(Tag.EXEC_TYPE) in (ExecType.REPLACED, ExecType.TRADE):
            terms = terms or order.later_terms.get(message.get(Tag.CL_ORD_ID))
        order.terms = terms or order.terms
        order.venue_id = execution_reports.venue_order_id(message.fields) or order.venue_id
        self._keep(order, session, Tag.ORDER_ID, order.venue_id)
        found = trade_fields.trades_in(
            message, OrderSoFar(order.terms, order.venue_id, order.progress), dialect
        )
        new = [overlay for overlay in found if self._count(order, message.fields | overlay)]
        if message.msg_type == MsgType.EXECUTION_REPORT and (new or not found):
            self._advance(order, message, line)
        if order.unaccounted:
            self._short[order] = None
        else:
            self._short.pop(order, None)
        return [overlay for overlay in found if overlay in new or not trade_fields.is_estimate(overlay)]

    def _take_request(self, message: Message, session: str) -> None:
        order_id, replaced = (
            message.get(Tag.CL_ORD_ID),
            (session, Tag.CL_ORD_ID, message.get(Tag.ORIG_CL_ORD_ID)),
        )
        fields = swap_fields.with_legs(message)
        if message.msg_type in (MsgType.QUOTE_REQUEST, MsgType.QUOTE):
            self._quotes[session].note(message)
        elif message.msg_type in NEW_ORDERS and not message.is_replay:
            with suppress(Refused):
                fields = self._quotes[session].completed(fields) if Tag.QUOTE_ID in fields else fields
            self._keep(
                TrackedOrder(order_id, trade_fields.order_terms(fields)), session, Tag.CL_ORD_ID, order_id
            )
        elif message.msg_type in REPLACES and (order := self._orders.get(replaced)):
            self._keep(order, session, Tag.CL_ORD_ID, order_id)
            if swap_fields.states_far_leg(order.terms):
                with suppress(Refused):
                    terms = trade_fields.order_terms(swap_fields.completed(fields, order.terms))
                    order.later_terms = (order.later_terms or {}) | {order_id: terms}

    def _find(self, message: Message, session: str) -> TrackedOrder | None:
        venue_id, earlier_id = (
            execution_reports.venue_order_id(message.fields),
            message.get(Tag.ORIG_CL_ORD_ID),
        )
        by_venue = self._orders.get((session, Tag.ORDER_ID, venue_id))
        by_trader = self._orders.get((session, Tag.CL_ORD_ID, earlier_id or message.get(Tag.CL_ORD_ID)))
        is_old = message.is_replay or execution_reports.kind_of(message.fields) in AMENDMENTS
        # Either side may have used its id before, for an order that has ended.
        if by_trader and not by_trader.venue_id and not (is_old and by_venue):
            return by_trader
        if by_venue:
            is_anew = by_venue.has_ended and not is_old and message.get(Tag.EXEC_TYPE) in _OPENING
            return None if is_anew else by_venue
        return by_trader if earlier_id or not venue_id else None

    def _begin(self, message: Message, session: str, dialect: Dialect, line: int) -> TrackedOrder:
        """For an order that is first met in a report."""
        fields, venue_id = message.fields, execution_reports.venue_order_id(message.fields)
        order = TrackedOrder(execution_reports.order_id(fields) or venue_id, line=line)
        self._keep(order, session, Tag.CL_ORD_ID, execution_reports.order_id(fields) or "")
        total = number(fields, Tag.CUM_QTY) or ZERO
        if dialect.fills_from == "cumulative":
            order.progress = self._booked(session, fields) if total else Progress()
        elif total:
            found = trade_fields.trades_in(message, None, dialect)
            is_fill = found and execution_reports.kind_of(fields) not in AMENDMENTS
            earlier = total - sum(number(fields | one, Tag.LAST_QTY) or ZERO for one in found if is_fill)
            order.progress = Progress(earlier, None) if earlier > 0 else Progress()
            self.filled_earlier = self.filled_earlier or (None if found else order)
        order.accounted = order.progress.cumulative
        return order

    def _count(self, order: TrackedOrder, trade: Fields) -> bool:
        """Whether the trade is new to its order."""
        tags = (
            (Tag.EXEC_ID, Tag.TRADE_REPORT_ID, Tag.TRADE_DATE)
            if trade.get(Tag.EXEC_ID)
            else (Tag.CUM_QTY, Tag.TRADE_ID, Tag.TRADE_REPORT_ID)
        )
        if (name := "|".join(trade.get(tag, "") for tag in (*tags, Tag.TRANSACT_TIME))) in order.exec_ids:
            return False
        order.exec_ids.add(name)
        if execution_reports.kind_of(trade) == "fill":
            # A report by legs may have no 32.
            rise = max(ZERO, (number(trade, Tag.CUM_QTY) or ZERO) - order.accounted)
            order.accounted += number(trade, Tag.LAST_QTY) or (rise if swap_fields.has_legs(trade) else ZERO)
        return True

    def _advance(self, order: TrackedOrder, message: Message, line: int) -> None:
        total, before = number(message.fields, Tag.CUM_QTY), order.progress.cumulative
        order.has_ended = message.get(Tag.ORD_STATUS) in _ENDS
        if execution_reports.kind_of(message.fields) in AMENDMENTS:
            order.is_amended = True
            if total is not None:
                order.accounted += total - before
                order.progress = trade_fields.progress_after(message.fields, order.progress, total)
        elif total and total > before and not (order.is_amended and message.is_replay):
            order.progress, order.line = (
                trade_fields.progress_after(message.fields, order.progress, total),
                line,
            )

    def _keep(self, order: TrackedOrder, session: str, tag: str, name: str) -> None:
        if name:
            self._orders.pop((session, tag, name), None)
            self._orders[session, tag, name] = order
            if len(self._orders) > _IDS_KEPT:
                self._orders = dict(list(self._orders.items())[_IDS_KEPT // 10 :])


def progress_of(traded: Mapping[str, Decimal], report: Fields, dialect: Dialect) -> Progress:
    """From how much of its two currencies the booked fills of the report's order have traded."""
    with suppress(Refused):
        base, quote, lot = execution_reports.instrument(report, dialect, traded)
        lot = lot if lot != ONE else number(report, Tag.CONTRACT_MULTIPLIER) or ONE
        if execution_reports.dealt_currency(report, dialect, base, quote) == base:
            return Progress(traded[base] / lot, traded[quote] / lot)
        return Progress(traded[quote] / lot, None)
    return Progress()
