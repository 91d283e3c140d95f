"""While a rate is held, a position can be closed at the price that the feeds show."""

from decimal import Decimal

import pytest

from rates import holds
from tests.support import apply_settings, user


@pytest.fixture(autouse=True)
def coin(desk):
    apply_settings(user(downside=10**6, price_band=5), currencies={"SOL": {"rate": 80}})
    desk.fill("10 SOL", "800 USD")


def hold(price):
    holds.place(
        {"SOL": holds.Cause("it is wrong", (), Decimal(price))},
        actor="test",
    )


def test_a_closing_order_may_be_priced_near_the_feeds_price(desk):
    hold(30)
    found = [desk.codes("sell", 10, "SOL/USD", price, dry_run=True) for price in ("80", "30", "28", "14")]
    assert found == [[], [], ["PRICE_BAND"], ["PRICE_RANGE"]]
    assert "RATE_HELD" in desk.codes("sell", 11, "SOL/USD", "30")
    hold(14)
    assert desk.codes("sell", 1, "SOL/USD", "14") == []
    holds.release(["SOL"], actor="test", reason="")
    assert desk.codes("sell", 1, "SOL/USD", "14") == ["PRICE_RANGE"]


def test_an_order_that_opens_cannot_be_moved_to_that_price(desk):
    desk.order("buy", 5, "SOL/USD", "80", order_id="A")
    hold(300)
    assert "RATE_HELD" in desk.codes("buy", 5, "SOL/USD", "300", replaces="A")
