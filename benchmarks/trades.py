"""Fills beside orders, whole trades from many gateways, and a stop while other work goes on.

usage: python -m benchmarks.trades [--fills 1000000] [--corrections 100000] [--skip-stops]
"""

import argparse
import multiprocessing
import subprocess
import sys
import time
from collections.abc import Iterator
from datetime import date
from functools import partial
from itertools import islice, repeat
from pathlib import Path
from statistics import median, quantiles
from typing import Any

from django.db import connection

from benchmarks.harness import book, installation, node
from benchmarks.harness.timing import Contender, in_turns
from common import api_keys
from positions import calendar
from positions.recovery import reconciliation
from tests.pauses import frozen_server

GATEWAYS, LIST, SECONDS, ROUNDS = 8, 1000, 3, 3
ORDERS, FILLS = "/api/v1/orders/", "/api/v1/fills/"

Body = dict[str, Any]


def fill_of(order: Body, today: date) -> Body:
    """All of it. The fill names no settlement date, so it must find its order's."""
    base, quote = order["symbol"].split("/")
    legs = [(base, order["quantity"]), (quote, f"{float(order['quantity']) * float(order['price']):.2f}")]
    (buy_ccy, buy_amt), (sell_ccy, sell_amt) = legs if order["side"] == "buy" else legs[::-1]
    ids = {"user": order["user"], "order_id": order["order_id"], "exec_id": f"X{order['order_id']}"}
    return {
        **ids,
        "trade_date": str(today),
        "buy_ccy": buy_ccy,
        "buy_amt": buy_amt,
        "sell_ccy": sell_ccy,
        "sell_amt": sell_amt,
    }


def orders_and_their_fills(port: int, token: str, users: list[str], size: int) -> tuple[Contender, Contender]:
    web, bodies, today, sent = node.Connection(port), book.order_bodies(users), calendar.today(), []

    def orders() -> Iterator[bytes]:
        while True:
            sent.append(some := list(islice(bodies, size)))
            yield node.request(ORDERS, token, some if size > 1 else some[0])

    def fills() -> Iterator[bytes]:
        while True:
            some = [fill_of(order, today) for order in sent.pop(0)]
            yield node.request(FILLS, token, some if size > 1 else some[0])

    return (partial(web.expect, b'"accepted"', size), orders()), (
        partial(web.expect, b'"booked"', size),
        fills(),
    )


def fills_beside_orders(port: int, users: list[str], token: str, size: int, rounds: int, calls: int) -> float:
    orders, fills = orders_and_their_fills(port, token, users, size)
    contenders = {f"POST orders/, {size:,} at a time": orders, f"POST fills/, {size:,} at a time": fills}
    ordered, filled = in_turns(contenders, rounds=rounds, calls=calls)
    return filled / ordered


def gateway(port: int, user: str, token: str, today: date, name: str, with_fills: bool, start: float) -> int:
    web, done = node.Connection(port), 0
    time.sleep(max(0, start - time.time()))
    for order in book.order_bodies([user]):
        if time.time() > start + SECONDS:
            break
        order["order_id"] = f"{name}-{done}"
        web.expect(b'"accepted"', 1, node.request(ORDERS, token, order))
        if with_fills:
            web.expect(b'"booked"', 1, node.request(FILLS, token, fill_of(order, today)))
        done += 1
    return done


def trades_beside_orders(port: int, users: list[str], token: str) -> float:
    today, rates = calendar.today(), dict[bool, list[float]]({False: [], True: []})
    connection.close()
    connection.close_pool()  # type: ignore[attr-defined]
    with multiprocessing.get_context("fork").Pool(GATEWAYS) as processes:
        for turn in range(2 * ROUNDS):
            start, with_fills = time.time() + 0.5, bool(turn % 2)
            each = [
                (port, users[n], token, today, f"G{turn}-{n}", with_fills, start) for n in range(GATEWAYS)
            ]
            rates[with_fills].append(sum(processes.starmap(gateway, each, chunksize=1)) / SECONDS)
    orders, trades = median(rates[False]), median(rates[True])
    print(f"  {GATEWAYS} gateways: {orders:,.0f} orders a second, or {trades:,.0f} trades")
    return orders / trades


