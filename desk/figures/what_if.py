"""A pool as it would stand after an order or a move of rates. Nothing is changed."""

from dataclasses import replace
from decimal import Decimal, localcontext
from typing import NamedTuple

import msgspec

from common.access import Caller
from common.amounts import EXACT, ZERO, rounded
from common.errors import NotFound
from common.shapes import Amount
from desk.figures.gauges import Gauge
from desk.figures.utilisation import Utilisation
from positions.orders import headroom, order_check
from positions.rules.measures import Holding
from positions.rules.orders.order_legs import price_order
from positions.rules.orders.order_messages import NewOrder, check_terms
from positions.rules.orders.reasons import Reason
from positions.rules.orders.records import Order
from positions.runtime import tree_cache
from rates.fat_finger import RESERVE


class Trial(NamedTuple):
    order: Order
    reasons: list[Reason]
    is_priced: bool  # if not, its legs mean nothing
    largest: Decimal


def try_order(pool: str, question: headroom.Question, quantity: Amount, caller: Caller) -> Trial:
    """The verdict is the real check's, as a dry run."""
    # No real order has this id, so the check never takes it for a retry.
    terms = NewOrder(user=pool, order_id="\x01what-if", quantity=quantity, **msgspec.structs.asdict(question))
    check_terms([terms])

    def attempt() -> tuple[Order, list[Reason], bool]:
        tree, user = tree_cache.locate(pool, caller)
        if user is None:
            raise NotFound(f"there is no pool named {pool!r}")
        order, faults = price_order(terms, user, tree.market)
        return order, order_check.try_on(tree, user, terms), not faults

    return Trial(*tree_cache.retrying(attempt), Decimal(headroom.headroom(pool, question, caller).quantity))


def with_order(before: Utilisation, order: Order) -> Utilisation:
    holdings = dict(before.holdings)
    buys, sells = holdings.get(order.buy_ccy, Holding()), holdings.get(order.sell_ccy, Holding())
    holdings[order.buy_ccy] = buys._replace(buying=EXACT.add(buys.buying, order.buy_amt))
    holdings[order.sell_ccy] = sells._replace(selling=EXACT.add(sells.selling, order.sell_amt))
    due = dict(before.days.get(order.settle_date, {}))
    due[order.sell_ccy] = EXACT.add(due.get(order.sell_ccy, ZERO), order.sell_amt)
    days = {**before.days, order.settle_date: due}
    return replace(before, holdings=holdings, days=days, live_orders=before.live_orders + 1)


def with_shock(before: Utilisation, currency: str, percent: Decimal) -> Utilisation:
    """One currency moves against USD; with none named, all do."""
    with localcontext(EXACT):
        moved = {
            code: rate * (1 + percent / 100)
            for code, rate in before.rates.items()
            if code != RESERVE and currency in ("", code)
        }
    rates = {**before.rates, **moved}
    return replace(before, rates=rates, today=before.today and before.today._replace(rates=rates))


def gain(before: Utilisation, after: Utilisation) -> Decimal:
    """What the net position gains in USD as the rates move."""
    with localcontext(EXACT):
        moves = (
            held.net * (after.rates[code] - before.rates[code]) for code, held in before.holdings.items()
        )
        return rounded(sum(moves, ZERO), 2)


def compared(before: Utilisation, after: Utilisation) -> list[tuple[Decimal, Gauge]]:
    """Each limit's value before, with its gauge after."""
    values = {gauge.label: gauge.value for gauge in before.gauges}
    return [(values.get(gauge.label, ZERO), gauge) for gauge in after.gauges]
