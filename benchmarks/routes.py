"""`routes` on the tickers of ten real exchanges, beside a plain Python search of every route.

usage: python -m benchmarks.routes [TICKERS.csv]

The file defaults to the one in REFLECTOR_SAMPLES. It runs on embedded servers in a temporary home.
"""

import os
import random
import sys
import time
from collections.abc import Callable, Iterable
from decimal import Decimal
from math import isclose
from pathlib import Path
from statistics import median, quantiles
from typing import Any

from django.test import Client

from benchmarks.harness import installation
from benchmarks.peers.routes_reference import best_rates, read_quotes, try_every_route
from common import api_keys
from common.redis import client
from routing import answers, fees
from routing.publishing import Quote, publish_quotes
from routing.store import price_updates

REQUESTS = 200
HUBS = {"BTC", "ETH", "USDT", "USDC", "USD", "EUR"}
MARKETS = 100_000


def timed(label: str, call: Callable[..., Any], requests: Iterable[Any]) -> tuple[float, list[Any]]:
    times_ms, results = [], []
    for request in requests:
        start = time.perf_counter()
        results.append(call(*request))
        times_ms.append((time.perf_counter() - start) * 1000)
    print(f"  {label:34} median {median(times_ms):7.2f} ms   p95 {quantiles(times_ms, n=20)[-1]:7.2f} ms")
    return median(times_ms), results


def measure_routes(tickers: Path) -> bool:
    quotes = read_quotes(tickers)
    print(f"{publish_quotes(quotes).accepted:,} markets, a fee of 0.1% on each exchange")
    for exchange in {quote.exchange for quote in quotes}:
        fees.set_fee(exchange, Decimal("0.1"), actor="benchmark")
    token = api_keys.create("benchmark", "viewer", actor="benchmark")
    web = Client(headers={"Authorization": f"Bearer {token}", "Host": "localhost"})
    rates, chance, everywhere = best_rates(quotes, 0.999), random.Random(1), answers.nodes()

    def compare(requests: list[Any]) -> bool:
        ours, routes = timed("best_route", lambda a, b, n: answers.best_route(a, b, max_trades=n), requests)
        timed(
            "GET /api/v1/routes/, in process",
            lambda a, b, n: web.get(
                "/api/v1/routes/", {"from": ":".join(a), "to": ":".join(b), "max_trades": n}
            ).json()["rate"],
            requests,
        )
        plain, best = timed(
            "plain Python", lambda a, b, n: try_every_route(rates, (a[1],), b[1], n), requests
        )
        same = sum(isclose(float(route.rate or 0), rate) for route, rate in zip(routes, best, strict=True))
        print(
            f"  plain Python takes {plain / ours:.1f}x the time; {same} of {len(requests)} rates are the same"
        )
        return same == len(requests)

    agreed = True
    for trades, count in (3, REQUESTS), (4, REQUESTS // 10):
        for label, nodes in ("any", everywhere), ("major", [node for node in everywhere if node[1] in HUBS]):
            print(f"{trades} trades between {label} currencies")
            ends = (chance.sample(nodes, 2) for _ in range(2 * count))
            agreed &= compare([(a, b, trades) for a, b in ends if a[1] != b[1]][:count])
    majors = [node for node in everywhere if node[1] in HUBS]
    for trades in 3, 4:
        print(f"{trades} trades between major currencies, for an amount")
        requests = [
            (*chance.sample(majors, 2), trades, Decimal(10 ** chance.randrange(5))) for _ in range(50)
        ]
        timed("best_route", lambda a, b, n, x: answers.best_route(a, b, max_trades=n, amount=x), requests)
    return agreed


def measure_store() -> None:
    price_updates.clear()
    client().config_set("slowlog-log-slower-than", 100, "slowlog-max-len", 10_000)
    client().slowlog_reset()
    print(f"{MARKETS:,} markets")
    for label, time_ns, count in ("new", 1, MARKETS), ("changed", 2, MARKETS), ("changed", 3, 1000):
        quotes = [Quote(time_ns, f"X{n % 20}", f"C{n // 20}", "USD", 1.5, 1.6) for n in range(count)]
        start = time.perf_counter()
        publish_quotes(quotes)
        published = time.perf_counter()
        answers.best_route(("X0", "C0"), ("X1", "C1"))
        print(
            f"  {count:7,} {label:8} publish {(published - start) * 1000:6.0f} ms"
            f"   next route {(time.perf_counter() - published) * 1000:6.0f} ms"
        )
    calls_ms = [entry["duration"] / 1000 for entry in client().slowlog_get(10_000)]
    print(f"  Redis calls over 0.1 ms: median {median(calls_ms):.1f} ms, longest {max(calls_ms):.1f} ms")


def main(tickers: Path) -> int:
    with installation.running():
        agreed = measure_routes(tickers)
        measure_store()
    return 0 if agreed else 1


if __name__ == "__main__":
    if len(sys.argv) == 2:
        sys.exit(main(Path(sys.argv[1])))
    if len(sys.argv) == 1 and (samples := os.environ.get("REFLECTOR_SAMPLES")):
        sys.exit(main(Path(samples) / "exchanges" / "ten_exchanges_2022-11-22.csv"))
    sys.exit(__doc__)