class Desk:
    """Stops one user again and again, and books a fill of its neighbour in between."""

    def __init__(self, port: int, users: list[str], token: str) -> None:
        self.web, self.users, self.token, self.today = node.Connection(port), users, token, calendar.today()
        self.bodies = book.order_bodies(users[1:2])

    def set_mode(self, mode: str) -> float:
        return self._timed(
            node.request(f"/api/v1/pools/{self.users[0]}/", self.token, {"mode": mode}, "PATCH")
        )

    def stops(self, turns: Iterator[object]) -> tuple[list[float], list[float]]:
        """The seconds that each stop took, and each fill."""
        stops, fills = [], []
        for _ in turns:
            stops.append(self.set_mode("locked"))
            self.set_mode("normal")
            fills.append(
                self._timed(
                    node.request(
                        FILLS, self.token, fill_of(next(self.bodies), self.today) | {"order_id": None}
                    )
                )
            )
            time.sleep(0.25)
        return stops, fills

    def _timed(self, request: bytes) -> float:
        started = time.perf_counter()
        self.web.send(request)
        return time.perf_counter() - started


def write_file(path: Path, users: list[str], first: int, count: int, *, corrections: bool) -> Path:
    today = calendar.today()
    with path.open("w") as file:
        print("exec_id,corrects,user,buy_ccy,buy_amt,sell_ccy,sell_amt,trade_date", file=file)
        for n in range(first, first + count):
            ids = f"C{n},E{n}" if corrections else f"E{n},"
            print(f"{ids},{users[n % len(users)]},EUR,{100 + corrections},USD,110,{today}", file=file)
    return path


def during_import(desk: Desk, path: Path, what: str, idle: float) -> tuple[float, list[bool]]:
    started = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "manage.py", "fills", "import", path], stdout=subprocess.DEVNULL
    ) as command:
        stops, fills = desk.stops(iter(lambda: command.poll() is None, False))
    seconds = time.perf_counter() - started
    assert command.returncode == 0
    print(
        f"  {what}, {seconds:.1f} s: {len(stops)} stops, median {median(stops) * 1000:.0f} ms,"
        f" p90 {quantiles(stops, n=10)[-1] * 1000:.0f} ms; the slowest fill took {max(fills) * 1000:.0f} ms"
    )
    return seconds, [
        installation.judge("  the slowest stop, beside an idle one", max(stops) / idle, 10),
        installation.judge("  the slowest stop", max(stops), 1, " s"),
    ]


def stops(port: int, users: list[str], fills: int, corrections: int) -> list[bool]:
    desk, path = (
        Desk(port, users, api_keys.create("desk", "risk", actor="benchmark")),
        installation.HOME / "fills.csv",
    )
    idle = median(desk.stops(repeat(None, 20))[0])
    print(f"  an idle stop: median {idle * 1000:.0f} ms")
    _, verdicts = during_import(
        desk, write_file(path, users, 0, fills, corrections=False), f"{fills:,} fills", idle
    )
    per_correction = []
    for first, count in ((0, corrections // 4), (corrections // 4, corrections)):
        write_file(path, users, first, count, corrections=True)
        seconds, more = during_import(desk, path, f"{count:,} corrections", idle)
        per_correction.append(seconds / count)
        verdicts += more
    with frozen_server("postgres"):
        frozen = desk.set_mode("locked")
    return [
        *verdicts,
        installation.judge(
            "the time per correction, at four times as many", per_correction[1] / per_correction[0], 1.25
        ),
        installation.judge("a stop with Postgres frozen", frozen, 1, " s"),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fills", type=int, default=1_000_000)
    parser.add_argument("--corrections", type=int, default=100_000)
    parser.add_argument("--skip-stops", action="store_true")
    arguments = parser.parse_args()
    with installation.running():
        users, token = book.add_tree("broker", 10), api_keys.create("benchmark", "gateway", actor="benchmark")
        with node.serving() as port:
            verdicts = [
                installation.judge(
                    "a fill, beside an order", fills_beside_orders(port, users, token, 1, 60, 50), 3
                ),
                installation.judge(
                    "a list of fills, beside one of orders",
                    fills_beside_orders(port, users, token, LIST, 30, 1),
                    5,
                ),
                installation.judge(
                    "orders alone, beside trades", trades_beside_orders(port, users, token), 4
                ),
            ]
            if not arguments.skip_stops:
                verdicts += stops(port, users, arguments.fills, arguments.corrections)
        assert reconciliation.differences() == []
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
