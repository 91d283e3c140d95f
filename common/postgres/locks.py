"""Locks and snapshots in Postgres. A lock ends with its connection: at once if its holder is killed, and
within the bounds of common.postgres.timeouts if that is frozen.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from enum import Enum

from django.db import connection, transaction

from common.postgres import timeouts


class Lock(Enum):
    """Whoever needs several takes them in this order."""

    MIGRATE = 0x5246_0001
    MAIL = 0x5246_0002
    CLOSES = 0x5246_0007
    APPLY_EVENTS = 0x5246_0003
    COPY_ORDERS = 0x5246_0004
    SETTINGS = 0x5246_0005
    # Shared by all who book fills, who then lock their trees.
    FILLS = 0x5246_0006


def holding(lock: Lock) -> AbstractContextManager[bool]:
    """Hold a lock across transactions; it may be nested."""
    return timeouts.session_lock(lock.value, wait=True)


def holding_if_free(lock: Lock) -> AbstractContextManager[bool]:
    """Gives whether it is held."""
    return timeouts.session_lock(lock.value, wait=False)


@contextmanager
def one_view() -> Iterator[None]:
    """A transaction in which every query sees the database as it was at one moment."""
    outermost = not connection.in_atomic_block
    with transaction.atomic():
        if outermost:
            with connection.cursor() as cursor:
                cursor.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        yield
