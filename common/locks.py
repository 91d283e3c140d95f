"""Locks and snapshots in Postgres. A lock ends with its connection, so a killed holder blocks nobody."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import Enum

from django.db import DatabaseError, InterfaceError, connection, transaction


class Lock(Enum):
    """Whoever needs several takes them in this order."""

    MIGRATE = 0x5246_0001
    MAIL = 0x5246_0002
    APPLY_EVENTS = 0x5246_0003
    COPY_ORDERS = 0x5246_0004
    EVENT_LOG = 0x5246_0005


@contextmanager
def holding(lock: Lock) -> Iterator[None]:
    """Hold a lock across transactions; it may be nested."""
    with connection.cursor() as cursor:
        cursor.execute("SELECT pg_advisory_lock(%s)", [lock.value])
    try:
        yield
    finally:
        with suppress(DatabaseError, InterfaceError), connection.cursor() as cursor:
            cursor.execute("SELECT pg_advisory_unlock(%s)", [lock.value])


@contextmanager
def one_view() -> Iterator[None]:
    """A transaction in which every query sees the database as it was at one moment."""
    outermost = not connection.in_atomic_block
    with transaction.atomic():
        if outermost:
            with connection.cursor() as cursor:
                cursor.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        yield
