from decimal import Decimal

import pytest

from common.redis import client
from feeds.prices import routing_quotes
from feeds.quotes import Quote
from routing import answers
from tests.feeds.stage import add_feed, around, change, deliver


def rate(exchange, sold="BIFI", bought="USD"):
    route = answers.best_route((exchange, sold), (exchange, bought), max_trades=1, include=[exchange])
    return route.rate and Decimal(route.rate)


@pytest.fixture
def feed(clock):
    feed = add_feed("a")
    deliver(feed, Quote("BIFI/USD", 320, 400, volume=100))
    clock.beat()
    return feed


def test_forward_is_the_bid_and_backward_one_over_the_ask(feed):
    assert (rate("a"), rate("a", "USD", "BIFI")) == (320, Decimal("0.0025"))


def test_a_quote_without_volume_is_routed_and_a_swap_is_not(clock, feed):
    deliver(feed, Quote("BIFI/USD", 1, 2, type="swap"), Quote("ETH/USD", 7, 8))
    clock.beat(after=1)
    assert (rate("a"), rate("a", "ETH")) == (320, 7)


def test_an_outlier_is_withdrawn_and_returns_when_the_others_join_it(clock, feed):
    others = add_feed("b"), add_feed("c")
    for price, expected in (10, None), (360, 320), (10, None):
        for other in others:
            deliver(other, BIFI=price)
        clock.beat()
        assert rate("a") == expected
    clock.beat(after=400)
    assert rate("a") is None


def test_an_outlier_that_has_no_vote_is_kept_out_too(clock, feed):
    for name in "bc":
        deliver(add_feed(name), BIFI=360)
    deliver(add_feed("second-rate", rank=2), BIFI="0.006")
    deliver(add_feed("idle"), around("BIFI/USD", "0.006", volume=0))
    clock.beat()
    assert (rate("a"), rate("second-rate"), rate("idle")) == (320, None, None)


@pytest.mark.parametrize(("setting", "off", "on"), [("exclusions", "BIFI", ""), ("legitimate", False, True)])
def test_an_excluded_market_is_withdrawn_until_it_is_let_in_again(clock, feed, setting, off, on):
    for value, expected in (off, None), (on, 320):
        change(feed.exchange, **{setting: value})
        clock.beat()
        assert rate("a") == expected


def test_an_alias_moves_a_market_to_its_new_name(clock, feed):
    change(feed.exchange, aliases="BIFI=BIFROST")
    clock.beat()
    assert (rate("a"), rate("a", "BIFROST")) == (None, 320)


def test_a_market_that_loses_a_side_is_withdrawn(clock, feed):
    deliver(feed, Quote("BIFI/USD", None, 400))
    clock.beat()
    assert rate("a") is None


def test_a_feed_that_is_switched_off_leaves_nothing_behind(clock, feed):
    change(feed, enabled=False)
    clock.beat()
    assert rate("a") is None
    assert client().keys("rf:{feeds}:*") == []


def test_a_beat_sends_a_bounded_number_and_no_market_starves(clock, feed, monkeypatch):
    monkeypatch.setattr(routing_quotes, "MAX_QUOTES_PER_BEAT", 1)
    for price in 1, 2, 3:
        clock.wait(1)
        deliver(feed, *(Quote(f"{asset}/USD", price, 9) for asset in "XYZ"))
        clock.beat()
    assert sorted(rate("a", asset) for asset in "XYZ") == [1, 2, 3]
