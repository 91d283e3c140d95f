"""What a risk manager's word does to an order whose venue's word will not come."""

from msgspec.structs import replace

from common.amounts import ZERO
from common.errors import Conflict
from positions.rules.orders import order_lifecycle
from positions.rules.orders.order_lifecycle import Find
from positions.rules.orders.records import Order


def after_ending(named: Order, current: Order, find: Find, *, write_off: bool) -> list[Order]:
    """The records that change, the one with the reservation first. None if there is nothing left to do.

    Fills that the venue has announced are real, so they stay reserved unless they are written off.
    """
    if current.is_live and not named.is_live:
        # Whoever names the old id has not seen the order as it is now.
        raise Conflict(f"this id has ended, and the order lives on as {current.order_id!r}", "order_id")
    kept = replace(current, unbooked=ZERO, overbooked=ZERO) if write_off else current
    if current.is_live:
        return order_lifecycle.end(kept, "canceled", find)
    return [kept] if kept.unbooked != current.unbooked else []
