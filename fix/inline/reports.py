"""What a venue's answers do to the list of live orders. Fills come from ExecType, and ends from OrdStatus."""

from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal

from common.amounts import DECIMALS, EXACT, MAX_AMOUNT, ZERO, parse_amount, parse_number, rounded
from common.errors import Refused
from fix import execution_reports
from fix.execution_reports import Dialect
from fix.inline.live_orders import (
    EndedOrder,
    Event,
    LiveOrder,
    LiveOrders,
    PendingEvent,
    as_ended,
)
from fix.protocol.messages import Message
from fix.protocol.tags import Tag
from fix.protocol.values import (
    Boolean,
    CxlRejReason,
    CxlRejResponseTo,
    ExecTransType,
    ExecType,
    MsgType,
    OrdRejReason,
    OrdStatus,
)

_ENDS: dict[str, Event] = {
    OrdStatus.CANCELED: "canceled",
    OrdStatus.EXPIRED: "expired",
    OrdStatus.REJECTED: "rejected",
    OrdStatus.DONE_FOR_DAY: "expired",
    OrdStatus.FILLED: "canceled",
}
_PENDING = frozenset({OrdStatus.PENDING_CANCEL, OrdStatus.PENDING_NEW, OrdStatus.PENDING_REPLACE})
_NO_ID = ("", "NONE", "0")


def is_trade(message: Message) -> bool:
    # Without an ExecID, a second report of a trade would be taken for another.
    if (
        message.msg_type == MsgType.TRADE_CAPTURE_REPORT
        and message.get(Tag.PREVIOUSLY_REPORTED) == Boolean.YES
        and not message.get(Tag.EXEC_ID)
    ):
        return False
    return execution_reports.is_trade(message.fields)


def order_of(message: Message, orders: LiveOrders) -> LiveOrder | EndedOrder | None:
    """OrigClOrdID comes first: a cancel's own id may be any, even that of another live order."""
    for order_id in (message.get(Tag.ORIG_CL_ORD_ID), message.get(Tag.CL_ORD_ID)):
        if (order := orders.find(order_id)) is not None:
            return order
        if order_id in orders.ended and orders.ended[order_id].status != OrdStatus.REJECTED:
            return orders.ended[order_id]
    return orders.find_by_venue_id(message.get(Tag.ORDER_ID))


def traded_under(message: Message, orders: LiveOrders) -> EndedOrder | None:
    """What a fill may leave unsaid of its order."""
    order = order_of(message, orders)
    return as_ended(order, order.status) if isinstance(order, LiveOrder) else order


def take_execution(
    message: Message, orders: LiveOrders, dialect: Dialect, decimals: Mapping[str, int], *, has_gap: bool
) -> None:
    order = order_of(message, orders)
    if not isinstance(order, LiveOrder):
        if order is None and orders.state.is_doubtful:
            _pass_on(message, orders, dialect, decimals)
        return
    order_id, exec_type, status = (
        message.get(Tag.CL_ORD_ID),
        message.get(Tag.EXEC_TYPE),
        message.get(Tag.ORD_STATUS),
    )
    if status == OrdStatus.REJECTED and (
        exec_type == ExecType.ORDER_STATUS or message.get(Tag.EXEC_TRANS_TYPE) == ExecTransType.STATUS
    ):
        _take_unknown(order, orders, has_gap=has_gap)
        return
    version = order.version(order_id)
    if (
        exec_type == ExecType.REJECTED
        and message.get(Tag.ORD_REJ_REASON) == OrdRejReason.DUPLICATE_ORDER
        and version
        and version.is_named
    ):
        return
    if exec_type == ExecType.REJECTED and (version is not order.versions[0] or status != OrdStatus.REJECTED):
        # It refuses a replace, a cancel or a second order of this id. The order itself stands.
        if version and version is not order.versions[0]:
            orders.withdraw(order_id)
        elif (
            not version
            and not order_id
            and status == OrdStatus.REJECTED
            and not message.get(Tag.ORIG_CL_ORD_ID)
        ):
            orders.end(order, "rejected", status)
        return
    orders.name(order, order_id, "" if message.get(Tag.ORDER_ID) in _NO_ID else message.get(Tag.ORDER_ID))
    _count(message, order, decimals)
    if (
        version
        and version is not order.versions[0]
        and (exec_type == ExecType.REPLACED or status == OrdStatus.FILLED)
    ):
        orders.confirm(order, version)
    _take_status(message, order, orders)


def take_cancel_reject(message: Message, orders: LiveOrders, *, has_gap: bool) -> None:
    """Its OrdStatus ends nothing: some venues say 8 in every one."""
    order_id = message.get(Tag.CL_ORD_ID)
    order = orders.find(order_id) or orders.find(message.get(Tag.ORIG_CL_ORD_ID))
    if order is None:
        return
    if order_id != order.order_id and message.get(Tag.CXL_REJ_RESPONSE_TO) != CxlRejResponseTo.CANCEL:
        orders.withdraw(order_id)
    if (
        message.get(Tag.CXL_REJ_REASON) == CxlRejReason.UNKNOWN_ORDER
        and orders.find(message.get(Tag.ORIG_CL_ORD_ID)) is order
    ):
        _take_unknown(order, orders, has_gap=has_gap)


