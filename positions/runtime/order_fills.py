"""What fills that name an order do to it."""

from collections import defaultdict
from collections.abc import Iterable

from common.amounts import ZERO, plain
from positions.rules.fills.fill_book import is_of_order
from positions.rules.fills.postings import OrderFill
from positions.rules.orders import order_lifecycle
from positions.rules.orders.records import Order
from positions.runtime.formats import settings_format
from positions.runtime.formats.messages import AlertLine
from positions.runtime.order_records import OrderRecords


def order_of(found: OrderRecords, fill: OrderFill) -> Order | None:
    """Its current record; None if no accepted order of that id trades these currencies this way round."""
    named = found.get(fill.user_id, fill.order_id)
    if named and is_of_order(
        named, fill.buy_ccy, fill.sell_ccy, fill.trade_date, is_whole_swap=fill.is_whole_swap
    ):
        return found.current_of(named)
    return None


def count_fills(
    found: OrderRecords, fills: Iterable[OrderFill], seq: int
) -> tuple[list[str], dict[int, list[str]]]:
    """Returns lines of alerts, and for each user the orders that new fills name and that are unknown."""
    alerts, unknown = [], defaultdict(list)
    for fill in fills:
        order = order_of(found, fill)
        if order is None:
            if fill.is_news:
                unknown[fill.user_id].append(fill.order_id)
            continue
        most_filled, ordered = ZERO, order_lifecycle.largest_quantity(order)
        is_far_leg, find = fill.buy_ccy != order.buy_ccy, found.finder(fill.user_id)
        for bought, sold in fill.steps or [(fill.bought, fill.sold)]:
            quantity = bought if order.currency == fill.buy_ccy else sold
            if order.far and not fill.is_whole_swap:
                near, far = (ZERO, quantity) if is_far_leg else (quantity, ZERO)
                changed = order_lifecycle.after_legs(order, near, far, seq, find)
            else:
                changed = order_lifecycle.after_fill(order, quantity, seq, find)
            found.put(changed)
            order = changed[0]
            most_filled = max(most_filled, order_lifecycle.furthest_filled(order) if quantity > 0 else ZERO)
        if most_filled > ordered:
            detail = f"is overfilled: {plain(most_filled)} of {plain(ordered)} {order.currency}"
            alerts.append(_about(order, "OVERFILL", detail))
        settles = order.far_date if is_far_leg else order.settle_date
        if fill.guessed_date and (order.has_own_date or is_far_leg) and fill.guessed_date < settles:
            detail = f"settles on {settles}, and a fill of it was booked for {fill.guessed_date}"
            alerts.append(_about(order, "SETTLE_DATE", f"{detail}; correct the fill"))
    return alerts, unknown


def unknown_orders_alert(user: str, example: str, count: int) -> str:
    detail = f"a fill names the unknown order {example}" + (f", and {count - 1} more do" if count > 1 else "")
    return _line(AlertLine("UNKNOWN_ORDER", user, example, detail=detail))


def _about(order: Order, code: str, what: str) -> str:
    return _line(AlertLine(code, order.user, order.order_id, detail=f"order {order.order_id} {what}"))


def _line(alert: AlertLine) -> str:
    return f"A{settings_format.text(alert)}"
