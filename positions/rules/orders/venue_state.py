"""What the venue's newest word on a FIX order does to its records.

The FIX gateway knows which report is the newest, so its word sets an order's state, and may reopen it.
A gateway by API can only report events, and those never undo each other.
"""

from collections.abc import Iterable
from decimal import Decimal
from typing import Literal, NamedTuple, Protocol

from msgspec.structs import replace

from common.amounts import DECIMALS, EXACT, MAX_AMOUNT, ZERO, rounded
from positions.rules.orders import order_lifecycle, reservation, session_ids
from positions.rules.orders.order_legs import Market, User, price_order
from positions.rules.orders.order_lifecycle import Find, VenueEvent
from positions.rules.orders.order_messages import NewOrder
from positions.rules.orders.records import FarLeg, Order


class Records(Protocol):
    def get(self, user_id: int, order_id: str) -> Order | None: ...
    def current_of(self, order: Order) -> Order: ...
    def finder(self, user_id: int) -> Find: ...
    def put(self, orders: Iterable[Order]) -> None: ...


class Answer(NamedTuple):
    """The venue has ended an order, or answered a replace. Or its fills up to `filled` are now "booked"."""

    order_id: str
    event: VenueEvent | Literal["booked"]
    filled: Decimal | None = None
    rounding: Decimal = ZERO  # by how much `filled` may be above the sum of its fills
    is_cl_ord_id: bool = False  # the gateway does not know which id the order is on record under


class Live(NamedTuple):
    """The venue says that an order is live."""

    versions: list[NewOrder]  # the one in force, then the replaces that await an answer
    filled: Decimal
    rounding: Decimal = ZERO
    # After a bust, which may not have been counted against the order: at least this much is reserved.
    left: Decimal = ZERO
    is_cl_ord_id: bool = False
    is_booked: bool = True  # every fill that has passed
    skipped_fills: bool = False  # `filled` may have fills that have not passed


class Followed(NamedTuple):
    order_id: str  # empty if the order is another sender's
    reserves_more: bool = False
    is_uncounted: bool = False  # its record is new, and reserves its fills too until they are known as booked


