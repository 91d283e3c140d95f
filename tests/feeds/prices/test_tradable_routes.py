import csv
import json
from itertools import groupby, permutations

import numpy as np
import pytest

from feeds.prices import market_prices, routing_quotes
from feeds.quotes import Quote, is_plain
from feeds.store import books
from routing import answers, publishing
from tests.feeds.stage import add_feed, around, deliver
from tests.feeds.vwap.test_confidence import BAD_MARKETS
from tests.pages import superuser, words
from tests.support import Api

pytestmark = pytest.mark.slow


@pytest.fixture
def feeds(clock):
    return add_feed("ra"), add_feed("rb")


@pytest.fixture
def route(feeds):
    api = Api()
    return lambda source, target, **more: api.get("routes/", **{"from": source, "to": target}, **more).json()


def push(clock, name):
    assert Api().post("quotes/", json.loads((BAD_MARKETS / name).read_text())).json()["ignored"] == []
    clock.beat()


def reasons(answer):
    return [step["reason"] for step in answer.get("left_out", [])]


def test_one_ticker_for_two_assets_is_no_route(clock, route):
    push(clock, "route_two_assets.json")
    found = route("ra:USD", "ra:BTC")
    assert found["rate"] == "0.0000625"
    assert found["left_out"] == [
        {"from": ["rb", "LUNA"], "to": ["ra", "LUNA"], "reason": "priced_apart"},
    ]
    assert float(route("ra:USD", "ra:BTC", unchecked="true")["rate"]) == pytest.approx(0.616, abs=0.001)
    page = superuser().get("/best-rate/", {"source": "ra:USD", "target": "ra:BTC"})
    assert "carrying LUNA from rb to ra Priced apart" in words(page)


@pytest.mark.parametrize("ends", [("rb:LUNA", "ra:BTC"), ("ra:LUNA", "rb:LUNA")])
def test_such_an_asset_is_not_carried_at_either_end(clock, route, ends):
    push(clock, "route_two_assets.json")
    found = route(*ends, max_trades=1)
    assert found["status"] == "impossible"
    assert "priced_apart" in reasons(found)
    assert route("rb:USD", "ra:BTC")["status"] == "ok"


def test_each_exchanges_own_asset_of_that_name_can_be_traded_there(clock, route):
    push(clock, "route_two_assets.json")
    assert route("rb:LUNA", "ra:USD")["rate"] == "0.00015"
    assert float(route("ra:LUNA", "rb:USD")["rate"]) == pytest.approx(1.49)
    assert [leg["exchange"] for leg in route("ra:BTC", "rb:LUNA")["legs"]] == ["ra", "rb"]


def test_a_market_far_from_the_reference_is_left_out(clock, route):
    push(clock, "route_dead_market.json")
    found = route("ra:USD", "ra:ETH", max_trades=2)
    assert float(found["rate"]) == pytest.approx(1 / 1100)
    assert "off_reference" in reasons(found)


@pytest.mark.parametrize(("volume", "rate"), [(0, "100"), (9, "100"), (10, "101"), (None, "101")])
def test_a_dead_market_is_left_out_and_a_bare_price_is_not(clock, feeds, route, volume, rate):
    deliver(feeds[0], Quote("X/USD", 100, "100.1", volume=10**6))
    deliver(feeds[1], Quote("X/USD", 101, "101.1", volume=volume))
    clock.beat()
    found = route("ra:X", "ra:USD")
    assert (found["rate"], reasons(found)) == (rate, ["dead"] * (rate == "100"))


def test_a_market_is_judged_again_without_a_new_quote(clock, feeds, route):
    deliver(feeds[0], Quote("X/USD", 100, 101, volume=100))
    clock.beat()
    for price, expected in (100, []), (96, ["off_reference"]), (100, []):
        deliver(feeds[1], around("X/USD", price, 10**6))
        clock.beat()
        assert reasons(route("ra:X", "ra:USD", include="ra")) == expected
    clock.beat(after=302)
    assert reasons(route("ra:X", "ra:USD", include="ra")) == ["dead"]
    assert route("ra:X", "ra:USD", include="ra", unchecked="true")["rate"] == "100"


