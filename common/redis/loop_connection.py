"""A connection for code that runs on an event loop, with the methods of redis-py's plain one."""

from typing import Any

import redis
import redis.asyncio
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from common.concurrency import event_loop

_KINDS: dict[type, type] = {
    redis.Connection: redis.asyncio.Connection,
    redis.SSLConnection: redis.asyncio.SSLConnection,
    redis.UnixDomainSocketConnection: redis.asyncio.UnixDomainSocketConnection,
}


class LoopConnection:
    """It has no time-out for replies. The task that waits has one, and is cancelled by it."""

    def __init__(self, kind: type, options: dict[str, Any]) -> None:
        self._connection = _KINDS[kind](**options | {"socket_timeout": None, "retry": Retry(NoBackoff(), 0)})
        if kind is redis.SSLConnection:
            event_loop.blocking(self._connection.ssl_context.get)()  # It reads certificates from the disk.

    def connect(self) -> None:
        event_loop.wait(self._connection.connect())

    def send_packed_command(self, command: list[bytes], check_health: bool) -> None:
        event_loop.wait(self._connection.send_packed_command(command, check_health))

    def read_response(self) -> Any:
        return event_loop.wait(self._connection.read_response())

    def disconnect(self) -> None:
        event_loop.wait(self._connection.disconnect(nowait=True))


class _InThreads:
    def __init__(self, connection: Any) -> None:
        self._connection = connection

    def __getattr__(self, name: str) -> Any:
        return event_loop.blocking(getattr(self._connection, name))


def create(kind: type, options: dict[str, Any]) -> Any:
    # Only redis-py's plain connection can check a certificate by OCSP.
    return (
        _InThreads(kind(**options))
        if any("ocsp" in name for name in options)
        else LoopConnection(kind, options)
    )
