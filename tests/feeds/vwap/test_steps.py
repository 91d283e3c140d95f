from itertools import groupby

import numpy as np
import pytest

from benchmarks.harness import vwap_markets
from benchmarks.peers import vwap_reference
from benchmarks.peers.vwap_reference import Market
from feeds.vwap.markets import QUOTE, Listing, Markets
from feeds.vwap.parameters import Venue
from feeds.vwap.result import Vwap

NOW_MS = 1_700_000_000_000


def run(*markets, **venue):
    listings, rows = [], []
    for (name, legitimate, rank), group in groupby(
        sorted(markets), lambda m: (m.exchange, m.legitimate, m.rank)
    ):
        group = list(group)
        names = [f"{m.base}/{m.quote}{'' if m.spot else ':swap'}" for m in group]
        listings.append(Listing(Venue(name, legitimate, rank, **venue), names))
        rows += [
            (NOW_MS - round(m.age_seconds * 1000), m.bid, m.ask, m.bid_size, m.ask_size, m.volume, NOW_MS)
            for m in group
        ]
    quotes = np.array(rows, QUOTE)
    return Vwap(Markets(listings), quotes, quotes["volume"], NOW_MS)


def at(price, exchange="a", symbol="BTC/USD", **more):
    return Market(exchange, *symbol.split("/"), price, price, **more)


def btc(*markets):
    """BTC's rate and the reasons for dropping. The plain version must agree on the rate."""
    vwap = run(*markets)
    assert vwap.rates() == pytest.approx(vwap_reference.rates(markets))
    return pytest.approx(vwap.rate("BTC")), list(vwap.drops(slice(None)).elements())


def test_only_spot_markets_count():
    assert btc(at(100), at(200, "b", spot=False)) == (100, ["not_spot"])


def test_only_legitimate_exchanges_count():
    assert btc(at(100), at(200, "b", legitimate=False)) == (100, ["not_legitimate"])


@pytest.mark.parametrize(
    ("bid", "ask", "outcome"),
    [
        (0, 100, (0, ["one_sided"])),
        (100, 0, (0, ["one_sided"])),
        (100, 100, (100, [])),
        (100.0001, 100, (0, ["crossed"])),
        (66.5, 133.5, (100, [])),
        (0.1995, 0.4005, (0.3, [])),
        (66.4999, 133.5, (0, ["wide_spread"])),
    ],
)
def test_a_quote_needs_both_sides_and_a_spread_from_0_to_67_percent(bid, ask, outcome):
    assert btc(Market("a", "BTC", "USD", bid, ask)) == outcome


@pytest.mark.parametrize(
    ("bid_size", "ask_size", "price"), [(3, 1, 103), (1, 3, 101), (3, 0, 102), (0, 0, 102)]
)
def test_the_midpoint_leans_away_from_the_larger_size(bid_size, ask_size, price):
    assert btc(Market("a", "BTC", "USD", 100, 104, bid_size=bid_size, ask_size=ask_size)) == (price, [])


def test_a_quote_counts_at_301_seconds_and_not_a_millisecond_later():
    assert btc(at(100, age_seconds=301)) == (100, [])
    assert btc(at(100, age_seconds=301.001)) == (0, ["stale"])


def test_no_volume_is_no_weight():
    assert btc(at(100, volume=0)) == (0, ["no_volume"])


def test_only_the_best_rank_with_usable_data_counts():
    second, third = at(110, "b", rank=2, volume=1e9), at(120, "c", rank=3)
    assert btc(at(100), second, third) == (100, ["lower_rank", "lower_rank"])
    assert btc(at(100, age_seconds=400), second, third) == (110, ["stale", "lower_rank"])


def test_outliers_are_dropped_from_three_exchanges_on():
    assert btc(at(100), at(200, "b")) == (150, [])
    assert btc(at(100), at(200, "b"), at(100, "c")) == (100, ["outlier"])


