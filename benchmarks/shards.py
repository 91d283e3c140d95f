"""A check on a cluster beside one Redis, and how the work of 1,000 trees divides over 1, 2 and 4 shards.

usage: python -m benchmarks.shards        (needs Debian's redis-server, and the extra `dev`)
"""

import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice
from typing import Any

from django.conf import settings

from benchmarks.harness import book, installation
from benchmarks.harness.timing import Contender, in_turns
from common import api_keys
from common.redis import shards
from positions.orders import archive
from positions.recovery import integrity, sync
from positions.runtime import directory, heads, tree_cache
from tests import support
from tests.failover.redis_servers import LOGIN, Cluster, Server

TREES, ORDERS, CALLS = 1000, 20_000, 50


def switch_to(url: str) -> None:
    settings.REDIS_URL = url
    shards.forget_all()
    tree_cache.forget_all()


def install_on(url: str, trees: int) -> tuple[list[str], str]:
    """The users, and a key."""
    switch_to(url)
    support.reset()
    users = book.add_trees([f"broker{number}" for number in range(trees)], 1)
    sync.keep_in_step()
    sync.review()
    return users, api_keys.create("benchmark", "gateway", actor="benchmark")


def checks_on(url: str) -> Contender:
    """A process has one set-up at a time, so each round first connects and warms up."""
    users, token = install_on(url, 1)
    check, priced = book.checks(book.orders(users), token)

    def rounds() -> Iterator[Any]:
        while True:
            switch_to(url)
            heads.grant_lease(directory.trees(), time.monotonic())
            for given in islice(priced, 20):
                check(given)
            yield from islice(priced, CALLS)

    return check, rounds()


def cost_of_a_check(stack: ExitStack) -> bool:
    cluster = stack.enter_context(Cluster(installation.HOME / "three")).start(3, with_replicas=False)
    one = Server(installation.HOME / "one")
    stack.callback(one.kill)
    contenders = {
        "one Redis": checks_on(f"redis://{LOGIN}{one.name}"),
        "three shards": checks_on(cluster.url),
    }
    single, sharded = in_turns(contenders, rounds=100, calls=CALLS)
    return installation.judge("a check on a cluster, beside one Redis", sharded / single, 1.3)


def counters(server: Server) -> Counter[str]:
    cpu, commands = server.redis.info("cpu"), server.redis.info("commandstats")
    calls = commands.get("cmdstat_fcall", {}).get("calls", 0)
    return Counter(microseconds=(cpu["used_cpu_sys"] + cpu["used_cpu_user"]) * 1e6, calls=calls)


def division_of_work(cluster: Cluster) -> None:
    users, token = install_on(cluster.url, TREES)
    trees, orders = integrity.roots(), list(islice(book.orders(users), ORDERS))
    for name in users:
        tree_cache.locate(name, token)
    before, own_before, leased_at = [counters(server) for server in cluster.servers], time.process_time(), 0.0
    for order in orders:
        if time.monotonic() > leased_at + 1:  # as a worker does
            heads.grant_lease(trees, leased_at := time.monotonic())
        book.reserve([order], token)
    own = (time.process_time() - own_before) / ORDERS * 1e6
    used = [counters(server) - was for server, was in zip(cluster.servers, before, strict=True)]
    print(f"  {len(used)} shard(s): {sum(one['calls'] for one in used) / ORDERS:.3f} calls an order in all")
    for one in used:
        print(f"    {one['calls'] / ORDERS:6.1%}: {one['microseconds'] / one['calls']:.0f} µs of CPU each")
    started = time.perf_counter()
    archive.copy_orders(max_seconds=600)
    copied = time.perf_counter()
    sync.keep_in_step()
    quiet_ms = (time.perf_counter() - copied) * 1000
    print(f"    Python: {own:.0f} µs of CPU an order")
    print(f"    copying to Postgres: {ORDERS / (copied - started):,.0f} a second")
    print(f"    judging all trees and renewing their leases: {quiet_ms:.0f} ms")


def main() -> int:
    with ExitStack() as stack:
        is_met = cost_of_a_check(stack)
    for count in (1, 2, 4):
        with Cluster(installation.HOME / str(count)) as cluster:
            division_of_work(cluster.start(count, with_replicas=False))
    return 0 if is_met else 1


if __name__ == "__main__":
    with installation.running():
        sys.exit(main())
