"""The state of the whole runtime, for monitoring and the desk."""

from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

from django.conf import settings
from redis.exceptions import ResponseError

from common import disk
from common.outages import refusal_of_redis
from common.redis.errors import ShardAway
from common.redis.shards import ShardErrors
from common.redis.topology import setup
from positions.runtime import directory, functions, heads
from positions.runtime.formats import layout
from positions.runtime.heads import Head


class Health(NamedTuple):
    trees: dict[int, Head]  # those that answered, and the directory
    missed: ShardErrors[int]
    refusals: dict[int, str]  # of the trees whose server answers, but takes no order

    @property
    def problems(self) -> list[str]:
        """Why some tree would not decide an order now."""
        backlog = max((head.backlog for head in self.trees.values()), default=0)
        faults = {
            **dict.fromkeys(sorted(map(str, [*self.missed.values(), *self.refusals.values()])), True),
            "the runtime is being rebuilt": not all(head.is_open for head in self.trees.values()),
            f"{backlog} decisions await their copy to Postgres": backlog > settings.MAX_ORDER_BACKLOG,
        }
        return [fault for fault, holds in faults.items() if holds]

    @property
    def decides(self) -> bool:
        """In a cluster it is enough that some tree does: a load balancer must not turn their orders away."""
        return not self.problems or (
            setup().is_cluster
            and any(
                head.is_open and head.backlog <= settings.MAX_ORDER_BACKLOG
                for tree, head in self.trees.items()
                if tree != layout.DIRECTORY and tree not in self.refusals
            )
        )

    @property
    def backlog(self) -> int:
        return sum(head.backlog for head in self.trees.values())

    def usage_percents(self) -> dict[int, int]:
        """Pool id -> the whole percent used of its tightest limit, for every pool above 0.

        Cheap enough for thousands of pools. After a rate move it lags by a second or so.
        """
        found = heads.scan_hashes(self.trees, "usage", self.missed)
        return {int(pool): int(percent) for pool, percent in found.items()}


def read() -> Health:
    trees, missed = [layout.DIRECTORY], ShardErrors[int]()
    with suppress(functions.Closed, ShardAway):  # Its own head says so.
        trees += directory.trees()
    found = heads.read(trees, missed)
    for tree, head in found.items():
        with missed.noting(tree):
            functions.follow(tree, head)
    return Health(found, missed, _refusals(found, missed))


def _refusals(trees: Collection[int], missed: ShardErrors[int]) -> dict[int, str]:
    if refusal := disk.refusal():
        return dict.fromkeys(trees, refusal)
    found: dict[int, str] = {}
    for shard, some in heads.by_shard(trees).items():
        try:
            with missed.noting(some[0]):
                functions.call("probe", some[0], [])
        except ResponseError as error:
            server = f"the Redis shard {shard}" if shard else "Redis"
            found |= dict.fromkeys(some, f"{server} {refusal_of_redis(error) or f'refuses orders: {error}'}")
    return found


def read_with_usage() -> tuple[Health, dict[int, int]]:
    """The health is from after the scan: a tree that was being rebuilt meanwhile reads as unused."""
    percents = read().usage_percents()
    return read(), percents
