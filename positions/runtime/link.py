"""Calling the runtime's functions.

Each thread keeps one connection and knows which server process is at its other end. The functions
compare that with the one on which recovery last judged the tree, so a Redis that restarted on older
data decides nothing, without a word of SQL.
"""

import os
import threading
from itertools import islice
from typing import Any

import msgspec
from redis.exceptions import ConnectionError as RedisConnectionError

from common.errors import Unavailable
from positions.runtime import layout, library
from positions.runtime.messages import Change, Lookup, Sweep
from positions.runtime.wire import NoFunction, Wire

LIBRARY = library.Library(library.modules())

_FIELDS_PER_LOOKUP = 3000
_POOLS_PER_SWEEP = 100
_encode = msgspec.msgpack.Encoder().encode


class Closed(Unavailable):
    def __init__(self) -> None:
        super().__init__("the runtime is being rebuilt")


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


class _Thread(threading.local):
    wire: Wire | None = None


_thread = _Thread()


def _forget_wires() -> None:
    global _thread
    _thread = _Thread()


os.register_at_fork(after_in_child=_forget_wires)


def change(tree: int, message: Change) -> int | None:
    """Returns the stream's position, or None for a step that was already applied."""
    reply = call("change", tree, message)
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


def call(function: str, tree: int, message: object) -> Any:
    head, payload = layout.head_key(tree), _encode(message)
    try:
        reply = _evaluate(function, head, payload)
    except RedisConnectionError:
        # Most often a connection that died idle. Every function is safe to call twice.
        reply = _evaluate(function, head, payload)
    if reply == b"CLOSED":
        raise Closed
    if reply == b"STALE" or reply == b"CHANGED":
        raise Stale(tree)
    if reply == b"BEHIND":
        raise Behind(tree)
    if reply == b"BACKLOG":
        raise Unavailable("too many decisions await their copy to Postgres")
    return reply


def _evaluate(function: str, head: str, payload: bytes) -> Any:
    thread = _thread
    # Taken out while in use: after any failure the next call connects, and asks who is there, anew.
    wire, thread.wire = thread.wire or Wire(), None
    command = ("FCALL", LIBRARY.functions[function], "1", head, payload, wire.run_id)
    try:
        reply = wire.ask(*command)
    except NoFunction:
        wire.ask("FUNCTION", "LOAD", "REPLACE", LIBRARY.source)
        reply = wire.ask(*command)
    thread.wire = wire
    return reply
