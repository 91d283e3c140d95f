"""Which kinds of trade an order is, for the limit `products`."""

from datetime import date

from common.amounts import EXACT
from positions.rules.orders.order_legs import Market
from positions.rules.orders.records import Order


def products_of(order: Order, spot: date, market: Market) -> list[str]:
    def outright(settles: date, fixes: date | None) -> str:
        return "ndf" if fixes else "forward" if settles > spot else "spot"

    near, far = outright(order.settle_date, order.fixing_date), order.far
    if far is None:
        return [near]
    found = ["swap", *(["ndf"] if order.fixing_date or far.fixing_date else [])]
    # What one leg has more than interest explains is an outright trade, whatever it is called.
    smaller, larger = sorted((order.quantity, far.quantity))
    if larger - smaller > EXACT.multiply(smaller, market.allowance(order, order.settle_date, order.far_date)):
        found.append(near if order.quantity == larger else outright(order.far_date, far.fixing_date))
    return list(dict.fromkeys(found))
