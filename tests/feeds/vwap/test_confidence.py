import csv
import json
import random
from pathlib import Path

import pytest

from feeds import cli
from tests.feeds.vwap.test_steps import at, run

BAD_MARKETS = Path(__file__).with_name("bad_markets")
DEEP = 1e6


def quoted(symbol, volume=DEEP, **prices):
    return [at(price, exchange, symbol, volume=volume) for exchange, price in prices.items()]


def level(*markets, asset="BTC", **venue):
    return run(*markets, **venue).level(asset)


@pytest.fixture
def priced(capsys):
    def priced(path, *arguments):
        assert cli.main([str(path), "--json", *arguments]) == 0
        return json.loads(capsys.readouterr().out)

    return priced


@pytest.mark.parametrize(
    ("name", "asset", "rate", "confidence"),
    [
        ("wash_hijacks_btc", "BTC", 16_000, "confirmed"),
        ("wash_own_pair", "SOL", 12, "confirmed"),
        ("two_exchanges_30", "TWO", 85, "disputed"),
        ("one_of_two_1000x", "KRW", 0.43043, "disputed"),
        ("two_dust_outvote_deep", "USDC", 1, "disputed"),
        ("only_dust_left", "STRD", 0.00001, "unconfirmed"),
    ],
)
def test_markets_that_mislead(priced, name, asset, rate, confidence):
    found = priced(BAD_MARKETS / f"{name}.csv")
    assert (float(found["rates"][asset]), found["confidence"][asset]) == (pytest.approx(rate), confidence)


def test_what_is_confirmed_on_a_real_day_is_right(priced, samples):
    found = priced(samples / "exchanges/ten_exchanges_2022-11-22.csv")
    truths = csv.DictReader((samples / "exchanges/other_exchanges_2022-11-22.csv").read_text().splitlines())
    errors = [
        abs(float(found["rates"][row["asset"]]) / float(row["usd"]) - 1)
        for row in truths
        if found["confidence"].get(row["asset"]) == "confirmed"
    ]
    assert len(errors) >= 400
    assert max(errors) < 0.05
    assert sum(error > 0.02 for error in errors) <= len(errors) / 100


def test_the_command_takes_thresholds_and_trust_and_names_a_bad_one(priced, capsys):
    two, dust = BAD_MARKETS / "two_exchanges_30.csv", BAD_MARKETS / "only_dust_left.csv"
    assert priced(two, "--dispute-percent", "20")["confidence"]["TWO"] == "unconfirmed"
    assert priced(two, "--dispute-percent", "20", "--agree-percent", "20")["confidence"]["TWO"] == "confirmed"
    assert priced(dust, "--trust", "POOL")["confidence"]["STRD"] == "confirmed"
    assert [each["verdict"] for each in priced(two, "--explain", "two")["witnesses"]] == ["away", "away"]
    for flag, value, cause in [
        ("--agree-percent", "9", "to dispute"),
        ("--min-volume-usd", "nan", "least volume"),
        ("--trust", "nobody", "no exchange 'nobody'"),
    ]:
        assert cli.main([str(two), flag, value]) == 1
        assert cause in capsys.readouterr().err


@pytest.mark.parametrize(("direct", "indirect", "path"), [(2, 1, "USD"), (2, 3, "USDT"), (4, 3, "USDT")])
def test_the_tree_goes_by_agreement_up_to_three_and_then_by_volume(direct, indirect, path):
    markets = quoted("USDT/USD", 1e12, a=1, b=1, c=1)
    markets += quoted("BTC/USD", 100, **dict.fromkeys("abcd"[:direct], 100))
    markets += quoted("BTC/USDT", **dict.fromkeys("abcd"[:indirect], 101))
    assert run(*markets).path("BTC")[1] == path


@pytest.mark.parametrize(
    ("others", "expected"),
    [
        ([], "unconfirmed"),
        ([102], "confirmed"),
        ([102.01], "unconfirmed"),
        ([95], "unconfirmed"),
        ([94.99], "disputed"),
        ([100, 50], "confirmed"),
        ([100, 50, 200], "disputed"),
    ],
)
def test_exchanges_that_agree_are_counted_against_those_that_are_away(others, expected):
    witnesses = [at(price, f"x{n}", volume=DEEP, rank=2) for n, price in enumerate(others)]
    assert level(at(100, volume=DEEP), *witnesses) == expected


@pytest.mark.parametrize(("volume", "expected"), [(10, "confirmed"), (9.99, "unconfirmed")])
def test_a_witness_trades_a_thousand_dollars_a_day(volume, expected):
    assert level(at(100, volume=DEEP), at(100, "b", volume=volume)) == expected


def test_an_exchange_has_one_voice_however_many_markets_it_has():
    dollars = quoted("USDT/USD", a=1, b=1)
    assert level(*dollars, *quoted("BTC/USD", a=100), *quoted("BTC/USDT", a=100)) == "unconfirmed"
    assert level(*dollars, *quoted("BTC/USD", a=100), *quoted("BTC/USDT", b=100)) == "confirmed"


