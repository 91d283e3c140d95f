"""One connection to a primary, spoken to directly: redis-py's layers would add a third to an order check."""

from collections.abc import Sequence
from typing import Any

import hiredis
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import ResponseError
from redis.exceptions import TimeoutError as RedisTimeoutError

from common.redis import server_identity
from common.redis.errors import NoFunction, Redirected
from common.redis.standalone import NO_PRIMARY

Command = tuple[Any, ...]


class Wire:
    """After any error but a reply's own, it must be thrown away: a late reply may be on its way."""

    def __init__(self, connection: Any) -> None:
        # redis-py has connected, so that passwords, TLS and the database number work as in the URL.
        self._connection, self._socket = connection, connection._sock
        self._reader = hiredis.Reader()
        lines = self.ask("INFO", "server", "replication").decode().splitlines()
        self.server = server_identity.of_primary(dict(line.split(":", 1) for line in lines if ":" in line))

    def ask(self, *command: Any) -> Any:
        reply = self._exchange(hiredis.pack_command(command))
        if isinstance(reply, hiredis.ReplyError):
            raise _error_of(reply)
        return reply

    def ask_many(self, commands: Sequence[Command]) -> list[Any]:
        """In one round trip. A command whose key is elsewhere has a Redirected for its reply."""
        first = self._exchange(b"".join(map(hiredis.pack_command, commands)))
        replies = [first, *(self._exchange(b"") for _ in commands[1:])]
        for place, reply in enumerate(replies):
            if isinstance(reply, hiredis.ReplyError):
                replies[place] = _error_of(reply)
                if not isinstance(replies[place], Redirected):
                    raise replies[place]
        return replies

    def _exchange(self, request: bytes) -> Any:
        try:
            if request:
                self._socket.sendall(request)
            reply = False if request else self._reader.gets()
            while reply is False:
                if not (data := self._socket.recv(2**16)):
                    raise RedisConnectionError("Redis closed the connection")
                self._reader.feed(data)
                reply = self._reader.gets()
        except TimeoutError:
            raise RedisTimeoutError("Redis did not answer in time") from None
        except OSError as error:
            raise RedisConnectionError(f"the connection to Redis failed: {error}") from None
        return reply


def _error_of(reply: hiredis.ReplyError) -> Exception:
    text = str(reply)
    if text.startswith(("MOVED ", "ASK ", "TRYAGAIN ")):
        return Redirected(text)
    if text.startswith(NO_PRIMARY):
        return RedisConnectionError(text)
    return (NoFunction if text == "ERR Function not found" else ResponseError)(text)
