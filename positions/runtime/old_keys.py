"""What rebuilds leave behind in Redis."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from common.redis import shards
from common.redis.errors import ShardAway
from common.redis.primary_connection import PrimaryConnection
from common.redis.topology import setup
from positions.runtime import heads
from positions.runtime.formats import layout


def drop(gone: set[int]) -> None:
    """A key is old if its head, read after it was seen, names another generation: none ever comes back."""
    for tree in gone:
        shards.ask("UNLINK", layout.head_key(tree))
    for shard in setup().shards():
        with suppress(ShardAway):  # Its keys go with the next rebuild.
            for keys in _scan(shard, layout.EVERY_KEY):
                some = {key.decode(): parts for key in keys if (parts := layout.KEY_PARTS.match(key))}
                current = heads.read({int(parts[1]) for parts in some.values()})
                old = (
                    key for key, parts in some.items() if _is_old(parts[2].decode(), current[int(parts[1])])
                )
                shards.ask_each({key: ("UNLINK", key) for key in old})


def drop_everything() -> None:
    """All that Reflector keeps in Redis. An ACL may forbid FLUSHDB, and the server may hold others' keys."""
    for shard in setup().shards():
        for keys in _scan(shard, "rf:*"):
            shards.ask_each({key: ("UNLINK", key.decode()) for key in keys})


def _is_old(generation: str, head: heads.Head) -> bool:
    return not head.generation or generation not in ("head", head.generation)


def _scan(shard: str, pattern: str) -> Iterator[list[bytes]]:
    cursor = b""

    def step(connection: PrimaryConnection) -> Any:
        return connection.ask("SCAN", cursor or 0, "MATCH", pattern, "COUNT", 1000)

    while cursor != b"0":
        cursor, keys = shards.on_shard(shard, step)
        yield keys
