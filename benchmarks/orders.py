"""The order path beside its floors: a PING, an empty DRF view, and openpit in process.

usage: python -m benchmarks.orders        (needs the extra `bench`)
"""

import json
import os
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice, repeat

import openpit
from openpit.param import AccountId, Price, Quantity, Side, TradeAmount, Volume
from openpit.pretrade.policies import OrderSizeBrokerBarrier, OrderSizeLimit, build_order_size_limit

from benchmarks import book, installation
from benchmarks.timing import in_turns
from common import keys
from common.redis import client
from positions.orders import candidates, deciding
from positions.rules.pricing import price_order
from positions.runtime import cache
from positions.runtime.messages import Candidate

BATCH = 500


def check_beside_ping(users: list[str], token: str) -> bool:
    def priced() -> Iterator[Candidate]:
        for order in book.orders(users):
            tree, user = cache.locate(order.user, token)
            assert user is not None
            legs, faults = price_order(order, user, tree.market)
            yield candidates.for_order(legs, user, tree.market, faults)

    def check(candidate: Candidate) -> None:
        assert deciding.check(tree, [candidate], dry_run=False) == [b""]

    tree, _ = cache.locate(users[0], token)
    guarded = book.add_tree("guarded", 10, daily_settlement=10**14, order_rate={"count": 10**9, "seconds": 1})
    ping, bare, whole, in_turn = in_turns(
        {
            "PING, by redis-py": (lambda _: client().ping(), repeat(None)),
            "the runtime check of a priced order": (check, priced()),
            "the same, with lookup and pricing": (lambda one: book.reserve([one], token), book.orders(users)),
            "the same, with two more kinds of limit": (
                lambda one: book.reserve([one], token),
                book.orders(guarded),
            ),
        },
        rounds=200,
        calls=100,
    )
    print(f"  with pricing: {whole / ping:.2f}x a PING; with more limits, {in_turn / ping:.2f}x")
    return installation.judge("the runtime check, beside a PING", bare / ping, 2.5)


@contextmanager
def serving() -> Iterator[Callable[[bytes], bytes]]:
    """A whole node, workers included, and the thinnest client, so that it does not blur a ratio."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "manage.py", "up", "--port", str(port)]
    environment = {**os.environ, "DJANGO_SETTINGS_MODULE": "benchmarks.floor_site"}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as node:
        try:
            assert any("is running" in line for line in node.stdout or ())
            with socket.create_connection(("127.0.0.1", port)) as web:

                def send(request: bytes) -> bytes:
                    web.sendall(request)
                    head, _, body = web.recv(2**16).partition(b"\r\n\r\n")
                    assert head.startswith(b"HTTP/1.1 200"), head
                    length = int(head.partition(b"content-length: ")[2].split(maxsplit=1)[0])
                    while len(body) < length:
                        body += web.recv(2**16)
                    return body

                yield send
        finally:
            node.terminate()


def request(path: str, token: str, body: object) -> bytes:
    text = json.dumps(body)
    headers = f"Host: localhost\r\nAuthorization: Bearer {token}\r\nContent-Type: application/json"
    return f"POST {path} HTTP/1.1\r\n{headers}\r\nContent-Length: {len(text)}\r\n\r\n{text}".encode()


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


def over_http(users: list[str], token: str) -> list[bool]:
    bodies, peer = book.order_bodies(users), openpit_check()
    lists = (list(islice(bodies, BATCH)) for _ in repeat(None))
    with serving() as send:

        def accepted(count: int) -> Callable[[bytes], None]:
            def post(data: bytes) -> None:
                assert send(data).count(b'"accepted"') == count

            return post

        empty, one = in_turns(
            {
                "an empty DRF view": (send, (request("/empty/", token, body) for body in bodies)),
                "POST /api/v1/orders/": (accepted(1), (request("/api/v1/orders/", token, b) for b in bodies)),
            },
            rounds=100,
            calls=100,
        )
        theirs, ours = in_turns(
            {
                f"openpit, {BATCH} orders in process": (lambda some: list(map(peer, some)), lists),
                f"POST /api/v1/orders/, {BATCH} orders": (
                    accepted(BATCH),
                    (request("/api/v1/orders/", token, some) for some in lists),
                ),
            },
            rounds=100,
            calls=2,
        )
    print(f"  per order: openpit {theirs / BATCH:.1f} µs, in a batch {ours / BATCH:.1f} µs")
    return [
        installation.judge("one order, beside the empty view", one / empty, 1.6),
        installation.judge("a batch, beside openpit", ours / theirs, 3),
    ]


def main() -> int:
    with installation.running():
        users, token = book.add_tree("broker", 10), keys.create("benchmark", "gateway", actor="benchmark")
        return 0 if all([check_beside_ping(users, token), *over_http(users, token)]) else 1


if __name__ == "__main__":
    sys.exit(main())
