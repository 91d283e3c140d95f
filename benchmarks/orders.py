"""The order path beside its floors: a PING, an empty DRF view, and openpit in process.

It ends with the rows of `value_dates`, which can also be run alone.

usage: python -m benchmarks.orders        (needs the extra `bench`)
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice, repeat

import openpit
from openpit.param import AccountId, Price, Quantity, Side, TradeAmount, Volume
from openpit.pretrade.policies import OrderSizeBrokerBarrier, OrderSizeLimit, build_order_size_limit

from benchmarks import value_dates
from benchmarks.harness import book, installation, loaded_book, node
from benchmarks.harness.book import checks
from benchmarks.harness.timing import Contender, in_turns
from common import api_keys
from common.redis import client

BATCH = 500
ORDERS = "/api/v1/orders/"


def check_beside_ping(five: list[str], every: list[str], token: str) -> list[bool]:
    few, dates, currencies = (
        loaded_book.add_tree(name, 1, **size)
        for name, size in (("few", {}), ("dates", {"dates": 500}), ("currencies", {"currencies": 100}))
    )
    *_, small, many_dates, many_currencies = in_turns(
        {
            "PING, by redis-py": (lambda _: client().ping(), book.renewing_leases()),
            "the runtime check, five aggregates": checks(book.orders(five), token),
            "the runtime check, every limit": checks(book.orders(every), token),
            "the same, with lookup and pricing": (lambda one: book.reserve([one], token), book.orders(every)),
            "2 dates and 2 currencies": checks(loaded_book.orders(few, dates=2), token),
            "500 settlement dates": checks(loaded_book.orders(dates, dates=500), token),
            "100 currencies": checks(loaded_book.orders(currencies, dates=2), token),
        },
        rounds=100,
        calls=50,
    )
    return [
        installation.judge("500 settlement dates, beside 2", many_dates / small, 2),
        installation.judge("100 currencies, beside 2", many_currencies / small, 2),
    ]


def openpit_check() -> Callable[[dict[str, str]], None]:
    limit = OrderSizeLimit(max_quantity=Quantity("1000000000"), max_notional=Volume("1000000000000"))
    policy = build_order_size_limit().broker_barrier(OrderSizeBrokerBarrier(limit=limit))
    engine = openpit.Engine.builder().no_sync().builtin(policy).build()

    def check(body: dict[str, str]) -> None:
        operation = openpit.OrderOperation(
            instrument=openpit.Instrument(*body["symbol"].split("/")),
            account_id=AccountId.from_int(1),
            side=Side.BUY if body["side"] == "buy" else Side.SELL,
            trade_amount=TradeAmount.quantity(body["quantity"]),
            price=Price(body["price"]),
        )
        engine.execute_pre_trade(order=openpit.Order(operation=operation)).reservation.commit()

    return check


def lists_of(users: list[str], size: int = BATCH) -> Iterator[list[dict[str, str]]]:
    bodies = book.order_bodies(users)
    return (list(islice(bodies, size)) for _ in repeat(None))


def over_http(five: list[str], every: list[str], token: str) -> list[bool]:
    peer = openpit_check()
    with node.serving() as port:
        web = node.Connection(port)

        def accepted(count: int, bodies: Iterator[object], path: str = ORDERS) -> Contender:
            return partial(web.expect, b'"accepted"', count), (
                node.request(path, token, body) for body in bodies
            )

        installation.watch_calls()
        empty, one = in_turns(
            {
                "an empty DRF view": accepted(0, book.order_bodies(every), "/empty/"),
                "POST orders/, every limit": accepted(1, book.order_bodies(every)),
            },
            rounds=100,
            calls=50,
        )
        theirs, plain, full = in_turns(
            {
                f"openpit, {BATCH} orders in process": (lambda some: list(map(peer, some)), lists_of(five)),
                f"POST {BATCH} orders, five aggregates": accepted(BATCH, lists_of(five)),
                f"POST {BATCH} orders, every limit": accepted(BATCH, lists_of(every)),
            },
            rounds=100,
            calls=1,
        )
        in_turns(
            {"a dry run of 1,000": accepted(1000, lists_of(every, 1000), f"{ORDERS}?dry_run=true")},
            rounds=20,
            calls=1,
        )
        installation.show_long_calls()
    print(
        f"  an order: openpit {theirs / BATCH:.1f} µs, listed {plain / BATCH:.1f} and {full / BATCH:.1f} µs"
    )
    return [
        installation.judge("one order, beside the empty view", one / empty, 1.6),
        installation.judge("a list with every limit, beside one with five", full / plain, 1.8),
        installation.judge("a list with every limit, beside openpit", full / theirs, 5),
        installation.judge("a list with five aggregates, beside openpit", plain / theirs, 3.5),
    ]


def main() -> int:
    with installation.running():
        token = api_keys.create("benchmark", "gateway", actor="benchmark")
        five, every = book.add_tree("broker", 10), loaded_book.add_tree("loaded", 10, currencies=5)
        verdicts = [*check_beside_ping(five, every, token), *over_http(five, every, token)]
        loaded_book.show_use("loaded")
        verdicts += value_dates.measure(token)
        return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
