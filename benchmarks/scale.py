"""Whether the check slows down as the book grows, and what the runtime's memory goes to.

usage: python -m benchmarks.scale
"""

import sys
from collections.abc import Iterator
from itertools import islice

from benchmarks.harness import book, installation
from benchmarks.harness.timing import in_turns
from common import api_keys
from common.redis import client
from positions.orders import archive
from positions.rules.orders.order_messages import NewOrder

USERS, FILLS, LIVE_ORDERS = 10_000, 1_000_000, 100_000
CALLS = 50


def used_bytes() -> int:
    archive.copy_orders(max_seconds=600)
    return int(client().info("memory")["used_memory"])


def released_between_turns(users: list[str], token: str) -> Iterator[NewOrder]:
    """So that each book stays the size that it is said to be."""
    orders = book.orders(users)
    while True:
        yield from (some := list(islice(orders, CALLS)))
        book.release(some, token)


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

    def check(order: NewOrder) -> None:
        book.reserve([order], token)

    small, large = in_turns(
        {
            "3 users, no fills": (check, released_between_turns(few, token)),
            f"{USERS:,} users, {FILLS:,} fills, {LIVE_ORDERS:,} live": (
                check,
                released_between_turns(many, token),
            ),
        },
        rounds=300,
        calls=CALLS,
    )
    print(f"  the longest took {installation.longest_call_ms():.1f} ms")
    return 0 if installation.judge("a check in the large book, beside the small", large / small, 1.15) else 1


if __name__ == "__main__":
    with installation.running():
        sys.exit(main())