def test_exchanges_that_do_not_count_do_not_make_up_the_three():
    assert btc(at(100), at(200, "b"), at(100, "c", rank=2)) == (150, ["lower_rank"])
    assert not run(at(100), at(100, "b"), at(200, "c", rank=2)).pairs.astray.any()


@pytest.mark.parametrize(
    ("price", "dropped"), [(101.5, []), (101.501, ["outlier"]), (98.5, []), (98.499, ["outlier"])]
)
def test_sigma_is_at_least_half_a_percent(price, dropped):
    assert btc(at(100), at(100, "b"), at(price, "c"))[1] == dropped


@pytest.mark.parametrize(("price", "dropped"), [(108.8956, []), (108.8957, ["outlier"])])
def test_sigma_comes_from_the_median_absolute_deviation(price, dropped):
    assert btc(at(98), at(100, "b"), at(price, "c"))[1] == dropped


def test_a_pair_is_the_volume_weighted_mean():
    assert btc(at(100, volume=3), at(104, "b", volume=1)) == (101, [])


def test_a_deep_indirect_market_beats_a_thin_direct_one():
    deep = at(0.5, symbol="USDT/USD", volume=1e6), at(220, symbol="BTC/USDT", volume=1000)
    assert btc(at(100), *deep) == (110, [])
    assert run(at(100), *deep).path("BTC") == ["BTC", "USDT", "USD"]


def test_the_tree_takes_rank_before_volume():
    deep = at(0.5, "b", "USDT/USD", volume=1e6), at(220, "c", "BTC/USDT", volume=1000, rank=2)
    assert btc(at(100), *deep) == (100, [])


def test_volume_is_valued_through_the_end_that_is_priced():
    # 10 BTC at 10,000 JPY are a large number, but only 1,000 USD against the direct market's 1,210.
    yen = at(100, symbol="USD/JPY", volume=1e6), at(10_000, symbol="BTC/JPY", volume=10)
    assert btc(at(110, volume=11), *yen) == (110, [])
    assert btc(at(110, volume=9), *yen) == (100, [])


def test_an_asset_with_no_chain_to_usd_has_no_rate():
    vwap = run(at(100), at(2, symbol="AAA/BBB"))
    assert vwap.rates() == {"BTC": 100, "USD": 1}
    assert "no chain" in vwap.why_unpriced("AAA")


def test_a_chain_of_extreme_prices_ends_before_it_overflows():
    chain = [at(1e30, symbol=f"A{n + 1}/{f'A{n}' if n else 'USD'}") for n in range(20)]
    assert sorted(run(*chain).rates()) == ["A1", "A2", "A3", "USD"]


def test_an_alias_renames_and_an_exclusion_leaves_out():
    markets = (
        at(100, symbol="XBT/USD"),
        at(5, symbol="BIFI/USD"),
        at(7, symbol="ETH/USD"),
        at(1, symbol="ETH/XBT"),
    )
    vwap = run(*markets, aliases=(("XBT", "BTC"),), exclusions=("BIFI", "ETH/XBT"))
    assert vwap.rates() == {"BTC": 100, "ETH": 7, "USD": 1}
    assert vwap.drops(slice(None)) == {"excluded": 2}


def test_an_alias_gives_no_exchange_a_second_vote():
    vwap = run(at(100), at(200, symbol="BTC/USDC"), at(1, symbol="USDC/USD"), aliases=(("USDC", "USD"),))
    assert (vwap.rate("BTC"), vwap.drops(slice(None))) == (100, {"alias_clash": 2})


@pytest.mark.parametrize(("count", "markets_per_asset"), [(30, 2), (200, 3), (1000, 6), (1000, 60)])
def test_it_agrees_with_the_plain_version_on_made_up_markets(count, markets_per_asset):
    for seed in range(10):
        markets = vwap_markets.made_up(count, seed, markets_per_asset)
        assert run(*markets).rates() == pytest.approx(vwap_reference.rates(markets), rel=1e-9, abs=0)
