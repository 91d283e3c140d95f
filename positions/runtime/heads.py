"""Reading the heads of many trees at once."""

from collections.abc import Collection, Iterable, Mapping

import msgspec
from django.conf import settings

from common.redis import client
from positions.runtime import layout

# How long a tree decides without anyone having seen that it lacks nothing.
LEASE_MS = 2500

_HEADS_PER_ROUND = 500


class Head(msgspec.Struct):
    generation: str = ""
    format: str = ""
    # open; closed for a rebuild, then building; broken or lost once a call found it so
    status: str = ""
    server: str = ""
    position: int = 0
    copied: int = 0
    fills_seq: int = 0
    settings_seq: int = 0
    rates_version: int = 0
    swept: int = 0  # the rates version at which every pool's alerts were last reviewed
    orders_dated: bool = False  # whether live orders count on the dates on which they would settle now
    stops: str = ""


def read(trees: Collection[int]) -> dict[int, Head]:
    names, ids, rows = Head.__struct_fields__, list(trees), []
    for start in range(0, len(ids), _HEADS_PER_ROUND):
        pipeline = client().pipeline(transaction=False)
        for tree in ids[start : start + _HEADS_PER_ROUND]:
            pipeline.hmget(layout.head_key(tree), names)
        rows += pipeline.execute()
    given = ({name: value.decode() for name, value in zip(names, row, strict=True) if value} for row in rows)
    return {
        tree: msgspec.convert(fields, Head, strict=False) for tree, fields in zip(ids, given, strict=True)
    }


def server_id() -> str:
    return str(client().info("server")["run_id"])


def now_ms() -> int:
    """By Redis' clock, which is the only one that leases go by."""
    seconds, microseconds = client().time()
    return int(seconds * 1000 + microseconds // 1000)


def grant_lease(trees: Iterable[int], since_ms: int) -> None:
    """`since_ms` is from before Postgres was asked whether these trees lack anything."""
    pipeline = client().pipeline(transaction=False)
    for tree in trees:
        pipeline.hset(layout.head_key(tree), "lease_ms", since_ms + LEASE_MS)
    pipeline.execute()


def scan_hash(tree: int, generation: str, name: str) -> dict[bytes, bytes]:
    """A whole hash, in calls that are short enough not to hold up order checks."""
    return scan_hashes({tree: Head(generation)}, name)


def scan_hashes(trees: Mapping[int, Head], name: str) -> dict[bytes, bytes]:
    """That hash of every tree, merged. Thousands of small trees share a few round trips."""
    found: dict[bytes, bytes] = {}
    cursors = [(layout.key(tree, head.generation, name), 0) for tree, head in trees.items()]
    while cursors:
        some, cursors = cursors[:_HEADS_PER_ROUND], cursors[_HEADS_PER_ROUND:]
        pipeline = client().pipeline(transaction=False)
        for key, cursor in some:
            pipeline.hscan(key, cursor, count=1000)
        for (key, _), (cursor, fields) in zip(some, pipeline.execute(), strict=True):
            found |= fields
            cursors += [(key, cursor)] if cursor else []
    return found


def listed_trees() -> list[int]:
    directory = read([layout.DIRECTORY])[layout.DIRECTORY]
    return [int(tree) for tree in scan_hash(layout.DIRECTORY, directory.generation, "trees")]


def problems() -> list[str]:
    """Why some tree would not decide an order now."""
    server, found = server_id(), read([layout.DIRECTORY, *listed_trees()]).values()
    closed = any((head.status, head.server, head.format) != ("open", server, layout.FORMAT) for head in found)
    backlog = max(head.position - head.copied for head in found)
    faults = {
        "the runtime is being rebuilt": closed,
        f"{backlog} decisions await their copy to Postgres": backlog > settings.MAX_ORDER_BACKLOG,
    }
    return [fault for fault, holds in faults.items() if holds]
