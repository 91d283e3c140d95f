"""What venues' reports and fills do to an order. Each function returns the records that change.

An order and its replaces have several ids. The record of the `current` one has the reservation.
"""

from collections.abc import Callable
from datetime import date
from decimal import Decimal
from typing import Literal

from msgspec.structs import replace

from common.amounts import DECIMALS, EXACT, ZERO, rounded
from positions.rules.orders import session_ids
from positions.rules.orders.reasons import Reason
from positions.rules.orders.records import Order, Status

VenueEvent = Literal["canceled", "rejected", "expired", "replaced", "replace_rejected"]

# The fields of a record that say how far it is filled.
FILLED = ("filled", "near_alone", "far_alone", "paired")

MAX_PENDING_REPLACES = 16
# An id is replaced and ended once, so only a gateway that sends nonsense gets near it.
_MOST_ANNOUNCEMENTS = 32

# One user's orders by id. It knows every id that the records passed in refer to.
Find = Callable[[str], Order]


def largest_quantity(order: Order) -> Decimal:
    if not order.pending:
        return order.quantity
    return max(order.quantity, *(version.quantity for version in order.pending))


def may_replace(old: Order, sender: str) -> bool:
    """FIX lets a replace raise an order that is filled. By API, an order that has ended stays so."""
    if session_ids.is_by_fix(sender):
        return session_ids.is_own(old, sender) and (
            old.is_live or (old.status == "filled" and not old.current_id)
        )
    return old.is_live


def replace_faults(current: Order, new: Order) -> list[Reason]:
    same = (new.symbol, new.side, new.currency) == (current.symbol, current.side, current.currency)
    if not (same and _has_same_dates(current, new)):
        return [Reason("REPLACE_MISMATCH", new.user, detail="a replace changes only quantity and price")]
    if len(current.pending) >= MAX_PENDING_REPLACES:
        return [
            Reason("PENDING_REPLACES", new.user, str(MAX_PENDING_REPLACES), str(len(current.pending) + 1))
        ]
    return []


def _has_same_dates(current: Order, new: Order) -> bool:
    """A replace may leave out any but its far leg's settlement date."""
    dates = [(new.asked_settle_date, current.settle_date), (new.fixing_date, current.fixing_date)]
    if new.far and current.far:
        # A near leg for spot may have moved past the far date, which is then listed as moved too.
        has_moved = new.far.settle_date == current.far_date
        dates += [
            (new.far.settle_date, current.far_date if has_moved else current.far.settle_date),
            (new.far.fixing_date, current.far.fixing_date),
        ]
    return bool(new.far) == bool(current.far) and all(asked in (None, has) for asked, has in dates)


def with_fixings(new: Order, earlier: Order) -> Order:
    far = new.far and earlier.far and replace(new.far, fixing_date=earlier.far.fixing_date)
    return replace(new, fixing_date=earlier.fixing_date, far=far or new.far)


def with_replace(current: Order, new: Order) -> list[Order]:
    """The replace as it awaits the venue's answer, and the order that it would replace."""
    waiting = replace(
        with_fixings(new, current),
        status="pending",
        current_id=current.order_id,
        settle_date=current.settle_date,
        inherits_date=current.has_own_date,
    )
    return [waiting, replace(current, pending=(*current.pending, waiting.version))]


def after_report(
    named: Order, current: Order, event: VenueEvent, venue_filled: Decimal | None, find: Find
) -> list[Order]:
    """A report that may state the venue's cumulative quantity. Sent again, it changes nothing."""
    if venue_filled is None or current.status == "refused" or (event, venue_filled) in named.announcements:
        return after_event(named, current, event, find)
    is_last = current.is_live and (
        event in ("canceled", "expired") or (event, named) == ("rejected", current)
    )
    known = (*named.announcements[-_MOST_ANNOUNCEMENTS:], (event, venue_filled))
    found = {
        order.order_id: order for order in (named, after_cumulative(current, venue_filled, is_last=is_last))
    }
    found[named.order_id] = replace(found[named.order_id], announcements=known)
    changed = after_event(
        found[named.order_id], found[current.order_id], event, lambda name: found.get(name) or find(name)
    )
    return list((found | {order.order_id: order for order in changed}).values())


def after_event(named: Order, current: Order, event: VenueEvent, find: Find) -> list[Order]:
    """A report on an id that has ended changes nothing, so reports are safe to send again."""
    if not named.is_live:
        return []
    if event in ("replaced", "replace_rejected"):
        # On the id of a replace that is already confirmed, `replaced` is that report, sent again.
        repeated = event == "replaced" and named.status == "live" and named.replaces
        if repeated or not current.pending:
            return []
        # A venue may name the old id; it then answers the oldest replace.
        answered = named if named.status == "pending" else find(current.pending[0].order_id)
        return (_confirm if event == "replaced" else _withdraw)(current, answered, find)
    if event == "rejected" and named.status == "pending":
        return _withdraw(current, named, find)
    return end(current, event, find)


