"""Fills that a venue has announced, and that a risk manager has decided will not be booked."""

from msgspec.structs import replace

from common.amounts import ZERO
from positions.orders import order_events
from positions.runtime import tree_cache
from positions.runtime.order_records import OrderRecords
from positions.runtime.tree_cache import KeyOrCaller


def write_off(user: str, order_id: str, who: KeyOrCaller) -> bool:
    """Free what an order that has ended still reserves. False while it is live. Safe to repeat."""

    def attempt() -> bool:
        tree, owner = order_events.locate_user(user, who)
        found = OrderRecords(tree.id).load([(owner.id, order_id)])
        named = found.get(owner.id, order_id)
        order = named and found.current_of(named)
        if order and order.status != "live" and order.unbooked:
            found.put([replace(order, unbooked=ZERO)])
            order_events.write(tree, found, [owner])
        return not (order and order.status == "live")

    return tree_cache.retrying(attempt)