def test_exchanges_are_compared_without_a_way_to_usd(clock, feeds, route):
    for feed, price in zip(feeds, (1, 100), strict=True):
        deliver(feed, around("X/USDT", price, 10**6))
    clock.beat()
    assert route("ra:X", "rb:X")["status"] == "impossible"


def test_an_asset_without_a_rate_is_not_carried_between_two_prices(clock, feeds, route):
    deliver(feeds[0], Quote("X/USD", "0.99", 1), around("ETH/USD", 100))
    deliver(feeds[1], Quote("X/ETH", "0.09", "0.1"))
    clock.beat()
    assert route("ra:USD", "ra:ETH")["rate"] == "0.09"
    deliver(feeds[1], Quote("X/ETH", "0.09", "0.1", 5, 5))
    clock.beat()
    assert reasons(route("ra:USD", "ra:ETH")) == ["priced_apart"]


def test_an_amount_takes_the_best_price_whose_size_covers_it(clock, feeds, route):
    deliver(feeds[0], Quote("X/USD", 100, 102, "0.3", 2, 10**6))
    deliver(feeds[1], Quote("X/USD", "99.5", "102.5", 5, None, 10**6))
    clock.beat()

    def leg(*ends, amount):
        found = route(*ends, amount=amount)
        return [(each["exchange"], each["size"], each["amount"]) for each in found["legs"]], reasons(found)

    assert leg("ra:X", "ra:USD", amount="0.3") == ([("ra", "0.3", "0.3")], [])
    assert leg("ra:X", "ra:USD", amount="0.30000000001") == ([("rb", "5", "0.30000000001")], ["too_small"])
    assert leg("ra:X", "ra:USD", amount="6") == ([], ["too_small"])
    assert leg("ra:USD", "ra:X", amount="204") == ([("ra", "204", "204")], [])
    assert leg("ra:USD", "ra:X", amount="205") == ([("rb", None, "205")], ["too_small"])
    for bad in "0", "-1", "NaN", "1e999":
        assert "amount" in str(route("ra:X", "ra:USD", amount=bad)["error"])


def test_what_an_earlier_release_forwarded_is_judged_and_can_be_withdrawn(clock, feeds, route):
    deliver(feeds[0], Quote("X/USD", 100, 101, volume=1))
    stamp_ns = clock.ms * 10**6 + 5
    publishing.publish_quotes([publishing.Quote(stamp_ns, "ra", "X", "USD", 100, 101)])
    note = np.array([(stamp_ns, clock.ms, 100, 101)], "<i8,<f8,<f8,<f8")
    books.write_note(books.read("ra"), books.FORWARDED, note, {})
    clock.beat()
    assert reasons(route("ra:X", "ra:USD")) == ["dead"]
    routing_quotes.retire("ra")
    assert answers.nodes() == []


def test_routes_between_major_currencies_are_near_the_reference_on_a_real_day(clock, samples):
    rows = csv.DictReader((samples / "exchanges/ten_exchanges_2022-11-22.csv").read_text().splitlines())
    names = "bid", "ask", "bidVolume", "askVolume", "baseVolume"
    for exchange, group in groupby(
        sorted(rows, key=lambda row: row["exchange"]), lambda row: row["exchange"]
    ):
        spot = [row for row in group if is_plain(row["symbol"])]
        deliver(
            add_feed(exchange),
            *(Quote(row["symbol"], *(row[name] or None for name in names)) for row in spot),
        )
    clock.beat()
    rates, nodes, gaps = market_prices.latest().vwap.rates(), answers.nodes(), []
    for sold, bought in permutations(["USD", "EUR", "GBP", "BTC", "ETH", "USDT"], 2):
        for source in [node for node in nodes if node[1] == sold][:3]:
            for trades in 1, 2, 3, 4:
                for amount in None, round(10_000 / market_prices.latest().rate(sold), 8):
                    found = answers.best_route(source, ("kraken", bought), max_trades=trades, amount=amount)
                    if trades > 1 or not amount:
                        gaps.append(abs(float(found.rate) / (rates[sold] / rates[bought]) - 1))
    print(f"{len(gaps)} routes, the furthest {max(gaps):.2%} from the reference")
    assert max(gaps) < 0.05
