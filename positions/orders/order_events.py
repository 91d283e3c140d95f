"""What venues say about orders. Only their word frees a reservation."""

from collections.abc import Sequence
from decimal import Decimal

from common.errors import Refused
from positions.rules.orders import order_lifecycle
from positions.rules.orders.order_legs import User
from positions.rules.orders.order_messages import EventOutcome, OrderEvent
from positions.rules.orders.records import Order
from positions.runtime import functions, tree_cache
from positions.runtime.formats.messages import Change
from positions.runtime.moves import Moves
from positions.runtime.order_records import OrderRecords
from positions.runtime.tree_cache import CachedTree, KeyOrCaller

EVENTS_PER_CALL = 15


def report(events: Sequence[OrderEvent], who: KeyOrCaller) -> list[EventOutcome]:
    """Apply the reports in order. If it fails midway, the whole list is safe to send again."""
    outcomes: dict[int, EventOutcome] = {}

    def report_the_rest() -> None:
        trees: dict[CachedTree, list[tuple[int, User]]] = {}
        for index, event in enumerate(events):
            if index not in outcomes:
                tree, user = locate_user(event.user, who, f"[{index}]." if len(events) > 1 else "")
                trees.setdefault(tree, []).append((index, user))
        for tree, turns in trees.items():
            for start in range(0, len(turns), EVENTS_PER_CALL):
                outcomes.update(_apply(tree, turns[start : start + EVENTS_PER_CALL], events))

    tree_cache.retrying(report_the_rest)
    return [outcomes[index] for index in range(len(events))]


def locate_user(name: str, who: KeyOrCaller, place: str = "") -> tuple[CachedTree, User]:
    tree, user = tree_cache.locate(name, who)
    if user is None or not user.expiry:
        raise Refused(f"there is no user named {name!r}", f"{place}user")
    return tree, user


def write(tree: CachedTree, found: OrderRecords, users: Sequence[User]) -> None:
    moves = found.add_to(Moves(has_steps=tree.market.all_dates), {user.id: user.path for user in users})
    tree.saw(
        functions.change(tree.id, Change(cached=tree.cached, orders=found.writes(), moves=moves.whole()))
    )


def _apply(
    tree: CachedTree, turns: list[tuple[int, User]], events: Sequence[OrderEvent]
) -> dict[int, EventOutcome]:
    found = OrderRecords(tree.id).load((user.id, events[index].order_id) for index, user in turns)
    outcomes = {index: _apply_one(events[index], user, found) for index, user in turns}
    write(tree, found, [user for _, user in turns])
    return outcomes


def _apply_one(event: OrderEvent, user: User, found: OrderRecords) -> EventOutcome:
    named, find = found.get(user.id, event.order_id), found.finder(user.id)
    if named is None:
        return EventOutcome(event.order_id, "unknown")
    current, filled = found.current_of(named), None if event.filled is None else Decimal(event.filled)
    changed = order_lifecycle.after_report(named, current, event.event, filled, find)
    is_news = any(_state(order) != _state(find(order.order_id)) for order in changed)
    found.put(changed)
    return EventOutcome(event.order_id, "applied" if is_news else "unchanged")


def _state(order: Order) -> object:
    return order.status, order.pending, order.unbooked
