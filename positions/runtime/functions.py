"""Calling the runtime's functions.

Each connection knows which server is at its other end. The functions compare that with the one on which
recovery last judged the tree, so a Redis that restarted on older data, or a promoted replica, decides
nothing, without a word of SQL.
"""

from contextlib import suppress
from itertools import islice
from typing import Any

import msgspec
from redis.exceptions import RedisError

from common.errors import Unavailable
from common.hooks import Hook
from common.redis import nodes, server_identity, shards
from common.redis.errors import NoFunction
from common.redis.primary_connection import Meanwhile, PrimaryConnection
from common.redis.topology import setup
from positions.runtime import heads, library
from positions.runtime.formats import layout
from positions.runtime.formats.messages import Change, Lookup, Sweep
from positions.runtime.heads import Head

# For when a tree is found on a server that may lack some of it.
heal_soon = Hook[[], None]()

LIBRARY = library.Library(library.modules())

_FIELDS_PER_LOOKUP = 3000
_POOLS_PER_SWEEP = 100
_encode = msgspec.msgpack.Encoder().encode


class Closed(Unavailable):
    def __init__(self) -> None:
        super().__init__("the runtime is being rebuilt")


class ServerChanged(Closed):
    """The tree has come through a restart or a failover."""


class Behind(Unavailable):
    """The tree lacks something that Postgres has, or has been out of touch and may."""

    def __init__(self, tree: int) -> None:
        super().__init__("the runtime is catching up")
        self.tree = tree


class Stale(Unavailable):
    """What the caller read of a tree has changed since. It reads again and retries."""

    def __init__(self, tree: int) -> None:
        super().__init__("the runtime kept changing under this request")
        self.tree = tree


def change(tree: int, message: Change, meanwhile: Meanwhile = None) -> int | None:
    """Returns the stream's position, or None for a step that was already applied."""
    reply = call("change", tree, message, meanwhile)
    return None if reply == b"DONE" else int(reply)


def lookup(tree: int, name: str, fields: list[str], generation: str | None = None) -> list[bytes | None]:
    found: list[bytes | None] = []
    remaining = iter(fields)
    while some := list(islice(remaining, _FIELDS_PER_LOOKUP)):
        found += call("lookup", tree, Lookup(name, some, generation))
    return found


def sweep(tree: int, generation: str, pools: list[int]) -> None:
    done = 0
    while done < len(pools):
        done += call("sweep", tree, Sweep(generation, list(map(str, pools[done : done + _POOLS_PER_SWEEP]))))


def follow(tree: int, head: Head) -> bool:
    """Let a tree go on where it is now, if nothing of it can have been lost on the way there.

    Returns whether it may. `head` is kept up to date.
    """
    if not head.is_elsewhere:
        return True
    known = head.primaries.split()
    if not server_identity.is_same_term(head.server, head.found_on) and not (
        head.found_on in known
        and server_identity.came_by_migration(head.server, head.found_on, known, nodes.census())
    ):
        return False
    # Its lease went by another clock.
    now = {"server": head.found_on, "lease_ms": "0"}
    _evaluate(
        "change",
        tree,
        _encode(Change(generation=head.generation, head_was={"server": head.server}, head=now)),
    )
    head.server = head.found_on
    return True


def call(function: str, tree: int, message: object, meanwhile: Meanwhile = None) -> Any:
    reply = _evaluate(function, tree, payload := _encode(message), meanwhile)
    if reply == b"ELSEWHERE":
        shards.hang_up()
        if follow(tree, heads.read([tree])[tree]):
            reply = _evaluate(function, tree, payload)
        if reply == b"ELSEWHERE":
            heal_soon()
            raise ServerChanged
    if reply == b"CLOSED":
        raise Closed
    if reply == b"STALE" or reply == b"CHANGED":
        raise Stale(tree)
    if reply == b"BEHIND":
        raise Behind(tree)
    if reply == b"BACKLOG":
        raise Unavailable("too many decisions await their copy to Postgres")
    return reply


def drop_other_libraries() -> None:
    """Those of other versions. A process that still needs one loads it again."""

    def drop(connection: PrimaryConnection) -> None:
        for row in connection.ask("FUNCTION", "LIST", "LIBRARYNAME", library.PREFIX + "[0-9a-f]" * 16):
            if (name := row[row.index(b"library_name") + 1].decode()) != LIBRARY.name:
                connection.ask("FUNCTION", "DELETE", name)

    for shard in setup().shards():
        with suppress(RedisError):  # They do no harm until the next start.
            shards.on_shard(shard, drop)


def _evaluate(function: str, tree: int, payload: bytes, meanwhile: Meanwhile = None) -> Any:
    """Every function is safe to call twice."""
    head = layout.head_key(tree)
    keys = ("2", head, layout.absent_key(tree)) if setup().is_cluster else ("1", head)

    def evaluate(connection: PrimaryConnection) -> Any:
        command = ("FCALL", LIBRARY.functions[function], *keys, payload, connection.server)
        try:
            return connection.ask(*command, meanwhile=meanwhile)
        except NoFunction:
            connection.ask("FUNCTION", "LOAD", "REPLACE", LIBRARY.source)
            return connection.ask(*command)

    return shards.on_primary(head, evaluate)
