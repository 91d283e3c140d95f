"""Calling the runtime's scripts.

Each thread keeps one connection and knows which server process is at its other end. Scripts compare
that with the one on which recovery last judged the tree, so a Redis that restarted on older data
decides nothing, without a word of SQL.
"""

import os
import threading
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import NoScriptError

from common.errors import Unavailable
from common.redis import Script
from positions.runtime import layout
from positions.runtime.messages import Change, Lookup
from positions.runtime.wire import Wire

_LUA = Path(__file__).parent / "lua"
CHECK, CHANGE, LOOKUP, READ = (Script(_LUA / f"{name}.lua") for name in ("check", "change", "lookup", "read"))

_FIELDS_PER_LOOKUP = 1000
_encode = msgspec.msgpack.Encoder().encode


class Closed(Unavailable):
    def __init__(self) -> None:
        super().__init__("the runtime is being rebuilt")


class Stale(Exception):
    """What the caller read of a tree has changed since. It reads again and retries."""

    def __init__(self, tree: int) -> None:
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
    reply = call(CHANGE, tree, message)
    return None if reply == b"DONE" else int(reply)


def lookup(tree: int, name: str, fields: list[str], generation: str | None = None) -> list[bytes | None]:
    found: list[bytes | None] = []
    remaining = iter(fields)
    while some := list(islice(remaining, _FIELDS_PER_LOOKUP)):
        found += call(LOOKUP, tree, Lookup(name, some, generation))
    return found


def call(script: Script, tree: int, message: object) -> Any:
    head, payload = layout.head_key(tree), _encode(message)
    try:
        reply = _evaluate(script, head, payload)
    except RedisConnectionError:
        # Most often a connection that died idle. Every script is safe to send twice.
        reply = _evaluate(script, head, payload)
    if reply == b"CLOSED":
        raise Closed
    if reply == b"STALE" or reply == b"CHANGED":
        raise Stale(tree)
    if reply == b"BACKLOG":
        raise Unavailable("too many decisions await their copy to Postgres")
    return reply


def _evaluate(script: Script, head: str, payload: bytes) -> Any:
    thread = _thread
    # Taken out while in use: after any failure the next call connects, and asks who is there, anew.
    wire, thread.wire = thread.wire or Wire(), None
    try:
        reply = wire.ask("EVALSHA", script.sha, "1", head, payload, wire.run_id)
    except NoScriptError:
        reply = wire.ask("EVAL", script.source, "1", head, payload, wire.run_id)
    thread.wire = wire
    return reply
