"""What an outright order reserves is written out again for the paths of most orders. All must agree."""

from dataclasses import replace as with_fields
from datetime import date
from decimal import Decimal
from itertools import product

import pytest
from msgspec.structs import replace

from common.shapes import convert
from positions.orders import candidates
from positions.rules.orders.order_legs import Market, User, price_order
from positions.rules.orders.order_messages import NewOrder
from positions.rules.orders.reservation import reservation
from positions.runtime.formats.messages import from_units
from positions.runtime.moves import PoolAmounts
from tests.support import order_body

MARKET = Market(
    date(2026, 3, 2), {"EUR": Decimal("1.1"), "USD": Decimal(1)}, {"EUR": 2, "USD": 2}, frozenset()
)


@pytest.fixture(
    params=product(("buy", "sell"), ("settlement", "evergreen"), (None, date(2026, 5, 28))), ids=str
)
def placed(request):
    side, expiry, fixing_date = request.param
    user = User(1, "trader", expiry, (1,), ("trader",), "1")
    terms = convert(order_body(side, "1234567890.12", price="1.1", settle_date="2026-06-01"), NewOrder)
    return user, replace(price_order(terms, user, MARKET)[0], fixing_date=fixing_date)


def amounts_of(order):
    amounts = PoolAmounts()
    amounts.add_order(order, 1)
    return amounts


@pytest.mark.parametrize("filled", [Decimal(0), Decimal("1000.5")])
def test_a_report_moves_what_the_rule_reserves(placed, filled):
    order = replace(placed[1], filled=filled)
    found, (held, due, steps) = amounts_of(order), reservation(order)
    assert {code: tuple(map(from_units, row[2:])) for code, row in found.holdings.items()} == held
    assert {key: from_units(units) for key, units in found.days.items()} == due
    assert {key: tuple(map(from_units, row)) for key, row in found.steps.items()} == steps


def test_a_check_takes_the_steps_that_a_report_takes_back(placed):
    user, order = placed
    candidate = candidates.for_order(order, user, [], with_fields(MARKET, all_dates=True))
    assert candidate.steps == amounts_of(order).all_steps()
