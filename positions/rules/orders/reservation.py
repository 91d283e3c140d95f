"""What an order reserves: today, on each settlement date, and as its legs leave at the coming rolls."""

from collections.abc import Iterator
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from common.amounts import EXACT, ZERO, rounded
from positions.rules.dates.forwards import ends_on
from positions.rules.legs import Amounts, larger_leg
from positions.rules.orders.records import Order, Version

_NOTHING = (ZERO, ZERO)


class Reservation(NamedTuple):
    """`held` has the buying, selling and offset of a measures.Holding, and `steps` is as measures.Steps."""

    held: dict[str, tuple[Decimal, Decimal, Decimal]]
    due: dict[tuple[date, str], Decimal]  # what it would pay on each settlement date
    steps: dict[tuple[date, str], Amounts]


def reservation(order: Order) -> Reservation:
    """Until the venue answers a replace, the larger version counts, for each currency and date."""
    if order.far:
        return _of_swap(order)
    (buying, selling), buy, sell = unfilled(order), order.buy_ccy, order.sell_ccy
    end = ends_on(order.settle_date, order.fixing_date)
    return Reservation(
        {buy: (buying, ZERO, ZERO), sell: (ZERO, selling, ZERO)},
        {} if order.fixing_date else {(order.settle_date, sell): selling},
        {} if order.is_evergreen else {(end, buy): (-buying, ZERO), (end, sell): (ZERO, -selling)},
    )


def unfilled(order: Order) -> Amounts:
    """What it may still buy and sell; of a swap, what its near leg may."""
    if order.status == "live" and not (order.filled or order.pending or order.unbooked or order.far):
        return order.buy_amt, order.sell_amt
    if order.status != "live" and not order.unbooked:
        return _NOTHING
    return _most([_near_left(order, version) for version in (order.version, *order.pending)])


def far_amounts(order: Order) -> Amounts:
    """What a swap's whole far leg buys and sells."""
    assert order.far is not None
    both = order.far.quantity, order.far.amount
    return both if order.side == "sell" else both[::-1]


def _of_swap(order: Order) -> Reservation:
    assert order.far is not None
    buy, sell, outcomes = order.buy_ccy, order.sell_ccy, list(_outcomes(order))
    near_end, far_end = (
        ends_on(order.settle_date, order.fixing_date),
        ends_on(order.far_date, order.far.fixing_date),
    )

    def net_on(day: date) -> dict[str, Amounts]:
        """Each currency's buying and selling, of the legs that count on that day."""
        legs = [
            (near if day < near_end else _NOTHING, far if day < far_end else _NOTHING)
            for near, far in outcomes
        ]
        nets = {
            buy: [near[0] - far[1] for near, far in legs],
            sell: [far[0] - near[1] for near, far in legs],
        }
        return {code: (max(ZERO, *found), -min(ZERO, *found)) for code, found in nets.items()}

    now = before = net_on(date.min)
    steps: dict[tuple[date, str], Amounts] = {}
    for day in () if order.is_evergreen else sorted({near_end, far_end}):
        after = net_on(day)
        steps |= {
            (day, code): (up - before[code][0], down - before[code][1]) for code, (up, down) in after.items()
        }
        before = after
    sizes = dict(zip((buy, sell), _most([larger_leg(near, far) for near, far in outcomes]), strict=True))
    due = {} if order.fixing_date else {(order.settle_date, sell): max(near[1] for near, _ in outcomes)}
    due |= {} if order.far.fixing_date else {(order.far_date, buy): max(far[1] for _, far in outcomes)}
    return Reservation({code: (*now[code], sizes[code] - sum(now[code])) for code in now}, due, steps)


def _outcomes(order: Order) -> Iterator[tuple[Amounts, Amounts]]:
    """What the near and the far leg may still buy and sell, in each way that the swap can turn out."""
    for version in (order.version, *order.pending):
        far = version.far
        assert far is not None
        pairs = _pairs_left(order, version)
        share = _share(far.quantity, pairs + order.paired, version.quantity, 8)
        left = max(ZERO, share - order.far_alone) if pairs else ZERO
        for whole in {far.amount, far.amount - far.leeway}:
            other = _share(whole, left, far.quantity, order.other_decimals)
            yield _near_left(order, version), (left, other) if order.side == "sell" else (other, left)


def _pairs_left(order: Order, version: Version) -> Decimal:
    return max(order.unbooked, version.quantity - order.filled if order.status == "live" else ZERO)


def _near_left(order: Order, version: Version) -> Amounts:
    return legs_of(order, version, max(ZERO, _pairs_left(order, version) - (order.near_alone - order.paired)))


def legs_of(order: Order, version: Version, left: Decimal) -> Amounts:
    """What that much of the dealt currency buys and sells."""
    if left == version.quantity:
        return version.buy_amt, version.sell_amt
    whole = version.sell_amt if order.side == "buy" else version.buy_amt
    other = _share(whole, left, version.quantity, order.other_decimals)
    return (left, other) if order.side == "buy" else (other, left)


def _share(whole: Decimal, part: Decimal, of: Decimal, decimals: int) -> Decimal:
    return rounded(EXACT.divide(EXACT.multiply(whole, part), of), decimals)


def _most(amounts: list[Amounts]) -> Amounts:
    return max(one for one, _ in amounts), max(other for _, other in amounts)
