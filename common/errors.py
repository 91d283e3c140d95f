"""The ways in which Reflector says no. Commands, API and pages each present them once."""

from django.db import InterfaceError, OperationalError
from redis.exceptions import RedisError

_BUSY = {"55P03", "40P01"}  # a lock was not had in time; a deadlock


class Refused(Exception):
    """The input is bad or breaks a rule. Nothing was changed."""

    def __init__(self, message: str, field: str = "") -> None:
        super().__init__(f"{field}: {message}" if field else message)
        self.message = message
        self.field = field


class NotFound(Refused):
    """The thing named does not exist, or the caller may not know that it does."""


class Conflict(Refused):
    """The input contradicts what is stored."""


class Forbidden(Refused):
    """The caller is known, but may not do this."""


class Unauthenticated(Refused):
    """The caller is not known."""


class TooLarge(Refused):
    """The input is past a stated size."""


class Unavailable(Exception):
    """A server is away or the runtime is being rebuilt. The same request is safe to send again."""


class NotInForce(Unavailable):
    """Postgres has the change, and the runtime may not. Sent again, it is applied once."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"the change is stored but not yet in force, since {cause}")


def outage(error: Exception) -> str:
    """What is away, or "" if the error is of another kind."""
    if isinstance(error, (OperationalError, InterfaceError)):
        is_busy = getattr(error.__cause__, "sqlstate", None) in _BUSY
        return "Postgres is busy with another change" if is_busy else "Postgres is away"
    if isinstance(error, RedisError):
        return "Redis is away"
    return str(error) if isinstance(error, Unavailable) else ""
