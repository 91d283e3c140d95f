"""What a venue's answers do to the list of live orders.

Whatever its kind, an execution report says whether its order is live, and how much is filled and left.
The list follows the newest, and the runtime follows the list.
"""

from common.amounts import ZERO
from fix import execution_reports
from fix.dialects.trade_fields import AMENDMENTS
from fix.execution_reports import number
from fix.inline import matching, order_terms, quantities
from fix.inline.live_orders import Event, LiveOrder, LiveOrders, PendingEvent, Version
from fix.inline.order_terms import Blocked
from fix.inline.quantities import PENDING, Circumstances
from fix.products import swap_fields
from fix.protocol.messages import Fields, Message
from fix.protocol.tags import Tag
from fix.protocol.values import (
    ORDERS_AND_REPLACES,
    Boolean,
    CxlRejReason,
    CxlRejResponseTo,
    ExecTransType,
    ExecType,
    MsgType,
    OrdRejReason,
    OrdStatus,
    QuoteStatus,
)

_ENDS: dict[str, Event] = {
    OrdStatus.FILLED: "canceled",
    OrdStatus.DONE_FOR_DAY: "expired",
    OrdStatus.CANCELED: "canceled",
    OrdStatus.REJECTED: "rejected",
    OrdStatus.EXPIRED: "expired",
}
_ENDING_TYPES = {ExecType.CANCELED: OrdStatus.CANCELED, ExecType.EXPIRED: OrdStatus.EXPIRED}
_SILENT = ("", OrdStatus.CALCULATED)
_NOT_TAKEN = (
    QuoteStatus.REJECTED,
    QuoteStatus.REMOVED_FROM_MARKET,
    QuoteStatus.EXPIRED,
    QuoteStatus.NOT_FOUND,
    QuoteStatus.PASS,
    QuoteStatus.CANCELED,
)
_DIGESTS_KEPT = 16


def is_acknowledgement(message: Message) -> bool:
    """Of a new order, of which all is left. It frees nothing."""
    fields = message.fields
    return (
        message.msg_type == MsgType.EXECUTION_REPORT
        and (fields.get(Tag.EXEC_TYPE), fields.get(Tag.ORD_STATUS)) == (ExecType.NEW, OrdStatus.NEW)
        and fields.get(Tag.LEAVES_QTY) == fields.get(Tag.ORDER_QTY, "")
    )


def is_fill(message: Message) -> bool:
    """One that frees no more than it trades, unlike a bust, or a fill that also cancels the rest."""
    return (
        message.msg_type == MsgType.EXECUTION_REPORT
        and message.get(Tag.ORD_STATUS) in (OrdStatus.PARTIALLY_FILLED, OrdStatus.FILLED)
        and execution_reports.kind_of(message.fields) == "fill"
    )


def take_execution(message: Message, orders: LiveOrders, at: Circumstances) -> None:
    order = matching.order_of(message, orders, at.position)
    if order is None:
        _adopt(message, swap_fields.with_legs(message), orders, at)
    elif _is_refusal(message, order):
        _take_refusal(message, order, orders, at)
    elif matching.is_overtaken(message, order, at.position):
        _take_overtaken(message, order, orders, at)
    elif quantities.is_dealt_otherwise(message, order, at):
        # It was reserved on the wrong legs, and is taken as the venue has it.
        order.filled = ZERO
        orders.end(order, "canceled", OrdStatus.CANCELED)
        in_base = order.echo | message.fields | {Tag.CURRENCY: order.symbol.partition("/")[0]}
        _adopt(message, in_base, orders, at)
    else:
        _follow(message, order, orders, at)


def take_capture(message: Message, orders: LiveOrders, at: Circumstances) -> None:
    """It says nothing of its order's state. But after a bust, `filled` is no longer the venue's word."""
    order = matching.order_of(message, orders, at.position)
    if order and at.is_new and execution_reports.kind_of(message.fields) in AMENDMENTS:
        order.filled = ZERO
        orders.restate(order)