def test_an_unconfirmed_parent_confirms_nothing_and_its_children_cannot_vouch_for_it():
    vwap = run(*quoted("USDT/USD", a=1), *quoted("BTC/USDT", a=100, b=100, c=100))
    assert vwap.confidence("USDT") == ("unconfirmed", "only 1 exchange agrees within 2%")
    assert vwap.confidence("BTC") == ("unconfirmed", "it is priced through USDT, which is not confirmed")
    assert level(*quoted("USDT/USD", a=1), *quoted("BTC/USDT", a=100, b=70)) == "disputed"


def test_a_dispute_that_comes_to_light_later_takes_back_what_was_confirmed():
    markets = quoted("USDT/USD", 1e9, a=1, b=1) + quoted("BTC/USD", 1e9, a=100, b=100)
    markets += quoted("ETH/BTC", a=1, b=1) + quoted("SOL/ETH", a=1, b=1)
    assert level(*markets, asset="SOL") == "confirmed"
    markets += quoted("EUR/USD", 1e12, a=1, b=1, c=1) + quoted("BTC/EUR", 100, c=80, d=80)
    assert [level(*markets, asset=asset) for asset in ("BTC", "SOL")] == ["disputed", "unconfirmed"]


def test_a_trusted_exchange_confirms_alone():
    vwap = run(at(100, volume=1), trusted=True)
    assert vwap.confidence("BTC") == ("confirmed", "a trusted exchange agrees")


def test_small_pulls_along_a_path_do_not_add_up_to_a_confirmed_price():
    markets = []
    for symbol in "A/USD", "B/A", "C/B", "D/C":
        markets += quoted(symbol, a=1, b=1, c=1) + quoted(symbol, 1e15, wash=1.0149)
    vwap = run(*markets)
    assert vwap.rate("D") > 1.05
    assert [vwap.level(asset) for asset in "AD"] == ["confirmed", "unconfirmed"]


def honest_world(chance):
    """Each asset is quoted in earlier ones, by exchanges that are within 0.1% of the truth."""
    usd, markets = {"USD": 1.0}, []
    for number in range(10):
        asset, worth = f"A{number}", 10 ** chance.uniform(-3, 4)
        for quote in chance.sample(list(usd)[-3:], min(len(usd), chance.randint(1, 2))):
            for exchange in chance.sample("abcde", chance.choice([1, 1, 2, 3, 3, 5])):
                price = worth / usd[quote] * chance.uniform(0.999, 1.001)
                markets.append(
                    at(price, exchange, f"{asset}/{quote}", volume=10 ** chance.uniform(4, 8) / worth)
                )
        usd[asset] = worth
    return usd, markets


def lie(chance, exchange, base, quote, usd):
    factor = chance.choice([1.0149, 1.0149, 1.019, 0.981, 1.04, 1.06, 0.6, 10 ** chance.uniform(-6, 6)])
    volume = 10 ** chance.choice([0, 6, 14, 14, 25])
    return at(usd[base] / usd[quote] * factor, exchange, f"{base}/{quote}", volume=volume)


@pytest.mark.parametrize("seed", range(4))
def test_one_exchange_cannot_move_what_three_others_agree_on_and_leave_it_confirmed(seed):
    chance, confirmed = random.Random(seed), 0
    for _ in range(150):
        (usd, markets), liar = honest_world(chance), chance.choice(["a", "wash"])
        before, usd["JUNK"] = run(*markets), 1
        pairs = {(m.base, m.quote) for m in markets if chance.random() < 0.8}
        pairs |= {tuple(chance.sample(list(usd), 2)) for _ in range(chance.randint(0, 8))}
        honest, rank = [m for m in markets if m.exchange != liar], chance.choice([1, 1, 0])
        after = run(*honest, *(lie(chance, liar, *pair, usd)._replace(rank=rank) for pair in sorted(pairs)))
        for asset, rate in before.rates().items():
            agreeing = {w.exchange for w in before.witnesses(asset) if w.verdict == "agrees"} - {liar}
            if len(agreeing) >= 3 and after.rate(asset) and after.level(asset) == "confirmed":
                confirmed += 1
                assert after.rate(asset) == pytest.approx(rate, rel=0.05)
    assert confirmed > 50


@pytest.mark.parametrize("seed", range(4))
def test_rows_on_a_token_of_its_own_move_no_confirmed_asset(seed):
    chance, confirmed = random.Random(seed), 0
    for _ in range(150):
        (usd, markets), (liar, rank) = (
            honest_world(chance),
            chance.choice([("a", 1), ("wash", 1), ("wash", 0)]),
        )
        before, others = run(*markets), chance.sample(list(usd), chance.randint(2, 8))
        pairs = [chance.sample(["JUNK", other], 2) for other in others]
        rows = [lie(chance, liar, *pair, usd | {"JUNK": 1})._replace(rank=rank) for pair in pairs]
        after = run(*markets, *rows)
        for asset, rate in before.rates().items():
            if asset != "USD" and before.level(asset) == "confirmed":
                confirmed += 1
                assert (after.rate(asset), after.level(asset)) == (rate, "confirmed")
    assert confirmed > 100
