"""A pool as it would stand after an order or a move of rates. Nothing is changed."""

from dataclasses import replace
from datetime import date
from decimal import Decimal
from typing import Any, NamedTuple

from common.access import Caller
from common.amounts import EXACT, ZERO
from common.errors import NotFound
from common.shapes import Amount
from desk.figures.gauges import Gauge
from desk.figures.utilisation import Utilisation
from positions.orders import headroom, order_check
from positions.rules import rate_moves
from positions.rules.measures import Holding
from positions.rules.orders.order_legs import check_dates, price_order
from positions.rules.orders.order_messages import check_terms
from positions.rules.orders.reasons import Reason
from positions.rules.orders.records import Order
from positions.rules.orders.reservation import reservation
from positions.runtime import tree_cache
from rates.fat_finger import RESERVE


class Trial(NamedTuple):
    order: Order
    reasons: list[Reason]
    is_priced: bool  # if not, its legs mean nothing
    largest: Decimal


def try_order(pool: str, question: headroom.Question, quantity: Amount, caller: Caller) -> Trial:
    """The verdict is the real check's, as a dry run."""
    terms = question.order(pool, quantity)
    check_terms([terms])

    def attempt() -> tuple[Order, list[Reason], bool]:
        tree, user = tree_cache.locate(pool, caller)
        if user is None:
            raise NotFound(f"there is no pool named {pool!r}")
        check_dates(terms, tree.market)
        order, faults = price_order(terms, user, tree.market)
        return order, order_check.try_on(tree, user, terms), not faults

    return Trial(*tree_cache.retrying(attempt), Decimal(headroom.headroom(pool, question, caller).quantity))


def with_order(before: Utilisation, order: Order) -> Utilisation:
    holdings, reserved = dict(before.holdings), reservation(order)
    days = {day: dict(row) for day, row in before.days.items()}
    steps: dict[date, dict[str, Any]] = {day: dict(row) for day, row in before.steps.items()}
    for code, more in reserved.held.items():
        holdings[code] = Holding(*map(EXACT.add, holdings.get(code, Holding()), (ZERO, ZERO, *more)))
    for (day, code), due in reserved.due.items():
        days.setdefault(day, {})[code] = EXACT.add(before.days.get(day, {}).get(code, ZERO), due)
    for (day, code), step in reserved.steps.items():
        steps.setdefault(day, {})[code] = (
            *map(EXACT.add, before.steps.get(day, {}).get(code, (ZERO, ZERO)), step),
        )
    return replace(before, holdings=holdings, days=days, steps=steps, live_orders=before.live_orders + 1)


def with_shock(before: Utilisation, currency: str, percent: Decimal) -> Utilisation:
    """One currency moves against USD; with none named, all do."""
    rates = rate_moves.moved(
        before.rates, dict.fromkeys([currency] if currency else before.rates.keys() - {RESERVE}, percent)
    )
    return replace(before, rates=rates, today=before.today and before.today._replace(rates=rates))


def compared(before: Utilisation, after: Utilisation) -> list[tuple[Decimal, Gauge]]:
    """Each limit's value before, with its gauge after."""
    values = {gauge.label: gauge.value for gauge in before.gauges}
    return [(values.get(gauge.label, ZERO), gauge) for gauge in after.gauges]