class SessionRecords:
    """The records of one session's orders. Those of other senders are never touched."""

    def __init__(self, found: Records, user: User, market: Market, sender: str) -> None:
        self._found, self._user, self._market, self._sender = found, user, market, sender
        self._find = found.finder(user.id)

    def take_answer(self, answer: Answer) -> None:
        ids = (
            session_ids.candidates(answer.order_id, self._sender)
            if answer.is_cl_ord_id
            else [answer.order_id]
        )
        own = [
            order
            for order in self._own(ids)
            if not answer.is_cl_ord_id or self._found.current_of(order).reserves
        ]
        if not own:
            return
        named = max(own, key=lambda order: order.business_date)
        if answer.event == "booked":
            current = self._found.current_of(named)
            if (uncounted := (answer.filled or ZERO) - current.filled) > answer.rounding:
                self._found.put(order_lifecycle.after_fill(current, uncounted, 0, self._find))
            return
        self._found.put(
            order_lifecycle.after_event(named, self._found.current_of(named), answer.event, self._find)
        )
        current = self._found.current_of(self._find(named.order_id))
        if (
            answer.filled is not None
            and (counted := _counted(current, answer.filled, answer.rounding)) != current
        ):
            self._found.put([counted])

    def take_live(self, live: Live) -> Followed:
        """Reserves what the venue says, whatever the limits. Nothing is lowered but by a replace."""
        asked = [price_order(terms, self._user, self._market, self._sender)[0] for terms in live.versions]
        for order in asked:
            order.buy_amt, order.sell_amt = min(order.buy_amt, MAX_AMOUNT), min(order.sell_amt, MAX_AMOUNT)
        order_id = self._id_for(asked[0]) if live.is_cl_ord_id else asked[0].order_id
        taken = self._found.get(self._user.id, order_id) if order_id else None
        if not order_id or (taken and not session_ids.is_own(taken, self._sender)):
            return Followed("")
        asked[0].order_id = order_id
        known = self._own([order_id, *filter(None, [asked[0].replaces])])
        before = self._found.current_of(known[0]) if known else None
        head = self._in_force(asked[0], before, live)
        waiting = self._waiting(head, asked[1:], before)
        head.pending = tuple(order.version for order in waiting)
        if head.filled >= order_lifecycle.largest_quantity(head) and not (before and before.is_live):
            return Followed(order_id)
        overtaken = (
            []
            if before is None
            else [before, *(self._find(one.order_id) for one in before.pending if before.is_live)]
        )
        kept = {order.order_id for order in (head, *waiting)}
        changed = [head, *waiting] + [
            replace(order, status="replaced", current_id=order_id, pending=(), unbooked=ZERO)
            for order in overtaken
            if order.order_id not in kept
        ]
        self._found.put(order for order in changed if order != self._found.get(self._user.id, order.order_id))
        if head.filled >= order_lifecycle.largest_quantity(head):
            self._found.put(order_lifecycle.end(head, "filled", self._find))
        was = reservation.unfilled(before) if before else (ZERO, ZERO)
        is_more = any(now > then for now, then in zip(reservation.unfilled(head), was, strict=True))
        # Fills under an id that was not on record have not been counted against the order that it replaces.
        is_new = taken is None and not (before and live.skipped_fills)
        return Followed(order_id, is_more, is_uncounted=is_new and bool(head.unbooked))

    def _own(self, ids: Iterable[str]) -> list[Order]:
        found = (self._found.get(self._user.id, order_id) for order_id in ids)
        return [
            order
            for order in found
            if order and order.status != "refused" and session_ids.is_own(order, self._sender)
        ]

    def _id_for(self, asked: Order) -> str:
        """For an order that the gateway's list lacks. Some venues report to every session of an account."""
        ids = session_ids.candidates(asked.order_id, self._sender)
        if own := [order for order in self._own(ids) if _trades_alike(order, asked)]:
            return max(own, key=lambda order: (order.reserves, order.business_date)).order_id
        other = self._found.get(self._user.id, asked.order_id)
        if other and other.is_live and _trades_alike(other, asked) and other.quantity == asked.quantity:
            return ""
        return next((order_id for order_id in ids if not self._found.get(self._user.id, order_id)), "")

    def _in_force(self, asked: Order, before: Order | None, live: Live) -> Order:
        # Without a record, nothing tells which fills were this order's.
        filled = before.filled if before else live.filled if live.is_booked else ZERO
        if live.left and filled + live.left > asked.quantity:
            asked = _with_quantity(asked, filled + live.left)
        head = replace(self._at_least(asked), status="live", current_id=None, filled=filled)
        if before:
            head.fills_seq, head.venue_filled, head.settle_date = (
                before.fills_seq,
                before.venue_filled,
                before.settle_date,
            )
            head.near_alone, head.far_alone, head.paired = before.near_alone, before.far_alone, before.paired
            if not before.is_live:
                head.settle_date = order_lifecycle.due_date(before, self._market.today, asked.settle_date)
        return replace(_counted(head, live.filled, live.rounding), overbooked=ZERO)

    def _waiting(self, head: Order, asked: list[Order], before: Order | None) -> list[Order]:
        """A replace that only the record has stays: it ends with its own answer."""
        on_record = [one.order_id for one in before.pending] if before and before.is_live else []
        later = on_record[on_record.index(head.order_id) + 1 :] if head.order_id in on_record else on_record
        found = {order_id: self._find(order_id) for order_id in later}
        for order in asked:
            taken = self._found.get(self._user.id, order.order_id)
            if taken is None or session_ids.is_own(taken, self._sender):
                found[order.order_id] = self._at_least(order)
        return [
            replace(order, status="pending", current_id=head.order_id, pending=(), unbooked=ZERO)
            for order in found.values()
        ]

    def _at_least(self, asked: Order) -> Order:
        """Its record, raised to what is asked. A market order is not priced again."""
        known = self._found.get(self._user.id, asked.order_id)
        if known is None or known.status == "refused":
            return replace(asked, business_date=known.business_date) if known else asked
        if asked.quantity <= known.quantity and asked.price == known.price:
            return known
        if asked.quantity < known.quantity:
            asked = _with_quantity(asked, known.quantity)
        legs = {"buy_amt": max(known.buy_amt, asked.buy_amt), "sell_amt": max(known.sell_amt, asked.sell_amt)}
        return replace(
            known, quantity=asked.quantity, price=asked.price, far=_far_for(known, asked.quantity), **legs
        )


def _counted(order: Order, venue_filled: Decimal, rounding: Decimal) -> Order:
    """What the venue has filled beyond the booked fills stays reserved."""
    short = venue_filled - order.filled
    if -rounding <= short <= rounding and not (order.unbooked or order.overbooked):
        return order
    return replace(
        order,
        venue_filled=max(order.venue_filled, venue_filled),
        unbooked=short if short > rounding else ZERO,
        overbooked=-short if short < -rounding else ZERO,
    )


def _with_quantity(order: Order, quantity: Decimal) -> Order:
    buying, selling = reservation.legs_of(order, order.version, quantity)
    return replace(
        order,
        quantity=quantity,
        buy_amt=min(buying, MAX_AMOUNT),
        sell_amt=min(selling, MAX_AMOUNT),
        far=_far_for(order, quantity),
    )


def _far_for(order: Order, quantity: Decimal) -> FarLeg | None:
    """A swap's far leg grows with its near leg."""
    if order.far is None:
        return None
    sizes = {name: getattr(order.far, name) for name in ("quantity", "amount", "leeway")}
    share = EXACT.divide(quantity, order.quantity)
    return replace(
        order.far,
        **{
            name: min(rounded(EXACT.multiply(size, share), DECIMALS), MAX_AMOUNT)
            for name, size in sizes.items()
        },
    )


def _trades_alike(one: Order, other: Order) -> bool:
    return (one.symbol, one.side, one.currency) == (other.symbol, other.side, other.currency)
