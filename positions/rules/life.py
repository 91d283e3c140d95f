"""What venues' reports and fills do to an order. Each function returns the records that change."""

from collections.abc import Callable
from decimal import Decimal
from typing import Literal

from msgspec.structs import replace

from common.amounts import EXACT, ZERO, rounded
from positions.rules.records import Order, Status, Version

VenueEvent = Literal["canceled", "rejected", "expired", "replaced", "replace_rejected"]

# One user's orders by id. It knows every id that the records passed in refer to.
Find = Callable[[str], Order]


def reserved(order: Order) -> tuple[Decimal, Decimal]:
    """(buying, selling). Until the venue answers a replace, the larger version counts on each leg."""
    if order.status != "live":
        return ZERO, ZERO
    unfilled = [_unfilled(order, version) for version in (order.version, *order.pending)]
    return max(buying for buying, _ in unfilled), max(selling for _, selling in unfilled)


def largest_quantity(order: Order) -> Decimal:
    return max(version.quantity for version in (order.version, *order.pending))


def with_replace(holder: Order, new: Order) -> Order:
    return replace(holder, pending=(*holder.pending, new.version))


def after_event(named: Order, holder: Order, event: VenueEvent, find: Find) -> list[Order]:
    """A report on an id that has ended changes nothing, so reports are safe to send again."""
    if not named.is_live:
        return []
    if event in ("replaced", "replace_rejected"):
        # On the id of a replace that is already confirmed, `replaced` is that report, sent again.
        repeated = event == "replaced" and named.status == "live" and named.replaces
        if repeated or not holder.pending:
            return []
        # A venue may name the old id; it then answers the oldest replace.
        answered = named if named.status == "pending" else find(holder.pending[0].order_id)
        return (_confirm if event == "replaced" else _withdraw)(holder, answered, find)
    if event == "rejected" and named.status == "pending":
        return _withdraw(holder, named, find)
    return end(holder, event, find)


def after_fill(holder: Order, quantity: Decimal, seq: int, find: Find) -> list[Order]:
    """`quantity` is in the dealt currency. A bust makes it negative; an order that has ended stays so."""
    return _ended_if_filled(
        replace(holder, filled=max(ZERO, holder.filled + quantity), fills_seq=max(seq, holder.fills_seq)),
        find,
    )


def end(holder: Order, status: Status, find: Find) -> list[Order]:
    waiting = [replace(find(version.order_id), status=status) for version in holder.pending]
    return [replace(holder, status=status), *waiting]


def _confirm(old: Order, new: Order, find: Find) -> list[Order]:
    """The reservation passes to the new id. Replaces sent before it are overtaken."""
    place = old.pending.index(new.version)
    overtaken = [old, *(find(version.order_id) for version in old.pending[:place])]
    waiting = [replace(find(version.order_id), holder=new.order_id) for version in old.pending[place + 1 :]]
    holder = replace(
        new,
        status="live",
        holder=None,
        filled=old.filled,
        pending=old.pending[place + 1 :],
        fills_seq=old.fills_seq,
    )
    replaced = [replace(order, status="replaced", holder=new.order_id, pending=()) for order in overtaken]
    return [*replaced, *waiting, *_ended_if_filled(holder, find)]


def _withdraw(holder: Order, refused: Order, find: Find) -> list[Order]:
    rest = tuple(version for version in holder.pending if version.order_id != refused.order_id)
    return [
        replace(refused, status="replace_rejected"),
        *_ended_if_filled(replace(holder, pending=rest), find),
    ]


def _ended_if_filled(holder: Order, find: Find) -> list[Order]:
    if holder.status == "live" and holder.filled >= largest_quantity(holder):
        return end(holder, "filled", find)
    return [holder]


def _unfilled(order: Order, version: Version) -> tuple[Decimal, Decimal]:
    if not order.filled:
        return version.buy_amt, version.sell_amt
    left = max(ZERO, version.quantity - order.filled)
    whole = version.sell_amt if order.side == "buy" else version.buy_amt
    other = rounded(EXACT.divide(EXACT.multiply(whole, left), version.quantity), order.other_decimals)
    return (left, other) if order.side == "buy" else (other, left)
