"""Errors that mean that a server is away, in words."""

from django.db import InterfaceError, OperationalError
from redis.exceptions import RedisError

from common.errors import Unavailable

_BUSY = {"55P03", "40P01"}  # a lock was not had in time; a deadlock


def outage(error: Exception) -> str:
    """What is away, or "" if the error is of another kind."""
    if isinstance(error, (OperationalError, InterfaceError)):
        is_busy = getattr(error.__cause__, "sqlstate", None) in _BUSY
        return "Postgres is busy with another change" if is_busy else "Postgres is away"
    if is_of_all_redis(error):
        return "Redis is away"
    return str(error) if isinstance(error, Unavailable) else ""


def is_of_all_redis(error: Exception) -> bool:
    """An error about one shard says so in its own words."""
    return isinstance(error, RedisError) and not isinstance(error, Unavailable)
