"""What a gateway's list of its live orders does to their records."""

from collections.abc import Callable, Container, Iterator
from decimal import Decimal
from typing import NamedTuple

from msgspec.structs import replace

from common.amounts import EXACT, ZERO
from positions.rules.orders import order_lifecycle
from positions.rules.orders.order_lifecycle import Find, VenueEvent
from positions.rules.orders.records import Order


class RecordedOrder(NamedTuple):
    """What is on record of a listed order."""

    named: Order | None
    current: Order | None  # of its id
    replaced: Order | None  # the current record of the order that it replaces


class Filled(NamedTuple):
    """The fills that name an order's id. Only a swap has legs that are reported alone."""

    whole: Decimal = ZERO
    near_alone: Decimal = ZERO
    far_alone: Decimal = ZERO


def after_listing(
    order: Order,
    known: RecordedOrder,
    filled_under: Callable[[str | None], Filled],
    seq: int,
    find: Find,
    is_due: bool,
) -> tuple[list[Order], bool]:
    """The records that change, and whether it is newly reserved.

    `filled_under` gives the recent fills that name an id. They count unless its record has them already.
    The order's own `filled` is what the gateway states.
    """
    named, current, replaced = known
    stated, order = order.filled, replace(order, filled=ZERO)
    if named and current and (named.is_live or (named.status == "replaced" and current.is_live)):
        # Whoever lists an order answers for it, or the key that first sent it could end it.
        return order_lifecycle.with_sender(current, order.sender, find), False
    if named and not is_due:
        return [], False
    unseen = Filled() if named and named.status != "refused" else filled_under(order.order_id)
    if named:
        # Under the date of its first decision, so that Postgres' row of it goes on.
        order = replace(order, business_date=named.business_date, announcements=named.announcements)
    if replaced and replaced.status == "live" and not order_lifecycle.replace_faults(replaced, order):
        waiting, holding = order_lifecycle.with_replace(replace(replaced, sender=order.sender), order)
        found = {waiting.order_id: waiting}
        return [
            *order_lifecycle.with_sender(replaced, order.sender, find),
            waiting,
            *_after_fills(holding, unseen, seq, lambda name: found.get(name) or find(name)),
        ], True
    if named and current and named.status != "refused":
        earlier = current if named.content == order.content else None
    else:
        earlier = replaced if replaced and replaced.status not in ("live", "refused") else None
        if order.replaces and not replaced:
            # Its earlier ids are lost, so only the gateway can tell which fills were under them.
            whole, near, far = map(EXACT.add, unseen, filled_under(order.replaces))
            unseen = Filled(max(whole, stated - near), near, far)
    if earlier:
        order = replace(order, **{name: getattr(earlier, name) for name in order_lifecycle.FILLED})
        order = order_lifecycle.with_fixings(order, earlier)
        if earlier.has_own_date and not order.has_own_date:
            order = replace(order, inherits_date=True, settle_date=earlier.settle_date)
    if named and named.unbooked:
        order = replace(order, venue_filled=named.venue_filled, unbooked=named.unbooked)
    return _after_fills(order, unseen, seq, find), True


def _after_fills(order: Order, fills: Filled, seq: int, find: Find) -> list[Order]:
    changed = order_lifecycle.after_fill(order, fills.whole, seq, find)
    if order.far:
        changed[:1] = order_lifecycle.after_legs(changed[0], fills.near_alone, fills.far_alone, seq, find)
    return changed


def lost_answers(current: Order, listed: Container[str]) -> Iterator[tuple[str, VenueEvent]]:
    """The venue's answers to an order's replaces, as far as a list shows that they must have come."""
    waiting = [version.order_id for version in current.pending]
    if current.order_id not in listed:
        confirmed = next((name for name in waiting if name in listed), None)
        if confirmed is None:
            return
        yield confirmed, "replaced"
    yield from ((name, "replace_rejected") for name in waiting if name not in listed)
