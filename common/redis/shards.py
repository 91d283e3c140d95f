"""Commands for the primary that holds a key. Each must be safe to send twice.

An answer counts only if its server is still the primary when it arrives. Nothing follows a key into a
slot that is half moved: the call waits until all of the slot is in one place.
"""

import asyncio
import os
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from redis.exceptions import AuthenticationError
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import TimeoutError as RedisTimeoutError

from common.concurrency import event_loop
from common.redis.errors import Redirected, ShardAway
from common.redis.primary_connection import Command, PrimaryConnection
from common.redis.primary_watch import PrimaryWatch
from common.redis.topology import setup

K = TypeVar("K", bound=Hashable)
T = TypeVar("T")

_COMMANDS_PER_ROUND = 500
_MOVE_SECONDS = 1.5
_MOVE_PAUSE_SECONDS = 0.005


class Answer(NamedTuple):
    value: Any
    server: str  # as identities.of names it


class ShardErrors(dict[K, ShardAway]):
    """What could not be done because its shard is away, for work that goes on with the rest."""

    @contextmanager
    def noting(self, what: K) -> Iterator[None]:
        try:
            yield
        except ShardAway as away:
            self[what] = away

    def raise_for(self, wanted: Iterable[K]) -> None:
        for one in wanted:
            if one in self:
                raise self[one]


class _Thread(threading.local):
    def __init__(self) -> None:
        # By shard. Only the thread of an event loop uses several at once.
        self.idle: dict[str, list[PrimaryConnection]] = defaultdict(list)


_thread = _Thread()
_watches: dict[str, PrimaryWatch] = {}


def forget_all() -> None:
    global _thread
    _thread = _Thread()
    _watches.clear()
    setup.cache_clear()


os.register_at_fork(after_in_child=forget_all)


def hang_up() -> None:
    """This thread's next calls connect, and ask who is there, anew."""
    for idle in list(_thread.idle.values()):
        _close_all(idle)


def watch(shard: str) -> PrimaryWatch:
    return _watches.get(shard) or _watches.setdefault(shard, PrimaryWatch(setup(), shard))


def fail_if_away(key: str) -> None:
    """For the shared client, which would wait out its time-outs on a shard that is frozen."""
    if setup().is_cluster:
        on_primary(key, lambda _: None)


def ask(*command: Any) -> Any:
    """Its second word is the key."""
    return on_primary(command[1], lambda connection: connection.ask(*command))


def on_primary(key: str, action: Callable[[PrimaryConnection], T]) -> T:
    servers, deadline, is_resent = setup(), 0.0, False
    while True:
        shard = servers.shard_of(key)
        try:
            return _on(shard, action)
        except Redirected as redirected:
            deadline = _wait_for_move(shard, servers.follow(shard, redirected), deadline)
        except RedisConnectionError:
            # Most often a connection that died idle, or a primary that has changed.
            if is_resent:
                raise
            is_resent = True


def on_shard(shard: str, action: Callable[[PrimaryConnection], T]) -> T:
    try:
        return _on(shard, action)
    except RedisConnectionError:
        return _on(shard, action)


def by_shard(keys: Mapping[K, str]) -> dict[str, list[K]]:
    found, servers = defaultdict(list), setup()
    for name, key in keys.items():
        found[servers.shard_of(key)].append(name)
    return found


def ask_each(commands: Mapping[K, Command], missed: ShardErrors[K] | None = None) -> dict[K, Answer]:
    """In a few round trips for each shard. With `missed`, a shard that is away does not stop the others."""
    answers: dict[K, Answer] = {}
    away: ShardErrors[K] = ShardErrors()
    left, deadline, is_resent = commands, 0.0, False
    while left:
        moving: dict[K, tuple[str, bool]] = {}
        for shard, names in by_shard({name: command[1] for name, command in left.items()}).items():
            try:
                for name, answer in _ask_one_shard(shard, {name: left[name] for name in names}):
                    if isinstance(answer.value, Redirected):
                        moving[name] = shard, setup().follow(shard, answer.value)
                    else:
                        answers[name] = answer
            except ShardAway as error:
                away |= {name: error for name in names if name not in answers}
        again = list(moving)
        if not is_resent:  # The slots of a shard that is away may have a new primary by now.
            again += [name for name in away if setup().shard_of(left[name][1]) != away[name].shard]
        try:
            for shard, has_arrived in set(moving.values()):
                deadline = _wait_for_move(shard, has_arrived, deadline)
        except ShardAway as error:
            away, again = ShardErrors(away | dict.fromkeys(moving, error)), []
        left, is_resent = {name: left[name] for name in again}, True
    failed = {name: error for name, error in away.items() if name not in answers}
    if missed is None:
        away.raise_for(failed)
    else:
        missed |= failed
    return answers


def _ask_one_shard(shard: str, commands: Mapping[K, Command]) -> Iterator[tuple[K, Answer]]:
    names = iter(commands)
    while some := list(islice(names, _COMMANDS_PER_ROUND)):

        def ask_some(connection: PrimaryConnection) -> list[Answer]:
            return [
                Answer(reply, connection.server)
                for reply in connection.ask_many([commands[name] for name in some])
            ]

        yield from zip(some, on_shard(shard, ask_some), strict=True)


def _wait_for_move(shard: str, has_arrived: bool, deadline: float) -> float:
    now = time.monotonic()
    if deadline and now > deadline:
        raise ShardAway(shard, "is moving a slot")
    # Two nodes may name each other for a moment.
    if deadline or not has_arrived:
        event_loop.blocking(time.sleep)(_MOVE_PAUSE_SECONDS)
    return deadline or now + _MOVE_SECONDS


def _on(shard: str, action: Callable[[PrimaryConnection], T]) -> T:
    servers = setup()
    if not servers.can_fail_over:
        return _with_connection(shard, None, action)
    watching = watch(shard)

    def on_the_primary(connection: PrimaryConnection) -> T:
        result = action(connection)
        watching.require(connection.server)
        return result

    try:
        return _with_connection(shard, watching.primary(), on_the_primary)
    except asyncio.CancelledError:  # On an event loop, that is how a call runs out of time.
        watching.doubt()
        raise
    except (RedisConnectionError, RedisTimeoutError) as error:
        watching.doubt()
        if servers.is_cluster and not isinstance(error, AuthenticationError):
            raise ShardAway(shard) from error
        raise


def _with_connection(shard: str, primary: str | None, action: Callable[[PrimaryConnection], T]) -> T:
    """It is taken out while in use. After any failure the next call connects, and asks who is there, anew."""
    idle = _thread.idle[shard]
    if idle and primary not in (None, idle[-1].server):
        _close_all(idle)
    connection = idle.pop() if idle else PrimaryConnection(setup().dial(shard))
    try:
        result = action(connection)
    except Redirected:
        idle.append(connection)
        raise
    except BaseException:
        idle.append(connection)
        _close_all(idle)
        raise
    idle.append(connection)
    return result


def _close_all(idle: list[PrimaryConnection]) -> None:
    closing, idle[:] = list(idle), []
    for connection in closing:
        connection.close()
