"""The desk's pages with 10,000 users, beside a floor: fetching every pool's name and utilisation.

usage: python -m benchmarks.overview [USERS]

Pages are asked for in process, with a login. It runs on embedded servers in a temporary home.
"""

from benchmarks.harness import installation  # isort: skip

import random
import sys
import time
from collections.abc import Callable
from statistics import median
from typing import Any

from django.contrib.auth.models import User
from django.db import connection
from django.test import Client
from django.test.utils import CaptureQueriesContext

from benchmarks.harness import book
from common.shapes import convert
from positions import position
from positions.models import Pool
from positions.pools import changes
from positions.rules.pool_definition import PoolDefinition
from positions.runtime import health

FILLS_PER_USER = 20
ROUNDS = 15


def add_users(names: list[str], parents: list[str | None], fills: int) -> None:
    """With limits that put a few of them near or over."""
    chance = random.Random(1)
    pools = [
        {
            "name": name,
            "parent": parent,
            "expiry": "settlement",
            "limits": {"downside": chance.randrange(10**7, 10**8)},
        }
        for name, parent in zip(names, parents, strict=True)
    ]
    changes.apply(convert(pools, list[PoolDefinition]), actor="benchmark")
    book.add_fills(names, fills * len(names), settling_in_days=2)


def floor() -> object:
    return list(Pool.objects.order_by().values_list("pk", "name")), health.read().usage_percents()


def compare(web: Client, paths: list[str]) -> None:
    def fetch(path: str) -> None:
        page = web.get(path)
        assert page.status_code == 200
        assert "No live figures" not in page.text

    calls: dict[str, Callable[[], Any]] = {"floor": floor, **{p: lambda p=p: fetch(p) for p in paths}}
    times: dict[str, list[float]] = {name: [] for name in calls}
    # In turns, so that all meet the same noise.
    for _ in range(ROUNDS):
        for name, call in calls.items():
            started = time.perf_counter()
            call()
            times[name].append((time.perf_counter() - started) * 1000)
    for name, call in calls.items():
        with CaptureQueriesContext(connection) as queries:
            call()
        took, ratio = median(times[name]), median(times[name]) / median(times["floor"])
        print(f"  {name:34} {took:7.1f} ms  {ratio:5.1f}x the floor  {len(queries):3} queries")


def main(users: int) -> None:
    web = Client(headers={"Host": "localhost"})
    web.force_login(User.objects.create_superuser("benchmark"))
    names = book.add_tree("broker", users)
    add_users(names, [f"broker-fund-{n // book.USERS_PER_FUND}" for n in range(users)], FILLS_PER_USER)
    print(f"{users:,} users in one tree, {users * FILLS_PER_USER:,} fills; medians of {ROUNDS}")
    tabs = [f"/pools/{pool}/{tab}" for pool in ("broker", names[0]) for tab in ("", "fills/", "settlement/")]
    compare(web, ["/", "/?q=user-99", "/?page=100", *tabs, "/admin/positions/pool/"])
    started = time.perf_counter()
    for pool in Pool.objects.all():
        position.now(pool)
    print(f"  reading every pool in full instead {(time.perf_counter() - started) * 1000:7.0f} ms")
    alone = [f"alone-{number}" for number in range(users // 10)]
    add_users(alone, [None] * len(alone), FILLS_PER_USER)
    print(f"and {len(alone):,} more users, each a tree of its own")
    compare(web, ["/"])


if __name__ == "__main__":
    with installation.running():
        main(int(sys.argv[1]) if sys.argv[1:] else 10_000)
