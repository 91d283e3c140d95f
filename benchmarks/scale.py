"""Whether an order slows down as the book grows, and what the runtime's memory goes to.

usage: python -m benchmarks.scale
"""

import sys
from collections.abc import Iterator
from functools import partial
from itertools import islice

from benchmarks.harness import book, installation, node
from benchmarks.harness.timing import in_turns
from common import api_keys
from common.redis import client
from common.shapes import convert
from positions.orders import archive
from positions.rules.orders.order_messages import NewOrder

USERS, FILLS, LIVE_ORDERS = 10_000, 1_000_000, 100_000
CALLS = 50


def used_bytes() -> int:
    archive.copy_orders(max_seconds=600)
    return int(client().info("memory")["used_memory"])


def released_between_turns(users: list[str], token: str) -> Iterator[bytes]:
    """So that each book stays the size that it is said to be."""
    bodies = book.order_bodies(users)
    while True:
        some = list(islice(bodies, CALLS))
        yield from (node.request("/api/v1/orders/", token, body) for body in some)
        book.release(convert(some, list[NewOrder]), token)


def main() -> int:
    # Two trees on one server, so that they can take turns. They share no key.
    token = api_keys.create("benchmark", "gateway", actor="benchmark")
    few, empty = book.add_tree("small", 3), used_bytes()
    many = book.add_tree("large", USERS)
    book.add_fills(many, FILLS, settling_in_days=2)
    with_users, orders = used_bytes(), book.orders(many)
    installation.watch_calls()
    for _ in range(LIVE_ORDERS // 1000):
        book.reserve(list(islice(orders, 1000)), token)
    per_user, per_order = (with_users - empty) / USERS, (used_bytes() - with_users) / LIVE_ORDERS
    print(f"  memory: {per_user:,.0f} bytes a user holding 5 currencies, {per_order:,.0f} bytes a live order")

    installation.show_long_calls()
    with node.serving() as port:
        web = node.Connection(port)
        post, body = partial(web.expect, b'"accepted"', 1), next(book.order_bodies(few))
        # A web process looks each user up once, and again after a change of its tree's settings.
        for start in range(0, USERS, 1000):
            bodies = [body | {"user": user} for user in many[start : start + 1000]]
            web.send(node.request("/api/v1/orders/?dry_run=true", token, bodies))
        small, large = in_turns(
            {
                "3 users, no fills": (post, released_between_turns(few, token)),
                f"{USERS:,} users at random, {FILLS:,} fills": (post, released_between_turns(many, token)),
            },
            rounds=200,
            calls=CALLS,
        )
    return (
        0
        if installation.judge("POST orders/ in the large book, beside the small", large / small, 1.15)
        else 1
    )


if __name__ == "__main__":
    with installation.running():
        sys.exit(main())