def take_cancel_reject(message: Message, orders: LiveOrders, at: Circumstances) -> None:
    """Its OrdStatus ends nothing: some venues say 8 in every one."""
    order_id, earlier_id = message.get(Tag.CL_ORD_ID), message.get(Tag.ORIG_CL_ORD_ID)
    order = (
        orders.find(order_id) or orders.ended.get(order_id) or matching.order_of(message, orders, at.position)
    )
    if order is None:
        return
    if message.get(Tag.CXL_REJ_RESPONSE_TO) != CxlRejResponseTo.CANCEL:
        # A venue that puts its own id in 11 names the replace in 41.
        is_venues = order_id == message.get(Tag.ORDER_ID) and not order.has_had(order_id)
        _withdraw_replace(order, order.version(earlier_id if is_venues else order_id), orders, at)
    if message.get(Tag.CXL_REJ_REASON) == CxlRejReason.UNKNOWN_ORDER and orders.find(earlier_id) is order:
        _take_unknown(order, orders, at)


def take_reject(message: Message, orders: LiveOrders, at: Circumstances) -> None:
    """A Reject or a BusinessMessageReject."""
    if message.get(Tag.REF_MSG_TYPE) not in ("", *ORDERS_AND_REPLACES):
        return
    order_id, refused = message.get(Tag.BUSINESS_REJECT_REF_ID), message.get_int(Tag.REF_SEQ_NUM)
    sent = orders.sent_under(refused)
    if sent is None and (order := orders.find(order_id)) and (version := order.version(order_id)):
        is_open = version is not order.versions[0] or order.status == OrdStatus.PENDING_NEW
        # Under another number, it refuses another message that has this id, such as a status request.
        sent = (order, version) if is_open and not refused else None
    if sent and at.position > sent[1].sent_after:
        orders.withdraw(*sent)
        if sent[0] not in orders:
            sent[0].position = max(sent[0].position, at.position)


def take_quote_status(message: Message, orders: LiveOrders, at: Circumstances) -> None:
    """It may refuse a QuoteResponse. One that names only the quote may have crossed with its taking."""
    response_id = message.get(Tag.QUOTE_RESP_ID)
    for order in orders if response_id and at.is_new and message.get(Tag.QUOTE_STATUS) in _NOT_TAKEN else ():
        first = order.versions[0]
        if (
            order.echo.get(Tag.QUOTE_RESP_ID) == response_id
            and not first.is_named
            and at.position > first.sent_after
        ):
            orders.withdraw(order, first)


def _follow(message: Message, order: LiveOrder, orders: LiveOrders, at: Circumstances) -> None:
    """For the newest report of an order, which may have ended."""
    was_live, is_first = order in orders, order.status == OrdStatus.PENDING_NEW
    is_amended = execution_reports.kind_of(message.fields) in AMENDMENTS
    cumulative, confirmed = quantities.cumulative_of(message, order), _confirmed(message, order)
    end = _end_status(message, order)
    if not (was_live or end or at.has_gap) and matching.is_late(message, order, cumulative):
        return
    before = (order.filled, order.versions[0].quantity, order.versions[0].price)
    if confirmed:
        orders.confirm(order, confirmed)
    quantities.take_lot(message, order, at)
    # Only a bust lowers it, or the order's last word. Any other lower figure came out of turn.
    if cumulative >= order.cumulative or is_amended or end or at.has_gap:
        quantities.count(message, order, cumulative, at)
    _note(message, order, at)
    if end:
        _take_end(
            message,
            order,
            orders,
            end,
            has_changed=order.filled != before[0] or is_amended or bool(confirmed),
        )
        return
    status = message.get(Tag.ORD_STATUS)
    is_left = quantities.take_total(message, order, cumulative)
    if not was_live and (status in _SILENT or not is_left):
        if order.filled != before[0] or is_amended:
            orders.restate(order)
        return
    _take_status(message, order, was_live=was_live)
    if not was_live:
        orders.add(order)
    orders.name(order, message.get(Tag.CL_ORD_ID), execution_reports.venue_order_id(message.fields))
    first, logon_id = order.versions[0], orders.state.logon_id
    # An order's first answer is not worth a call, unless it says more than was asked.
    is_as_asked = (
        is_first and first.logon_id == logon_id and before == (order.filled, first.quantity, first.price)
    )
    if not message.is_replay:
        first.logon_id = logon_id
    if not (was_live and is_as_asked):
        order.is_amended |= is_amended
        orders.restate(order)


