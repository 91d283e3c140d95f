class ClientError(Exception):
    """There is no answer to act on. For an order, that means no."""


class Refused(ClientError):
    """The request is wrong, and sending it again will not help."""

    def __init__(self, status: int, message: str, field: str = "") -> None:
        super().__init__(f"{status}: {message}")
        self.status = status
        self.field = field


class Unavailable(ClientError):
    """No answer came in time. The request may have taken effect, and is safe to send again."""
