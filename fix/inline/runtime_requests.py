"""The list of live orders in the runtime's terms, and what the runtime's replies do to the list."""

from collections.abc import Container, Iterator, Sequence
from decimal import Decimal

from msgspec.structs import asdict, replace

from common.amounts import DECIMALS, EXACT, MAX_AMOUNT, ZERO, rounded
from common.errors import Refused
from common.shapes import Amount, AmountOrZero, Number
from fix import execution_reports
from fix.inline.live_orders import Far, LiveOrder, LiveOrders, PendingEvent, Version
from fix.inline.session import Outbound, Verdict
from fix.protocol.values import OrdStatus
from positions.rules.orders import session_ids
from positions.rules.orders.order_messages import Decision, FarTerms, ListedOrder, NewOrder, Price
from positions.rules.orders.reasons import Reason
from positions.rules.orders.venue_state import Answer, Followed, Live


def rounds(outbound: Sequence[Outbound]) -> Iterator[list[Outbound]]:
    """A replace is decided after its order, since only then is it known which id that is on record under."""
    together: list[Outbound] = []
    keys: set[str] = set()
    for one in outbound:
        assert one.order is not None
        if one.order.key in keys:
            yield together
            together, keys = [], set()
        together.append(one)
        keys.add(one.order.key)
    yield together


def to_decide(one: Outbound, user: str) -> NewOrder:
    assert one.asked is not None
    assert one.order is not None
    assert one.version is not None
    request = _terms(one.asked, one.version, user)
    # A replace has its order's date, which may have passed while that rested.
    asked, has = ((order.settle_date, order.tenor) for order in (one.asked, one.order))
    return (
        replace(request, settle_date=None, tenor=None)
        if one.asked is not one.order and asked == has
        else request
    )


def malformed(refused: Refused) -> tuple[int | None, Verdict]:
    """For a list that the check has refused whole: the place of the order at fault, if it is one's."""
    place, _, field = refused.field.removeprefix("[").rpartition("].")
    detail = execution_reports.explain(Refused(refused.message, field))
    return int(place) if place else None, Verdict([Reason("INVALID_ORDER", detail=detail)])


def tries_another_id(one: Outbound, decision: Decision, orders: LiveOrders, sender: str) -> bool:
    """If its id is another session's or another day's, it takes the next, and is to be decided again."""
    if not (one.order and one.version and decision.reasons and decision.reasons[0].code == session_ids.TAKEN):
        return False
    ids = session_ids.candidates(one.version.order_id, sender)
    for following in ids[ids.index(one.version.record_id) + 1 :]:
        orders.put_on_record_as(one.order, one.version, following)
        return True
    return False


def verdict(decision: Decision) -> Verdict:
    """Only a first yes lets an order leave."""
    if decision.decision == "accepted" and not decision.repeated:
        return Verdict()
    reasons = [reason for reason in decision.reasons if reason.code != session_ids.TAKEN]
    return Verdict(reasons or [Reason("ORDER_ID_REUSED", detail="this ClOrdID has been used")])


def answer(event: PendingEvent) -> Answer:
    return Answer(event.order_id, event.event, event.filled, event.rounding, event.is_cl_ord_id)


def live(order: LiveOrder, user: str, undecided: Container[Version], *, is_booked: bool) -> Live:
    versions = [_terms(order, version, user) for version in order.versions if version not in undecided]
    left = max(order.stated_total - order.filled, ZERO) if order.is_amended else ZERO
    return Live(
        versions, order.filled, order.rounding, left, order.is_adopted, is_booked, order.skipped_fills
    )


def take_followed(order: LiveOrder, followed: Followed, orders: LiveOrders) -> None:
    if followed.is_uncounted:
        orders.state.uncounted.append((order, order.filled))
    if order.is_adopted and followed.order_id:
        orders.put_on_record_as(order, order.versions[0], followed.order_id)
        order.is_adopted = False
    elif order.is_adopted:
        orders.remove(order, OrdStatus.CANCELED, is_remembered=False)


def listing(order: LiveOrder, version: Version, user: str) -> ListedOrder:
    # What is stated as filled is not reserved, so it must be booked.
    is_booked = version is order.versions[0] and not order.skipped_fills
    return ListedOrder(
        **asdict(_terms(order, version, user)), filled=AmountOrZero(order.filled) if is_booked else None
    )


def _terms(order: LiveOrder, version: Version, user: str) -> NewOrder:
    return NewOrder(
        user=user,
        order_id=version.record_id,
        symbol=order.symbol,
        side=order.side,
        quantity=Amount(version.quantity),
        price=None if version.price is None else Price(version.price),
        currency=order.currency,
        settle_date=order.settle_date,
        replaces=version.replaces,
        tenor=order.tenor,
        fixing_date=order.fixing_date,
        far=_far_terms(version.far, version.quantity) if version.far else None,
    )


def _far_terms(far: Far, near_quantity: Decimal) -> FarTerms:
    quantity = rounded(EXACT.divide(EXACT.multiply(far.quantity, near_quantity), far.near_quantity), DECIMALS)
    return FarTerms(
        settle_date=far.settle_date,
        price=None if far.price is None else Price(far.price),
        points=None if far.points is None else Number(far.points),
        quantity=Amount(min(quantity, MAX_AMOUNT) or far.quantity),
        fixing_date=far.fixing_date,
    )
