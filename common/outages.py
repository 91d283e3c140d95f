"""Errors that mean that a server is away, in words."""

from django.db import InterfaceError, OperationalError
from redis.exceptions import RedisError

from common.errors import Unavailable

_BUSY = {"55P03", "40P01"}  # a lock was not had in time; a deadlock
_DISK_FULL = "53100"
OUT_OF_MEMORY = "is out of memory"
# By the words of its reply: redis-py takes the code off some.
_REFUSALS = {
    "used memory >": OUT_OF_MEMORY,
    "good replicas": "refuses writes, since it has too few replicas (min-replicas-to-write)",
    "MISCONF": "refuses writes, since it cannot write to its disk",
    "no permissions": "does not allow its user a command or key that Reflector needs",
    "invalid username-password": "does not accept the user name or password",
}


def outage(error: Exception) -> str:
    """What is away, or "" if the error is of another kind."""
    if isinstance(error, (OperationalError, InterfaceError)):
        is_busy = getattr(error.__cause__, "sqlstate", None) in _BUSY
        if getattr(error.__cause__, "sqlstate", None) == _DISK_FULL:
            return "the disk under Postgres is full"
        return "Postgres is busy with another change" if is_busy else "Postgres is away"
    if is_of_all_redis(error):
        return f"Redis {refusal_of_redis(error) or 'is away'}"
    return str(error) if isinstance(error, Unavailable) else ""


def is_of_all_redis(error: Exception) -> bool:
    """An error about one shard says so in its own words."""
    return isinstance(error, RedisError) and not isinstance(error, Unavailable)


def refusal_of_redis(error: Exception) -> str:
    """Why a server that answers has refused, as in "is out of memory"; "" for any other error."""
    return next((cause for words, cause in _REFUSALS.items() if words in str(error)), "")