def _take_overtaken(message: Message, order: LiveOrder, orders: LiveOrders, at: Circumstances) -> None:
    """It may still answer a replace, and its trade moves what is booked under the newest report's figures."""
    if not at.is_new:
        return
    _remember_digest(message, order)
    if confirmed := _confirmed(message, order):
        orders.confirm(order, confirmed)
    first = order.versions[0]
    if confirmed or not quantities.is_of_a_replace(
        message, order, total := quantities.total_of(message, order, quantities.cumulative_of(message, order))
    ):
        first.quantity = max(
            first.quantity, order.stated_total if confirmed else min(total, order.stated_total)
        )
    if order in orders or not order.is_adopted:
        orders.restate(order)
        orders.end_unless_replaced(order)


def _adopt(message: Message, terms: Fields, orders: LiveOrders, at: Circumstances) -> None:
    """An order that the list lacks. One that has ended is remembered, for reports that it has overtaken."""
    is_resent = not at.is_new or message.get(Tag.POSS_RESEND) == Boolean.YES
    if is_resent or message.get(Tag.EXEC_TYPE) == ExecType.REJECTED or message.get(Tag.ORD_STATUS) in _SILENT:
        return
    if orders.state.is_doubtful and message.get(Tag.EXEC_TYPE) == ExecType.REPLACED:
        orders.state.pending_events.append(
            PendingEvent(message.get(Tag.CL_ORD_ID), "replaced", is_cl_ord_id=True)
        )
    try:
        order = order_terms.reported_order(terms, at.dialect, at.decimals, orders.state.logon_id)
    except Blocked:
        return
    order.day, first = orders.state.today, order.versions[0]
    first.other_id = orders.id_beside(first.order_id, order.venue_id)
    order.is_adopted = not first.other_id
    quantities.take_lot(message, order, at)
    quantities.count(message, order, cumulative := quantities.cumulative_of(message, order), at)
    _note(message, order, at)
    end = _end_status(message, order)
    # Without 151 or 38, nothing is known to be left.
    if not end and quantities.take_total(message, order, cumulative) and order.stated_total:
        _take_status(message, order, was_live=False)
        order.is_restated = order.is_amended = True
        orders.add(order)
    elif end:
        if (
            orders.state.is_doubtful
            and order.is_adopted
            and end != OrdStatus.REJECTED
            and message.get(Tag.CUM_QTY)
        ):
            orders.end(order, _ENDS[end], end)
        else:
            orders.remove(order, end)


def _is_refusal(message: Message, order: LiveOrder) -> bool:
    """Whether it refuses not the order, but a replace, a cancel, a duplicate or a status request."""
    exec_type, status = message.get(Tag.EXEC_TYPE), message.get(Tag.ORD_STATUS)
    if ExecType.REJECTED not in (exec_type, status) or exec_type in _ENDING_TYPES:
        return False
    order_id, venue_id = message.get(Tag.CL_ORD_ID), execution_reports.venue_order_id(message.fields)
    is_answer = exec_type == ExecType.ORDER_STATUS or message.get(Tag.EXEC_TRANS_TYPE) == ExecTransType.STATUS
    is_duplicate = (
        message.get(Tag.ORD_REJ_REASON) == OrdRejReason.DUPLICATE_ORDER and order.versions[0].is_named
    )
    if status != OrdStatus.REJECTED or is_duplicate or (is_answer and not venue_id):
        return True
    if order.has_had(order_id):
        return order_id != order.order_id
    # It names the order in 41 or 37 alone. 11 is the venue's own id, or that of a request which never passed.
    if not message.get(Tag.ORIG_CL_ORD_ID):
        return bool(order_id) and order_id != venue_id
    return not (
        order.status == OrdStatus.PENDING_NEW
        and (venue_id or not order_id)
        and message.get(Tag.ORIG_CL_ORD_ID) == order.order_id
    )


def _take_refusal(message: Message, order: LiveOrder, orders: LiveOrders, at: Circumstances) -> None:
    if (
        message.get(Tag.EXEC_TYPE) == ExecType.ORDER_STATUS
        or message.get(Tag.EXEC_TRANS_TYPE) == ExecTransType.STATUS
    ):
        _take_unknown(order, orders, at)
    else:
        order_id = message.get(Tag.CL_ORD_ID)
        _withdraw_replace(
            order,
            order.version(
                order_id
                if order.has_had(order_id)
                else message.get(Tag.ORIG_CL_ORD_ID)
                if order_id == message.get(Tag.ORDER_ID)
                else ""
            ),
            orders,
            at,
        )


def _withdraw_replace(
    order: LiveOrder, version: Version | None, orders: LiveOrders, at: Circumstances
) -> None:
    if version and version is not order.versions[0] and at.position > version.sent_after:
        orders.withdraw(order, version)


