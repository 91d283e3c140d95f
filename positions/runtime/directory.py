"""What spans trees: which there are, which one a pool is in, and whose a key is.

It is on one shard of a cluster. While that is away or being rebuilt, Postgres answers in its place.
"""

from collections.abc import Callable

from common import names
from common.hooks import Hook
from common.redis.errors import ShardAway
from common.redis.topology import setup
from positions.runtime import functions, heads
from positions.runtime.formats import layout

# Takes a hash's name and a field. Gives that hash, or at least that field; None if Postgres is away too.
read_from_postgres = Hook[[str, str], dict[str, str] | None]()


def look_up(name: str, field: str, *, in_any_state: bool = False) -> bytes | None:
    def in_redis() -> dict[str, bytes | None]:
        head = heads.read([layout.DIRECTORY])[layout.DIRECTORY] if in_any_state else None
        (found,) = functions.lookup(
            layout.DIRECTORY, name, [field], (head.generation or "none") if head else None
        )
        if found is None and head and head.status == "building":
            raise functions.Closed
        return {field: found}

    return _or_from_postgres(in_redis, name, field).get(field)


def find_pool(name: str, *, in_any_state: bool = False) -> tuple[str, int | None]:
    """Its name as it is stored, and its tree."""
    for spelt in names.spellings(name):
        if tree := look_up("names", spelt, in_any_state=in_any_state):
            return spelt, int(tree)
    return name, None


def trees() -> list[int]:
    """Raises link.Closed while the list is not whole."""

    def in_redis() -> dict[str, bytes | None]:
        head = heads.read([layout.DIRECTORY])[layout.DIRECTORY]
        if head.status in ("", "building"):
            raise functions.Closed
        return {tree.decode(): None for tree in heads.scan_hash(layout.DIRECTORY, head.generation, "trees")}

    return list(map(int, _or_from_postgres(in_redis, "trees", "")))


def _or_from_postgres(
    in_redis: Callable[[], dict[str, bytes | None]], name: str, field: str
) -> dict[str, bytes | None]:
    try:
        return in_redis()
    except (ShardAway, functions.Closed):
        if not setup().is_cluster:
            raise
        found = read_from_postgres(name, field)
        if found is None:
            raise
        return {key: text.encode() for key, text in found.items() if text}
