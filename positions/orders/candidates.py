"""Turns priced orders into what lua/check.lua decides."""

from decimal import Decimal

from common.amounts import ZERO
from positions.rules.orders import order_lifecycle, records
from positions.rules.orders.order_legs import User
from positions.rules.orders.reasons import Reason
from positions.rules.orders.records import Order
from positions.runtime import layout
from positions.runtime.messages import Candidate, Replace, to_limbs
from positions.runtime.order_records import OrderRecords


def for_order(order: Order, user: User, faults: list[Reason]) -> Candidate:
    if faults:
        return _candidate(order, user, ZERO, ZERO, faults)
    return _candidate(order, user, order.buy_amt, order.sell_amt, None)


def for_replace(
    order: Order, user: User, faults: list[Reason], found: OrderRecords
) -> tuple[Candidate, list[Order]]:
    """Also returns the records as they will be if it is accepted."""
    assert order.replaces is not None
    old = found.get(user.id, order.replaces)
    if old is None or not order_lifecycle.may_replace(old, order.sender):
        fault = Reason("UNKNOWN_ORDER", user.name, subject=order.replaces, detail="no such order is live")
        return for_order(order, user, [*faults, fault]), []
    current = found.current_of(old)
    if faults := faults + order_lifecycle.replace_faults(current, order):
        return for_order(order, user, faults), []
    waiting, after = order_lifecycle.with_replace(
        current if current.is_live else records.as_live(current), order
    )
    buying, selling = (
        new - now
        for new, now in zip(order_lifecycle.reserved(after), order_lifecycle.reserved(current), strict=True)
    )
    candidate = _candidate(waiting, user, buying, selling, None)
    if order.price == current.price and not (buying or selling):
        candidate.price = None  # It can always be made smaller, wherever the market has gone since.
    candidate.replace = Replace(
        layout.order_field(user.id, current.order_id),
        found.text(current),
        records.encode(after),
        bool(buying or selling),
        *to_limbs(order.buy_amt),
        *to_limbs(order.sell_amt),
    )
    return candidate, [waiting, after]


def _candidate(
    order: Order, user: User, buying: Decimal, selling: Decimal, faults: list[Reason] | None
) -> Candidate:
    buy_hi, buy_lo = to_limbs(buying)
    sell_hi, sell_lo = to_limbs(selling)
    buys_base = order.symbol.partition("/")[0] == order.buy_ccy
    return Candidate(
        layout.order_field(user.id, order.order_id), records.encode(order), user.path_text, order.settle_date,
        order.buy_ccy, buy_hi, buy_lo, order.sell_ccy, sell_hi, sell_lo,
        order.price, buys_base, faults,
    )  # fmt: skip