def _take_unknown(order: LiveOrder, orders: LiveOrders, at: Circumstances) -> None:
    """The venue does not know it. One sent in this connection may only have been overtaken."""
    first = order.versions[0]
    if (
        order in orders
        and not (first.is_named or at.has_gap)
        and first.logon_id < orders.state.logon_id
        and at.position > first.sent_after
    ):
        orders.withdraw(order, first)


def _confirmed(message: Message, order: LiveOrder) -> Version | None:
    """The replace that the report shows to be in force."""
    if len(order.versions) == 1:
        return None
    exec_type, status = message.get(Tag.EXEC_TYPE), message.get(Tag.ORD_STATUS)
    named = order.version(message.get(Tag.CL_ORD_ID))
    if named is order.versions[0] or exec_type in PENDING:
        return None
    is_replaced = ExecType.REPLACED in (exec_type, status)
    if named and (is_replaced or status == OrdStatus.FILLED):
        return named
    if not is_replaced and (exec_type != ExecType.ORDER_STATUS or status in PENDING):
        return None
    # A venue that has only status reports, or ids of its own, shows it by the order's terms.
    quantity, price = number(message.fields, Tag.ORDER_QTY), number(message.fields, Tag.PRICE)
    shown = [
        one
        for one in order.versions
        if quantity and one.quantity == quantity * order.lot and one.price in (None, price)
    ]
    if named in shown:
        return named
    return shown[0] if shown and (shown[0] is not order.versions[0]) else None


def _end_status(message: Message, order: LiveOrder) -> str:
    """The status under which the order has ended, or nothing."""
    status = message.get(Tag.ORD_STATUS)
    if status == OrdStatus.DONE_FOR_DAY:
        return (
            "" if order.outlasts_day or message.get(Tag.TIME_IN_FORCE) in order_terms.OUTLASTING else status
        )
    if status in _ENDS:
        return status
    if number(message.fields, Tag.LEAVES_QTY) != 0:
        return ""
    # A pending status hides that an order is filled.
    filled, ordered = number(message.fields, Tag.CUM_QTY), number(message.fields, Tag.ORDER_QTY)
    is_filled = filled and not order.is_cash and filled >= (ordered or order.versions[0].quantity / order.lot)
    return _ENDING_TYPES.get(message.get(Tag.EXEC_TYPE), OrdStatus.FILLED if is_filled else "")


def _take_end(
    message: Message, order: LiveOrder, orders: LiveOrders, status: str, *, has_changed: bool
) -> None:
    was_live = order in orders
    order.status = status
    if was_live and status == OrdStatus.FILLED and not (message.get(Tag.CUM_QTY) or order.filled):
        order.filled = order.versions[0].quantity
    orders.name(order, message.get(Tag.CL_ORD_ID), execution_reports.venue_order_id(message.fields))
    order.stated_total = order.filled
    if not was_live:
        orders.remove(order, status)
        if has_changed and (not order.is_adopted or orders.state.is_doubtful):
            orders.restate(order)
    elif order.may_go_on:
        order.versions[0].quantity = max(order.versions[0].quantity, order.filled)
        orders.restate(order)
    else:
        orders.end(
            order, "canceled" if message.get(Tag.EXEC_TYPE) == ExecType.CANCELED else _ENDS[status], status
        )


def _take_status(message: Message, order: LiveOrder, *, was_live: bool) -> None:
    """The status that the trader is told if a message about the order is blocked."""
    status = message.get(Tag.ORD_STATUS)
    if order.status == OrdStatus.PENDING_NEW and OrdStatus.PENDING_NEW in (
        status,
        message.get(Tag.EXEC_TYPE),
    ):
        return
    if status not in (*PENDING, *_SILENT, OrdStatus.REPLACED, OrdStatus.DONE_FOR_DAY):
        order.status = status
    elif not was_live or order.status != OrdStatus.FILLED or order.stated_total > order.filled:
        order.status = OrdStatus.PARTIALLY_FILLED if order.filled else OrdStatus.NEW


def _note(message: Message, order: LiveOrder, at: Circumstances) -> None:
    order.position, order.time = at.position, max(order.time, message.get(Tag.TRANSACT_TIME)[:40])
    _remember_digest(message, order)


def _remember_digest(message: Message, order: LiveOrder) -> None:
    order.digests = [*order.digests[1 - _DIGESTS_KEPT :], matching.digest(message)]
