"""What fills that name an order do to it."""

from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

from common.amounts import plain
from positions.rules import life
from positions.rules.records import Order
from positions.runtime import stored
from positions.runtime.messages import AlertLine
from positions.runtime.order_records import OrderRecords


class OrderFill(NamedTuple):
    """What one event added to an order's fills; a bust makes it negative."""

    user_id: int
    order_id: str
    buy_ccy: str
    sell_ccy: str
    bought: Decimal
    sold: Decimal
    seq: int


def holder_for(ledger: OrderRecords, fill: OrderFill) -> Order | None:
    """None if no accepted order of that id trades these currencies this way round."""
    named = ledger.get(fill.user_id, fill.order_id)
    if named is None or named.status == "refused" or (named.buy_ccy, named.sell_ccy) != fill[2:4]:
        return None
    return ledger.holder_of(named)


def count_fills(ledger: OrderRecords, fills: Iterable[OrderFill]) -> tuple[list[str], list[OrderFill]]:
    """Returns the alert lines for overfills, and the fills that match no order."""
    alerts, unmatched = [], []
    for fill in fills:
        holder = holder_for(ledger, fill)
        if holder is None:
            unmatched.append(fill)
            continue
        quantity = fill.bought if holder.side == "buy" else fill.sold
        changed = life.after_fill(holder, quantity, fill.seq, ledger.finder(fill.user_id))
        ledger.put(changed)
        filled, ordered = changed[0].filled, life.largest_quantity(holder)
        if quantity > 0 and filled > ordered:
            amounts = f"{plain(filled)} of {plain(ordered)} {holder.currency}"
            detail = f"order {holder.order_id} is overfilled: {amounts}"
            alerts.append(alert_line(AlertLine("OVERFILL", holder.user, holder.order_id, detail=detail)))
    return alerts, unmatched


def alert_line(alert: AlertLine) -> str:
    return f"A{stored.text(alert)}"
