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

import hiredis
import msgspec
from redis.backoff import NoBackoff
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import NoScriptError
from redis.retry import Retry

from common.errors import Unavailable
from common.redis import Script, client
from positions.runtime import layout
from positions.runtime.messages import Change, Check, Lookup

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


class _Line(threading.local):
    connection: Any = None
    server = b""


_line = _Line()


def _forget_line() -> None:
    global _line
    _line = _Line()


os.register_at_fork(after_in_child=_forget_line)


def check(tree: int, message: Check) -> bytes:
    return bytes(call(CHECK, tree, message))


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
    line = _line
    # Taken out while in use: after any failure the next call connects, and asks who is there, anew.
    connection, line.connection = line.connection or _connect(line), None
    try:
        reply = _ask(connection, "EVALSHA", script.sha, 1, head, payload, line.server)
    except NoScriptError:
        reply = _ask(connection, "EVAL", script.source, 1, head, payload, line.server)
    line.connection = connection
    return reply


def _connect(line: _Line) -> Any:
    pool = client().connection_pool
    connection = pool.connection_class(**pool.connection_kwargs | {"retry": Retry(NoBackoff(), 0)})
    line.server = _ask(connection, "INFO", "server").partition(b"run_id:")[2].split()[0]
    return connection


def _ask(connection: Any, *command: Any) -> Any:
    connection.send_packed_command([hiredis.pack_command(command)], check_health=False)
    return connection.read_response()
