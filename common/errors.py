"""The ways in which Reflector says no. Commands, API and pages each present them once."""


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
