"""From a wrong price in a feed to the answer that a gateway gets."""

import pytest

from common.redis import client
from positions.recovery import reconciliation, sync
from rates import table
from tests.feeds.stage import add_feed, around, deliver
from tests.support import Api, apply_settings, user


@pytest.fixture
def quote(clock):
    feeds = {name: add_feed(name) for name in "abc"}

    def quote(**prices):
        for name, price in prices.items():
            deliver(feeds[name], around("EUR/USD", price, 10**6))
        clock.beat()

    return quote


@pytest.fixture
def desk(quote):
    """The trader is long 100 EUR, at 1.25."""
    apply_settings(user(downside="1000000"), rates={"EUR": "1.25"})
    desk = Api()
    desk.fill("100 EUR", "125 USD")
    return desk


def test_a_held_currency_can_be_reduced_and_not_raised_until_its_rate_is_forced(desk, quote):
    quote(a=1250, b=1250, c=1250)
    (reason,) = desk.order("buy", 1)["reasons"]
    assert (reason["code"], reason["subject"], reason["pool"]) == ("RATE_HELD", "EUR", "trader")
    assert desk.codes("sell", 1, "GBP/EUR") == desk.codes("sell", 101) == ["RATE_HELD"]
    assert desk.codes("buy", 1, "GBP/USD") == desk.codes("sell", 60) == []
    assert desk.codes("sell", 41) == ["RATE_HELD"]
    assert desk.codes("sell", 40) == []

    table.update({"EUR": "1250"}, actor="ann", force=True, reason="revalued")
    assert desk.codes("buy", 1, price="1250") == []


def test_a_live_order_may_shrink_and_not_grow(desk, quote):
    desk.order("buy", 10, order_id="A")
    quote(a=1, b="0.7")
    assert desk.codes("buy", 11, replaces="A") == ["RATE_HELD"]
    assert desk.codes("buy", 9, replaces="A") == []
    quote(b=1)
    assert desk.codes("buy", 1) == []


def test_one_bad_exchange_stops_no_order(desk, quote):
    quote(a=1250, b="1.25")
    assert desk.codes("buy", 1) == []


def test_a_hold_survives_a_loss_of_redis_and_is_reconciled(desk, quote):
    quote(a=1250)
    client().flushall()
    sync.rebuild_all(cause="test", actor="test")
    assert (desk.codes("buy", 1), reconciliation.differences()) == (["RESYNC_REQUIRED", "RATE_HELD"], [])
