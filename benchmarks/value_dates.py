"""What `all_dates` costs an order, how that grows with the open dates, and what other trees pay for it.

usage: python -m benchmarks.value_dates [--dates 500] [--most-dates 5000] [--rounds 40]
"""

import sys
import time
from argparse import ArgumentParser
from collections.abc import Iterator
from datetime import timedelta
from decimal import Decimal
from functools import partial
from itertools import cycle
from typing import Any

from benchmarks.harness import book, installation, loaded_book, node
from benchmarks.harness.timing import Contender, in_turns
from benchmarks.peers import earlier_release
from common import api_keys
from common.redis import client
from common.shapes import convert
from positions import calendar
from positions.pools import changes, lookup
from positions.recovery import sync
from positions.rules.orders.order_messages import NewOrder
from positions.runtime import functions, heads
from positions.runtime.formats import layout
from rates import table

CURRENCIES = 20
CALLS = 25

Bodies = Iterator[dict[str, Any]]


def forwards(users: list[str]) -> Bodies:
    settles = str(calendar.today() + timedelta(365))
    return (body | {"settle_date": settles} for body in book.order_bodies(users))


def swaps(users: list[str]) -> Bodies:
    """From spot to a year."""
    settles = str(calendar.today() + timedelta(365))
    for body in book.order_bodies(users):
        yield body | {"far": {"settle_date": settles, "price": f"{float(body['price']) * 1.01:.5f}"}}


def after_rate_updates(users: list[str]) -> Bodies:
    """Before each, EUR moves by 0.05%. The move before that has been reviewed, as a worker would have."""
    rate = table.current_rates()["EUR"]
    for body, factor in zip(book.order_bodies(users), cycle((Decimal("1.0005"), 1))):
        sync.review()
        table.update({"EUR": round(rate * factor, 12)}, actor="benchmark").require()
        yield body


def posting(port: int, token: str, bodies: Bodies) -> Contender:
    requests = (node.request("/api/v1/orders/", token, body) for body in bodies)
    return partial(node.Connection(port).expect, b'"accepted"', 1), requests


def beside_the_earlier_release(port: int, token: str, rounds: int) -> list[bool]:
    five, every = book.add_tree("five", 10), loaded_book.add_tree("every", 10, currencies=5)
    for pool in lookup.subtree("every"):
        changes.amend(pool.name, {"limits": {"tenor_days": None, "products": None}}, actor="benchmark")
    with earlier_release.serving() as earlier:
        times = in_turns(
            {
                f"{limits}, {release}": posting(*way_in, book.order_bodies(users))
                for limits, users in (("five aggregates", five), ("every limit", every))
                for release, way_in in ((earlier_release.COMMIT, earlier), ("now", (port, token)))
            },
            rounds=rounds,
            calls=CALLS,
        )
    return [
        installation.judge(f"without all_dates, {limits}, beside {earlier_release.COMMIT}", now / then, 1.05)
        for limits, then, now in (("five aggregates", *times[:2]), ("every limit", *times[2:]))
    ]


def over_http(port: int, token: str, dated: list[str], dates: int, rounds: int) -> list[bool]:
    plain = loaded_book.add_ladder("plain", dates=dates, currencies=CURRENCIES, all_dates=False)
    post = partial(posting, port, token)
    without, spot, forward, swap = in_turns(
        {
            "a spot order, without all_dates": post(book.order_bodies(plain)),
            "a spot order": post(book.order_bodies(dated)),
            "a one-year forward": post(forwards(dated)),
            "a one-year swap": post(swaps(dated)),
        },
        rounds=rounds,
        calls=CALLS,
    )
    (first,) = in_turns(
        {"the first after a rate update": post(after_rate_updates(dated))}, rounds=rounds // 2, calls=1
    )
    return [
        installation.judge(
            f"a spot order with {dates:,} dates, beside one without all_dates", spot / without, 1.3
        ),
        installation.judge("a one-year forward, beside that spot order", forward / spot, 2),
        installation.judge("a one-year swap, beside that spot order", swap / spot, 2),
        installation.judge("the first order after a rate update, beside that spot order", first / spot, 10),
    ]


def growth(token: str, dates: int, most_dates: int, rounds: int) -> list[bool]:
    """In this process, so that HTTP hides nothing. Each date has about two currencies."""
    ladder = partial(loaded_book.add_ladder, currencies=CURRENCIES, all_dates=True, every=10)
    trees = {
        name: (count, ladder(name, dates=count)) for name, count in (("short", dates), ("long", most_dates))
    }

    def deciding(bodies: Bodies) -> Contender:
        return lambda one: book.reserve([one], token), (convert(body, NewOrder) for body in bodies)

    contenders = {"leases": (lambda _: None, book.renewing_leases(CALLS))} | {
        f"{kind}, {count:,} dates": deciding(bodies(users))
        for kind, bodies in (("a spot order", book.order_bodies), ("a one-year swap", swaps))
        for count, users in trees.values()
    }
    _, *times = in_turns(contenders, rounds=rounds, calls=CALLS)
    (memory, review), (most_memory, most_review) = (_memory_and_review(name) for name in trees)
    print(f"  a pool's memory: {memory / 1e6:.2f} and {most_memory / 1e6:.2f} MB")
    print(f"  the worker's review of a pool after a rate update: {review:.0f} and {most_review:.0f} ms")
    ratios = {
        "a spot order": times[1] / times[0],
        "a swap": times[3] / times[2],
        "memory": most_memory / memory,
        "a review": most_review / review,
    }
    # Redis' tables grow by doubling, so a size in proportion may be a little more.
    most = round(most_dates / dates * 1.2, 1)
    return [
        installation.judge(f"{name} with {most_dates:,} dates, beside {dates:,}", ratio, most)
        for name, ratio in ratios.items()
    ]


def _memory_and_review(broker: str) -> tuple[int, float]:
    """Of a tree's root: its bytes, and the median of the milliseconds for going through all its dates."""
    root, rate, times = lookup.find(broker).pk, table.current_rates()["EUR"], []
    generation = heads.read([root])[root].generation
    for factor in ("1.0001", "1.0002", "1"):
        table.update({"EUR": round(rate * Decimal(factor), 12)}, actor="benchmark").require()
        started = time.perf_counter()
        functions.sweep(root, generation, [root])
        times.append((time.perf_counter() - started) * 1000)
    return client().memory_usage(layout.key(root, generation, f"pool:{root}"), samples=0), sorted(times)[1]


def measure(token: str, dates: int = 500, most_dates: int = 5000, rounds: int = 40) -> list[bool]:
    with node.serving() as port:
        verdicts = beside_the_earlier_release(port, token, rounds)
        dated = loaded_book.add_ladder("dated", dates=dates, currencies=CURRENCIES, all_dates=True)
        verdicts += over_http(port, token, dated, dates, rounds)
    loaded_book.show_use("dated")
    return verdicts + growth(token, dates, most_dates, rounds)


def main() -> int:
    parser = ArgumentParser(description=__doc__)
    for name, default in (("--dates", 500), ("--most-dates", 5000), ("--rounds", 40)):
        parser.add_argument(name, type=int, default=default)
    options = vars(parser.parse_args())
    with installation.running():
        return 0 if all(measure(api_keys.create("benchmark", "gateway", actor="benchmark"), **options)) else 1


if __name__ == "__main__":
    sys.exit(main())
