"""After a roll, live orders count on the dates on which they would settle now."""

from contextlib import suppress

from msgspec.structs import replace

from positions.rules.orders import order_lifecycle, records
from positions.rules.orders.records import Order
from positions.runtime import functions, heads, tree_cache
from positions.runtime.formats.messages import Change
from positions.runtime.moves import Moves
from positions.runtime.order_records import Key, OrderRecords
from positions.runtime.tree_cache import CachedTree

_ORDERS_PER_CALL = 100
_USERS_PER_CALL = 12
_ATTEMPTS = 20


def move_to_due_dates(tree_id: int) -> None:
    """Safe at any time and beside itself. Until it is done, no limit that reads dates is checked."""
    tree = tree_cache.reload(tree_id)
    live = (
        records.decode(text.decode())[0]
        for text in heads.scan_hash(tree_id, tree.cached.generation, "live").values()
    )
    some: list[Key] = []
    for key in sorted((order.user_id, order.order_id) for order in live if _as_due(order, tree) != order):
        if len(some) == _ORDERS_PER_CALL or len({user for user, _ in some}) == _USERS_PER_CALL:
            _move(tree, some)
            some = []
        some.append(key)
    _move(tree, some, head={"orders_dated": "1"})


def _as_due(order: Order, tree: CachedTree) -> Order:
    pair, settles = tree.market.pair(order.symbol), order.settle_date
    if order.status == "live" and pair:
        settles = order_lifecycle.due_date(order, tree.market.today, pair.spot)
    # The records of earlier releases do not say so.
    return replace(order, settle_date=settles, is_evergreen=tree.pool(order.user).expiry == "evergreen")


def _move(tree: CachedTree, keys: list[Key], head: dict[str, str] | None = None) -> None:
    # Another roll or holiday would make these dates wrong, and gives the settings a new id.
    unchanged = {"settings_id": tree.cached.settings_id}
    for _ in range(_ATTEMPTS):
        with suppress(functions.Stale):
            found = OrderRecords(tree.id).load(keys)
            orders = [order for key in keys if (order := found.get(*key))]
            found.put(_as_due(order, tree) for order in orders)
            moves = found.add_to(Moves(), {order.user_id: tree.pool(order.user).path for order in orders})
            functions.change(
                tree.id,
                Change(head_was=unchanged, head=head or {}, orders=found.writes(), moves=moves.whole()),
            )
            return
    raise functions.Stale(tree.id)