def take_reject(message: Message, orders: LiveOrders) -> None:
    """A Reject or a BusinessMessageReject."""
    if message.get(Tag.REF_MSG_TYPE) not in (
        "",
        MsgType.NEW_ORDER_SINGLE,
        MsgType.ORDER_CANCEL_REPLACE_REQUEST,
    ):
        return
    order_id = orders.unanswered(message.get_int(Tag.REF_SEQ_NUM))
    if (
        not message.get_int(Tag.REF_SEQ_NUM)
        and message.get(Tag.REF_MSG_TYPE)
        and (order := orders.find(message.get(Tag.BUSINESS_REJECT_REF_ID)))
    ):
        version = order.version(message.get(Tag.BUSINESS_REJECT_REF_ID))
        order_id = version.order_id if version and not version.is_named else ""
    orders.withdraw(order_id)


def _take_status(message: Message, order: LiveOrder, orders: LiveOrders) -> None:
    status = message.get(Tag.ORD_STATUS)
    if not status or status in _PENDING or (status == OrdStatus.DONE_FOR_DAY and order.outlasts_day):
        return
    if status not in _ENDS:
        if (
            status == OrdStatus.REPLACED
            or message.get(Tag.EXEC_TYPE) == ExecType.REPLACED
            or not message.is_replay
        ):
            order.status = (
                status
                if status != OrdStatus.REPLACED
                else OrdStatus.PARTIALLY_FILLED
                if order.filled
                else OrdStatus.NEW
            )
    elif status == OrdStatus.FILLED and len(order.versions) > 1:
        order.status = (
            OrdStatus.FILLED
        )  # The venue may yet raise it, by the replace that it has not answered.
    else:
        if status == OrdStatus.FILLED and not (message.get(Tag.CUM_QTY) or order.filled):
            order.filled = order.versions[0].quantity
        orders.end(
            order, "canceled" if message.get(Tag.EXEC_TYPE) == ExecType.CANCELED else _ENDS[status], status
        )


def _take_unknown(order: LiveOrder, orders: LiveOrders, *, has_gap: bool) -> None:
    """The venue does not know it. One sent in this connection may only have been overtaken."""
    first = order.versions[0]
    if not (first.is_named or has_gap) and first.logon_id < orders.state.logon_id:
        orders.withdraw(first.order_id)


def _count(message: Message, order: LiveOrder, decimals: Mapping[str, int]) -> None:
    """Keep up with how much is filled, so that an end never frees what is not booked yet."""
    kind, total = execution_reports.kind_of(message.fields), _number(message, Tag.CUM_QTY)
    last = (_number(message, Tag.LAST_QTY) or ZERO) if kind == "fill" else ZERO
    if total is None:
        total = order.cumulative + (ZERO if message.is_replay else last)
    if last and total == order.cumulative + last:
        order.filled += _dealt(order, last, _number(message, Tag.LAST_PX), decimals)
    elif total > order.cumulative or (kind in ("bust", "correction") and not message.is_replay):
        order.skipped_fills |= total > order.cumulative and kind != "correction"
        order.filled = _dealt(order, total, _number(message, Tag.AVG_PX), decimals)
    else:
        return
    order.cumulative, order.filled = total, min(order.filled, MAX_AMOUNT)


def _dealt(order: LiveOrder, lots: Decimal, price: Decimal | None, decimals: Mapping[str, int]) -> Decimal:
    quantity = EXACT.multiply(lots, order.lot)
    if not (order.is_cash and quantity):
        return rounded(quantity, DECIMALS)
    if not price:
        return order.versions[0].quantity
    return rounded(EXACT.multiply(quantity, price), decimals.get(order.currency, DECIMALS))


def _pass_on(message: Message, orders: LiveOrders, dialect: Dialect, decimals: Mapping[str, int]) -> None:
    """The end of an order that the list lacks, though the runtime may have it."""
    exec_type, status = message.get(Tag.EXEC_TYPE), message.get(Tag.ORD_STATUS)
    with suppress(Refused):
        if exec_type == ExecType.REPLACED:
            orders.state.pending_events.append(PendingEvent(message.get(Tag.CL_ORD_ID), "replaced"))
        if status in (OrdStatus.CANCELED, OrdStatus.EXPIRED) and not message.get(Tag.CASH_ORDER_QTY):
            lot = execution_reports.instrument(message.fields, dialect, decimals)[2]
            filled = parse_amount(
                EXACT.multiply(parse_number(message.get(Tag.CUM_QTY)), lot), allow_zero=True
            )
            orders.state.pending_events.append(
                PendingEvent(
                    message.get(Tag.ORIG_CL_ORD_ID) or message.get(Tag.CL_ORD_ID), _ENDS[status], filled
                )
            )


def _number(message: Message, tag: str) -> Decimal | None:
    if (text := message.get(tag)) == "0":
        return ZERO
    with suppress(Refused):
        if text and 0 <= (number := parse_number(text)) <= MAX_AMOUNT:
            return number
    return None