def after_cumulative(current: Order, venue_filled: Decimal, *, is_last: bool) -> Order:
    """What the venue has filled beyond the booked fills stays reserved, whatever becomes of the order.

    Only the report that ends an order cannot have been overtaken by fills.
    """
    unbooked = max(current.unbooked, venue_filled - current.filled)
    overbooked = current.filled + unbooked - venue_filled if is_last else current.overbooked
    return replace(
        current,
        venue_filled=max(current.venue_filled, venue_filled),
        unbooked=unbooked,
        overbooked=overbooked,
    )


def after_fill(current: Order, quantity: Decimal, seq: int, find: Find) -> list[Order]:
    """`quantity` is in the dealt currency. A bust makes it negative; an order that has ended stays so."""
    unbooked, overbooked = (
        current.unbooked and max(ZERO, current.unbooked - max(ZERO, quantity)),
        current.overbooked,
    )
    if quantity < 0 < overbooked:
        # The venue had counted this bust, so what it takes beyond the difference is a fill still to come.
        unbooked, overbooked = unbooked + max(ZERO, -quantity - overbooked), max(ZERO, overbooked + quantity)
    filled, seq = max(ZERO, current.filled + quantity), max(seq, current.fills_seq)
    return _ended_if_filled(
        replace(current, filled=filled, unbooked=unbooked, overbooked=overbooked, fills_seq=seq), find
    )


def after_legs(current: Order, near: Decimal, far: Decimal, seq: int, find: Find) -> list[Order]:
    """Legs of a swap that are reported alone. Each frees itself; the swap is filled as far as both are."""
    near, far = max(ZERO, current.near_alone + near), max(ZERO, current.far_alone + far)
    paired = min(near, _as_near_quantity(far, current))
    counted = replace(current, near_alone=near, far_alone=far, paired=paired)
    return after_fill(counted, paired - current.paired, seq, find)


def furthest_filled(order: Order) -> Decimal:
    """Of a swap, by whichever leg is ahead."""
    if order.far is None:
        return order.filled
    return order.filled - order.paired + max(order.near_alone, _as_near_quantity(order.far_alone, order))


def _as_near_quantity(far_quantity: Decimal, swap: Order) -> Decimal:
    assert swap.far is not None
    return rounded(EXACT.divide(EXACT.multiply(far_quantity, swap.quantity), swap.far.quantity), DECIMALS)


def with_sender(current: Order, sender: str, find: Find) -> list[Order]:
    """Its unanswered replaces too, or the one that is confirmed would take the order back."""
    found = [current, *(find(version.order_id) for version in current.pending)]
    return [replace(order, sender=sender) for order in found if order.sender != sender]


def end(current: Order, status: Status, find: Find) -> list[Order]:
    ended = [replace(current, status=status)]
    for version in current.pending:
        ended.append(replace(find(version.order_id), status=status))
    return ended


def due_date(order: Order, today: date, spot: date) -> date:
    """When it would settle if it were filled on `today`, whose spot date for its pair is `spot`."""
    return max(order.settle_date, today if order.has_own_date else spot)


def _confirm(old: Order, new: Order, find: Find) -> list[Order]:
    """The reservation passes to the new id. Replaces sent before it are overtaken."""
    place = [version.order_id for version in old.pending].index(new.order_id)
    overtaken = [old, *(find(version.order_id) for version in old.pending[:place])]
    rest = old.pending[place + 1 :]
    waiting = [replace(find(version.order_id), current_id=new.order_id) for version in rest]
    current = replace(
        new,
        status="live",
        current_id=None,
        pending=rest,
        settle_date=old.settle_date,
        is_evergreen=old.is_evergreen,
        **{name: getattr(old, name) for name in (*FILLED, "fills_seq", "venue_filled", "unbooked")},
    )
    replaced = [
        replace(order, status="replaced", current_id=new.order_id, pending=(), unbooked=ZERO)
        for order in overtaken
    ]
    return [*replaced, *waiting, *_ended_if_filled(current, find)]


def _withdraw(current: Order, refused: Order, find: Find) -> list[Order]:
    rest = tuple(version for version in current.pending if version.order_id != refused.order_id)
    return [
        replace(refused, status="replace_rejected"),
        *_ended_if_filled(replace(current, pending=rest), find),
    ]


def _ended_if_filled(current: Order, find: Find) -> list[Order]:
    if current.status == "live" and current.filled >= largest_quantity(current):
        return end(current, "filled", find)
    return [current]
