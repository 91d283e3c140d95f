"""Reading the heads of many trees at once. With `missed`, those whose shard is away are left out."""

import time
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from functools import partial

import msgspec

from common import disk
from common.redis import shards
from common.redis.errors import ShardAway
from common.redis.primary_connection import PrimaryConnection
from common.redis.shards import ShardErrors
from positions.runtime.formats import layout

# How long a tree decides without anyone having seen that it lacks nothing.
LEASE_MS = 2500


class Head(msgspec.Struct):
    generation: str = ""
    format: str = ""
    # open; closed for a rebuild, then building; broken or lost once a call found it so
    status: str = ""
    server: str = ""  # on which it was last judged
    primaries: str = ""  # of a cluster, at a time when the tree was on that server
    position: int = 0
    copied: int = 0
    fills_seq: int = 0
    settings_seq: int = 0
    rates_version: int = 0
    swept: int = 0  # the rates version at which every pool's alerts were last reviewed
    orders_dated: bool = False  # whether live orders count on the dates on which they would settle now
    stops: str = ""
    lease_ms: int = 0  # until when it decides, by its shard's clock
    found_on: str = ""  # not stored: the server that has answered

    @property
    def is_elsewhere(self) -> bool:
        return self.server != self.found_on

    @property
    def backlog(self) -> int:
        return self.position - self.copied

    @property
    def is_open(self) -> bool:
        return (self.status, self.format) == ("open", layout.FORMAT) and not self.is_elsewhere


_STORED = [name for name in Head.__struct_fields__ if name != "found_on"]


def read(trees: Collection[int], missed: ShardErrors[int] | None = None) -> dict[int, Head]:
    answers = shards.ask_each({tree: ("HMGET", layout.head_key(tree), *_STORED) for tree in trees}, missed)
    return {tree: _head(*answers[tree]) for tree in trees if tree in answers}


def _head(row: list[bytes | None], server: str) -> Head:
    fields = {name: value.decode() for name, value in zip(_STORED, row, strict=True) if value}
    return msgspec.convert(fields | {"found_on": server}, Head, strict=False)


def by_shard(trees: Iterable[int]) -> dict[str, list[int]]:
    return shards.by_shard({tree: layout.head_key(tree) for tree in trees})


def clocks(trees: Iterable[int]) -> dict[int, float]:
    """The time of each whose shard answers."""
    found: dict[int, float] = {}
    for shard, some in by_shard(trees).items():
        with suppress(ShardAway):
            found |= dict.fromkeys(some, shards.on_shard(shard, _time_on))
    return found


def _time_on(connection: PrimaryConnection) -> float:
    seconds, microseconds = map(int, connection.ask("TIME"))
    return seconds + microseconds / 1e6


def grant_lease(trees: Iterable[int], since: float) -> None:
    """`since` is by time.monotonic, and from before Postgres was asked whether these trees lack anything."""
    if disk.refusal():
        return
    for shard, some in by_shard(trees).items():
        with suppress(ShardAway):
            shards.on_shard(shard, partial(_grant_on, trees=some, since=since))


def _grant_on(connection: PrimaryConnection, trees: list[int], since: float) -> None:
    # A lease goes by the clock of its own shard. Measured after the reply, it can only come out shorter.
    until_ms = int((_time_on(connection) - (time.monotonic() - since)) * 1000) + LEASE_MS
    connection.ask_many([("HSET", layout.head_key(tree), "lease_ms", until_ms) for tree in trees])


def scan_hash(tree: int, generation: str, name: str) -> dict[bytes, bytes]:
    """A whole hash, in calls that are short enough not to hold up order checks."""
    return scan_hashes({tree: Head(generation)}, name)


def scan_hashes(
    trees: Mapping[int, Head], name: str, missed: ShardErrors[int] | None = None
) -> dict[bytes, bytes]:
    """That hash of every tree, merged. Thousands of small trees share a few round trips."""
    found: dict[bytes, bytes] = {}
    keys = {tree: layout.key(tree, head.generation, name) for tree, head in trees.items()}
    cursors = dict.fromkeys(trees, (b"0", ""))
    while asked := cursors:
        commands = {tree: ("HSCAN", keys[tree], cursor, "COUNT", 1000) for tree, (cursor, _) in asked.items()}
        cursors = {}
        for tree, ((cursor, flat), server) in shards.ask_each(commands, missed).items():
            found.update(zip(flat[::2], flat[1::2], strict=True))
            if asked[tree][1] not in ("", server):
                cursors[tree] = b"0", ""  # A cursor means nothing to another server.
            elif cursor != b"0":
                cursors[tree] = cursor, server
    return found
