"""Bounds on every wait for Postgres.

The server ends a slow query, a long wait for a lock, and a session that sits on one. A frozen server
enforces nothing, so the client gives up too.
"""

import select
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple, Self

import psycopg
from django.db import DatabaseError, InterfaceError, OperationalError, connection
from django.db.backends.signals import connection_created
from django.dispatch import receiver
from psycopg.errors import _WaitTimeout

AWAY = (OperationalError, InterfaceError)


class Bounds(NamedTuple):
    """In seconds. `idle` is for a session that holds a lock or a transaction: its process may be frozen."""

    query: float
    lock: float
    idle: float


USUAL = Bounds(query=30, lock=5, idle=30)
# For work that grows with the installation: a rebuild, a roll, an import, a migration.
LONG = Bounds(query=3600, lock=120, idle=300)
_TO_SHOW_LIFE_SECONDS = 2
BRIEF_SECONDS = 4


class _Thread(threading.local):
    bounds = USUAL
    reply_seconds = USUAL.query + 1
    locks_held = 0
    locks_granted = 0  # without one that is only asked for


_thread = _Thread()


class Connection(psycopg.Connection):
    prepared: set[str]
    answered_at = 0.0

    @classmethod
    def connect(cls, *args: Any, **kwargs: Any) -> Self:
        new = super().connect(*args, **kwargs)
        new.prepared = set()
        new.execute(_bounds_sql(USUAL, holds_lock=False))
        return new

    def execute(self, query: Any, *args: Any, **kwargs: Any) -> Any:
        """Django uses cursors, so only setting up and the pool's health check, which is empty, come here."""
        if not query and _thread.reply_seconds <= BRIEF_SECONDS and self._has_just_answered():
            return None  # This caller's own first statement finds out as soon.
        with replying_within(min(_TO_SHOW_LIFE_SECONDS, _thread.reply_seconds)):
            return super().execute(query, *args, **kwargs)

    def _has_just_answered(self) -> bool:
        """And has not hung up since."""
        poll = select.poll()
        poll.register(self.pgconn.socket, select.POLLIN)
        return time.monotonic() - self.answered_at < 1 and not poll.poll(0)

    def wait(self, gen: Any, interval: float = 0.1, timeout: float | None = None) -> Any:
        try:
            result = self.wait_up_to(timeout or _thread.reply_seconds, partial(super().wait, gen, interval))
        except _WaitTimeout:
            self.pgconn.finish()
            raise psycopg.OperationalError("no answer came in time") from None
        self.answered_at = time.monotonic()
        return result

    def wait_up_to(self, seconds: float, attempt: Callable[[float], Any]) -> Any:
        return attempt(seconds)


@contextmanager
def replying_within(seconds: float) -> Iterator[None]:
    """A bound on this side alone, which costs no round trip."""
    before, _thread.reply_seconds = _thread.reply_seconds, seconds
    try:
        yield
    finally:
        _thread.reply_seconds = before


@contextmanager
def long_timeouts() -> Iterator[None]:
    """With the LONG bounds; it may be nested."""
    before, _thread.bounds = _thread.bounds, LONG
    try:
        _set_bounds()
        with replying_within(LONG.query + 1):
            yield
    finally:
        _thread.bounds = before
        _undo("")


@contextmanager
def session_lock(key: int, *, wait: bool) -> Iterator[bool]:
    _thread.locks_held += 1
    is_held = None
    try:
        found = _set_bounds(f"SELECT pg_{'' if wait else 'try_'}advisory_lock({key:d})")
        is_held = found is not False
        _thread.locks_granted += is_held
        yield is_held
    finally:
        _thread.locks_held -= 1
        _thread.locks_granted -= bool(is_held)
        if is_held is None:
            # Postgres may grant a lock in the instant in which the wait for it times out, and keep it.
            _end_session()
        else:
            _undo(f"SELECT pg_advisory_unlock({key:d})" if is_held else "")


@receiver(connection_created)
def _refuse_without_locks(connection: Any, **_: object) -> None:
    """Work under a lock must end with its session, and not go on in the next as if it still had it."""
    if _thread.locks_granted:
        connection.close()
        raise OperationalError("the session that held a lock has ended")


def _set_bounds(then: str = "") -> object:
    """Returns the value that the query `then` gives."""
    with connection.cursor() as cursor:
        cursor.execute(f"{_bounds_sql(_thread.bounds, holds_lock=_thread.locks_held > 0)}; {then}")
        return cursor.cursor.set_result(-1).fetchone()[0] if then else None


def _undo(statement: str) -> None:
    if connection.connection is None:
        return
    try:
        _set_bounds(statement)
    except (DatabaseError, InterfaceError):
        _end_session()


def _end_session() -> None:
    """A lock must not go back into the pool with the connection."""
    if connection.connection is not None:
        with suppress(psycopg.Error):
            connection.connection.pgconn.finish()
        if not connection.in_atomic_block:
            connection.close()


def _bounds_sql(bounds: Bounds, *, holds_lock: bool) -> str:
    seconds = {
        "statement_timeout": bounds.query,
        "lock_timeout": bounds.lock,
        "idle_in_transaction_session_timeout": bounds.idle,
        "idle_session_timeout": bounds.idle if holds_lock else 0,
    }
    return "; ".join(f"SET {name} = {int(value * 1000)}" for name, value in seconds.items())
