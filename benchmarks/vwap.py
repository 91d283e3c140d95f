"""One full VWAP-24H pass, reading Postgres and Redis included, beside plain Python that reads nothing.

usage: python -m benchmarks.vwap [--million]

It runs on embedded servers in a temporary home, and fails if a rate differs or a target is missed.
"""

import gc
import sys
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from itertools import groupby
from math import isclose
from statistics import median
from typing import Any

from benchmarks.harness import installation, vwap_markets
from benchmarks.peers import vwap_reference
from common.redis import client
from feeds import heartbeat, intake
from feeds.models import Exchange, Feed
from feeds.prices import market_prices, routing_quotes
from feeds.quotes import Quote, Reading, to_ms
from rates import table

SIZES = 10_000, 30_000, 100_000
RUNS = 15
CURRENCIES = 100
TARGET_MS = 333
HEARTBEAT_TARGET_MS = 500
# An exchange has at most 25,000 markets.
MILLION, EXCHANGES_FOR_A_MILLION = 1_000_000, 50
NOW = datetime(2026, 1, 5, 12, tzinfo=UTC)


def timed(call: Callable[[], Any], before: Callable[[], Any] = lambda: None, runs: int = RUNS) -> list[float]:
    times_ms = []
    for _ in range(runs):
        before()
        start = time.perf_counter()
        call()
        times_ms.append((time.perf_counter() - start) * 1000)
    return times_ms


def deliver(markets: list[Any], now: datetime) -> None:
    for (name, rank, legitimate), group in groupby(markets, lambda m: (m.exchange, m.rank, m.legitimate)):
        exchange, _ = Exchange.objects.get_or_create(name=name, rank=rank, legitimate=legitimate)
        feed, _ = Feed.objects.get_or_create(name=name, exchange=exchange, source="push")
        quotes = [
            Quote(
                f"{m.base}/{m.quote}",
                *(m.bid, m.ask, m.bid_size, m.ask_size, m.volume),
                to_ms(now) - m.age_seconds * 1000,
                "spot" if m.spot else "swap",
            )
            for m in group
        ]
        intake.take(feed, Reading(quotes), now)


def measure(count: int) -> tuple[float, bool]:
    markets = vwap_markets.made_up(count)
    client().flushall()
    deliver(markets, NOW)
    # The baseline's input is no part of either program, so the collector is not made to walk it.
    gc.collect()
    gc.freeze()

    def full_pass() -> dict[str, float]:
        return market_prices.compute(NOW, keep_weights=True).vwap.rates()

    cold = median(timed(full_pass, market_prices.forget_all, 5))
    warm = timed(full_pass)
    plain = median(timed(lambda: vwap_reference.rates(markets), runs=5))
    ours, theirs = full_pass(), vwap_reference.rates(markets)
    same = ours.keys() == theirs.keys() and all(isclose(ours[asset], theirs[asset]) for asset in ours)
    print(
        f"{count:8,} {len(ours):7,} {median(warm):7.1f} {max(warm):8.1f} {cold:7.1f} {plain:7.1f}"
        f" {plain / median(warm):6.1f}x   {'same' if same else 'DIFFERENT'}"
    )
    return median(warm), same


def measure_million() -> None:
    deliver(vwap_markets.made_up(MILLION, exchanges=EXCHANGES_FOR_A_MILLION), NOW)
    first, *later = timed(lambda: market_prices.compute(NOW, keep_weights=True).vwap.rates(), runs=6)
    beat = median(timed(lambda: heartbeat.beat(NOW), runs=3))
    print(f"{MILLION:,} markets: pass {median(later):.0f} ms, first {first:.0f} ms, heartbeat {beat:.0f} ms")


def measure_heartbeat(count: int) -> float:
    markets, later = vwap_markets.made_up(count), NOW + timedelta(seconds=1)
    # So that the price worker has prices to check and to push.
    known = {
        asset: rate for asset, rate in market_prices.compute(NOW).vwap.rates().items() if 1e-5 < rate < 1e5
    }
    added = {asset: f"{known[asset]:.8f}" for asset in sorted(known)[:CURRENCIES]}
    table.update(added, decimals=dict.fromkeys(added, 8), actor="benchmark").require()
    client().config_set("slowlog-log-slower-than", 100, "slowlog-max-len", 100_000)
    client().slowlog_reset()
    timed(lambda: heartbeat.beat(NOW), runs=count // routing_quotes.MAX_QUOTES_PER_BEAT + 1)
    quiet = median(timed(lambda: heartbeat.beat(NOW)))
    (intake_ms,) = timed(lambda: deliver(markets, later), runs=1)
    busy = median(timed(lambda: heartbeat.beat(later), runs=5))
    calls_ms = [entry["duration"] / 1000 for entry in client().slowlog_get(100_000)]
    print(f"A whole heartbeat at {count:,} markets, with the price worker and routing:")
    print(
        f"  {quiet:.0f} ms with no new quote,"
        f" {busy:.0f} ms with {routing_quotes.MAX_QUOTES_PER_BEAT:,} or more"
    )
    print(f"Taking in a quote: {intake_ms * 1000 / count:.1f} µs")
    print(f"Redis calls over 0.1 ms: median {median(calls_ms):.1f} ms, longest {max(calls_ms):.1f} ms")
    return busy


def main() -> int:
    with installation.running():
        if sys.argv[1:] == ["--million"]:
            measure_million()
            return 0
        print(" markets  assets pass ms  slowest   first   plain   ratio   rates")
        times_ms, agreed = zip(*map(measure, SIZES), strict=True)
        beat_ms = measure_heartbeat(SIZES[-1])
    growth = SIZES[-1] // SIZES[0]
    met = [
        installation.judge(f"a pass over {SIZES[-1]:,} markets", times_ms[-1], TARGET_MS, " ms"),
        installation.judge("a heartbeat with quotes to forward", beat_ms, HEARTBEAT_TARGET_MS, " ms"),
        installation.judge(f"the time for {growth}x the markets", times_ms[-1] / times_ms[0], growth),
    ]
    return 0 if all([*agreed, *met]) else 1


if __name__ == "__main__":
    sys.exit(main())
