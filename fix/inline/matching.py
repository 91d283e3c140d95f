"""Which order a report is of, and whether a newer report has overtaken it.

Either side may have used its id before, so no one id is enough.
"""

import zlib
from contextlib import suppress
from decimal import Decimal

from common.errors import Refused
from fix import execution_reports
from fix.dialects.trade_fields import AMENDMENTS
from fix.execution_reports import number
from fix.inline.live_orders import LiveOrder, LiveOrders
from fix.protocol.messages import Message
from fix.protocol.tags import Tag
from fix.protocol.values import Boolean, ExecType, OrdStatus
from fix.timestamps import trade_date_at

_SUBSTANCE = (Tag.EXEC_ID, Tag.EXEC_TYPE, Tag.ORD_STATUS, Tag.CUM_QTY, Tag.LEAVES_QTY, Tag.TRANSACT_TIME)
# These say how an order stands now, though their TransactTime may be an old one.
_OF_NOW = (ExecType.RESTATED, ExecType.ORDER_STATUS)
_ENDED = (OrdStatus.FILLED, OrdStatus.DONE_FOR_DAY, OrdStatus.CANCELED, OrdStatus.REJECTED, OrdStatus.EXPIRED)
_OPENING = (ExecType.NEW, ExecType.PENDING_NEW)


def position_of(message: Message, orders: LiveOrders) -> int:
    return orders.state.number_base + message.number


def order_of(message: Message, orders: LiveOrders, position: int) -> LiveOrder | None:
    """It may have ended. OrigClOrdID comes first: a cancel's own id may be any, even another live order's."""
    venue_id = execution_reports.venue_order_id(message.fields)
    ids = [order_id for order_id in (message.get(Tag.ORIG_CL_ORD_ID), message.get(Tag.CL_ORD_ID)) if order_id]
    live, ended = orders.find_by_venue_id(venue_id), orders.ended_by_venue_id.get(venue_id)
    # An order that both sides' ids name. One that the venue has not named yet may have taken them over.
    by_both = next(
        (one for one in (live, ended) if one and position > one.sent_after and any(map(one.has_had, ids))),
        None,
    )
    for order_id in ids:
        order = orders.find(order_id)
        if (
            order
            and position > order.sent_after
            and (order is by_both or _may_be_of(order, message, venue_id, by_both))
        ):
            return order
        order = None if by_both else orders.ended.get(order_id)
        if order and position > order.sent_after and not (venue_id and order.venue_id) and not live:
            return order
    if by_both or (live and position > live.sent_after):
        return by_both or live
    return (
        ended
        if ended and position > ended.sent_after and not (ids and message.get(Tag.EXEC_TYPE) in _OPENING)
        else None
    )


def digest(message: Message) -> int:
    return zlib.crc32("|".join(map(message.get, _SUBSTANCE)).encode("latin-1", "replace"))


def is_overtaken(message: Message, order: LiveOrder, position: int) -> bool:
    """By its number, or, if it is sent again under a new one, by what it says."""
    if position <= order.position:
        return True
    if not message.is_replay or message.get(Tag.EXEC_TYPE) == ExecType.ORDER_STATUS:
        return False
    return digest(message) in order.digests or (_is_before(message, order) and not _is_amendment(message))


def is_late(message: Message, order: LiveOrder, total: Decimal) -> bool:
    """For a report that calls an ended order live: whether the venue only sent it out of turn."""
    exec_type = message.get(Tag.EXEC_TYPE)
    if _is_amendment(message) or exec_type in _OF_NOW or not order.position:
        return False
    if _is_before(message, order):
        return True
    if order.time and message.get(Tag.TRANSACT_TIME) > order.time:
        return False
    return total < order.cumulative or (total == order.cumulative and exec_type != ExecType.REPLACED)


def _may_be_of(order: LiveOrder, message: Message, venue_id: str, by_both: LiveOrder | None) -> bool:
    """For a live order that has the report's ClOrdID, but not its OrderID."""
    if not order.versions[0].is_named:
        if by_both:
            return _is_first_answer(message, order, by_both)
        # A bust is timed when it is sent, so only its terms may show that it is of an older order.
        if _is_amendment(message) and not _is_as_asked(message, order):
            return False
        return not ((message.is_replay or _is_amendment(message)) and _is_of_earlier_day(message, order))
    if not (venue_id and order.venue_id):
        return by_both is None
    # Some venues give an order a new OrderID with each request, or once they have accepted it.
    is_answer = message.get(Tag.ORIG_CL_ORD_ID) or message.get(Tag.EXEC_TYPE) == ExecType.REPLACED
    return by_both is None and bool(
        is_answer or message.get(Tag.CL_ORD_ID) != order.order_id or order.status == OrdStatus.PENDING_NEW
    )


def _is_first_answer(message: Message, order: LiveOrder, earlier: LiveOrder) -> bool:
    """Both sides may have started their ids again, so that an earlier order has had both of a new one's."""
    fields, exec_type = message.fields, message.get(Tag.EXEC_TYPE)
    if (
        message.get(Tag.POSS_RESEND) == Boolean.YES
        or exec_type == ExecType.RESTATED
        or _is_amendment(message)
    ):
        return False
    if message.get(Tag.ORIG_CL_ORD_ID) not in ("", order.order_id) or earlier.status not in _ENDED:
        return False
    is_as_it_ended = message.get(Tag.ORD_STATUS) == earlier.status and (
        exec_type == ExecType.ORDER_STATUS
        or (earlier.status != OrdStatus.FILLED and number(fields, Tag.LAST_QTY))
    )
    return (
        _is_as_asked(message, order)
        and not is_as_it_ended
        and (number(fields, Tag.CUM_QTY) or 0) <= (number(fields, Tag.LAST_QTY) or 0)
    )


def _is_as_asked(message: Message, order: LiveOrder) -> bool:
    has_its_size = number(message.fields, Tag.ORDER_QTY) in (None, number(order.echo, Tag.ORDER_QTY))
    return has_its_size and message.get(Tag.SIDE) in ("", order.echo.get(Tag.SIDE))


def _is_amendment(message: Message) -> bool:
    return execution_reports.kind_of(message.fields) in AMENDMENTS


def _is_before(message: Message, order: LiveOrder) -> bool:
    # A venue writes all its times alike, but for how many decimals they have.
    time = message.get(Tag.TRANSACT_TIME)
    return bool(time) and time < order.time[: len(time)]


def _is_of_earlier_day(message: Message, order: LiveOrder) -> bool:
    with suppress(Refused):
        return order.day is not None and trade_date_at(message.get(Tag.TRANSACT_TIME)) < order.day
    return False
