"""After a roll, live orders count on the dates on which they would settle now."""

from contextlib import suppress
from datetime import date

from msgspec.structs import replace

from positions.rules.orders import order_lifecycle, records
from positions.rules.orders.records import Order
from positions.runtime import functions, heads, tree_cache
from positions.runtime.messages import Change
from positions.runtime.moves import Moves
from positions.runtime.order_records import Key, OrderRecords
from positions.runtime.tree_cache import CachedTree

_ORDERS_PER_CALL = 100
_USERS_PER_CALL = 12
_ATTEMPTS = 20


def move_to_due_dates(tree_id: int) -> None:
    """Safe at any time and beside itself. Until it is done, no limit on a date's settlement is checked."""
    tree = tree_cache.reload(tree_id)
    live = (
        records.decode(text.decode())[0]
        for text in heads.scan_hash(tree_id, tree.cached.generation, "live").values()
    )
    some: list[Key] = []
    for key in sorted(
        (order.user_id, order.order_id) for order in live if _due(order, tree) != order.settle_date
    ):
        if len(some) == _ORDERS_PER_CALL or len({user for user, _ in some}) == _USERS_PER_CALL:
            _move(tree, some)
            some = []
        some.append(key)
    _move(tree, some, head={"orders_dated": "1"})


def _due(order: Order, tree: CachedTree) -> date:
    pair = tree.market.pair(order.symbol)
    if order.status != "live" or pair is None:
        return order.settle_date
    return order_lifecycle.due_date(order, tree.market.today, pair.spot)


def _move(tree: CachedTree, keys: list[Key], head: dict[str, str] | None = None) -> None:
    # Another roll or holiday would make these dates wrong, and gives the settings a new id.
    unchanged = {"settings_id": tree.cached.settings_id}
    for _ in range(_ATTEMPTS):
        with suppress(functions.Stale):
            found = OrderRecords(tree.id).load(keys)
            orders = [order for key in keys if (order := found.get(*key))]
            found.put(replace(order, settle_date=_due(order, tree)) for order in orders)
            moves = found.add_to(Moves(), {order.user_id: tree.pool(order.user).path for order in orders})
            functions.change(
                tree.id,
                Change(head_was=unchanged, head=head or {}, orders=found.writes(), moves=moves.whole()),
            )
            return
    raise functions.Stale(tree.id)
