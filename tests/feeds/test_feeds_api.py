import json

import pytest

from feeds.models import Feed
from feeds.store import books
from tests import support
from tests.feeds.stage import add_feed, deliver

QUOTE = {"exchange": "kraken", "symbol": "BTC/USD", "bid": "99", "ask": 101, "volume": 3}


@pytest.fixture
def feed(clock):
    return add_feed()


def test_a_cross_comes_with_its_path_and_its_markets(clock, feed, api):
    for name in "bc":
        add_feed(name)
    quotes = [
        QUOTE | {"symbol": "usdt/usd", "bid": 1, "ask": 1},
        QUOTE | {"symbol": "ETH/USDT", "bid": 9, "ask": 11},
        QUOTE | {"symbol": "BTC/USDT", "time": "2026-05-28T15:59:58Z"},
        QUOTE | {"symbol": "BTC/USDT", "exchange": "b", "bid": 101, "volume": 1, "time": clock.ms - 500},
        QUOTE | {"symbol": "BTC/USDT", "exchange": "c", "bid": 1, "ask": 1},
    ]
    assert support.Api("feed").post("quotes/", quotes).json() == {"accepted": 5, "ignored": []}

    cross = api.get("exchange-rates/BTC/eth/").json()
    assert (cross["rate"], cross["path"], cross["simulated"]) == ("10.025", ["BTC", "USDT", "ETH"], False)
    first, second = cross["legs"]
    assert [list(market.values()) for market in first["used"] + first["dropped"]] == [
        ["kraken", "BTC/USDT", "100", "3", "75.00", 2],
        ["b", "BTC/USDT", "101", "1", "25.00", 0.5],
        ["c", "BTC/USDT", "1", "outlier", 0],
    ]
    assert (first["rate"], second["base"], second["rate"]) == ("100.25", "ETH", "10")
    assert api.get("exchange-rates/BTC/BTC/").json()["path"] == ["BTC"]
    assert [row["asset"] for row in api.get("exchange-rates/").json()] == ["BTC", "ETH", "USDT"]


def test_an_asset_without_a_price_is_404_with_the_cause(clock, feed, api):
    api.post("quotes/", QUOTE)
    clock.wait(301)
    assert api.get("exchange-rates/BTC/USD/").status_code == 200
    clock.wait(0.001)
    for path, cause in (
        ("USD/BTC", "BTC has no price: all its markets are dropped (1 stale)"),
        ("X/USD", "no market"),
    ):
        response = api.get(f"exchange-rates/{path}/")
        assert response.status_code == 404
        assert cause in response.json()["error"]


def test_an_unfit_quote_is_ignored_and_the_others_go_on(clock, feed, api):
    faults = {
        "no enabled feed": {"exchange": "other"},
        "BASE/QUOTE": {"symbol": "BTC USD"},
        "bid: must be 0, or from": {"bid": -1},
        "ask: must be 0, or from": {"ask": "1e99"},
        "ahead of our clock": {"time": clock.ms + 30_001},
        "RFC 3339": {"time": "yesterday"},
        "not seconds": {"time": clock.ms // 1000},
        "a later quote": {"time": clock.ms - 1},
    }
    taken = api.post("quotes/", [QUOTE, *(QUOTE | fault for fault in faults.values())]).json()
    assert taken["accepted"] == 1
    for line, (cause, ignored) in enumerate(zip(faults, taken["ignored"], strict=True), 2):
        assert ignored["line"] == line
        assert cause in ignored["reason"]
    (health,) = api.get("feeds/").json()
    assert health["dropped"] == {"bad_number": 2, "bad_time": 3, "bad_symbol": 1, "out_of_order": 1}


def test_a_clock_that_runs_ahead_neither_blocks_later_quotes_nor_keeps_one_fresh(clock, feed, api):
    api.post("quotes/", QUOTE | {"time": clock.ms + 30_000})
    assert api.get("exchange-rates/BTC/USD/").json()["legs"][0]["used"][0]["age_seconds"] == 0
    assert api.post("quotes/", QUOTE).json()["accepted"] == 1


@pytest.mark.parametrize("bad", ["1e999999", '"1e999999"', "NaN", '"\\u0000"', "1" * 65, "true", "[]"])
def test_a_malformed_number_refuses_the_whole_body(feed, api, bad):
    response = api.post("quotes/", json.dumps([QUOTE, QUOTE | {"bid": "?"}]).replace('"?"', bad))
    assert (response.status_code, response.json()["field"]) == (400, "[1].bid")
    assert books.exchanges() == set()


def test_batches_and_bodies_are_bounded(feed, api):
    assert api.post("quotes/", [QUOTE] * 1000).json()["accepted"] == 1000
    too_many = api.post("quotes/", [QUOTE] * 1001)
    assert (too_many.status_code, too_many.json()["error"]) == (400, "Expected `array` of length <= 1000")
    assert api.post("trades/", b" " * (2 * 2**20 + 1)).status_code == 413


def test_trades_can_be_sent_again(clock, feed, api):
    trade = {"exchange": "kraken", "symbol": "BTC/USD", "id": 1, "size": "2.5", "time": clock.ms}
    batch = [trade, trade | {"id": "old", "time": clock.ms - 86_400_000}, trade | {"id": "none", "size": 0}]
    assert [api.post("trades/", batch).json()["accepted"] for _ in range(2)] == [1, 0]
    api.post("quotes/", QUOTE | {"volume": None})
    assert api.get("exchange-rates/BTC/USD/").json()["legs"][0]["used"][0]["weight"] == "2.5"


def test_only_feed_and_risk_keys_push_and_only_to_push_feeds(feed, api):
    for role in "viewer", "gateway":
        assert {support.Api(role).post(path, []).status_code for path in ("quotes/", "trades/")} == {403}
    Feed.objects.update(source="ecb")
    assert api.post("quotes/", QUOTE).json()["accepted"] == 0


def test_a_feed_shows_waiting_ok_silent_and_failing(clock, feed, api):
    def status():
        return api.get("feeds/").json()[0]["status"]

    assert status() == "waiting"
    deliver(feed, BTC=100)
    assert status() == "ok"
    clock.wait(400)
    assert status() == "silent"
    api.post("quotes/", QUOTE | {"symbol": "BTCUSD"})
    assert status() == "failing"
