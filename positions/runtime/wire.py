"""One connection to Redis, spoken to directly: redis-py's layers would add a third to an order check."""

from typing import Any

import hiredis
from redis.backoff import NoBackoff
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import ResponseError
from redis.exceptions import TimeoutError as RedisTimeoutError
from redis.retry import Retry

from common.redis import client


class NoFunction(ResponseError):
    """The library is not loaded."""


class Wire:
    """After any error but a reply's own, it must be thrown away: a late reply may be on its way."""

    def __init__(self) -> None:
        # redis-py still connects, so that passwords, TLS and the database number work as in the URL.
        pool = client().connection_pool
        self._connection = pool.connection_class(**pool.connection_kwargs | {"retry": Retry(NoBackoff(), 0)})
        self._connection.connect()
        self._socket = self._connection._sock
        self._reader = hiredis.Reader()
        self.run_id: bytes = self.ask("INFO", "server").partition(b"run_id:")[2].split()[0]

    def ask(self, *command: Any) -> Any:
        try:
            self._socket.sendall(hiredis.pack_command(command))
            reply = False
            while reply is False:
                if not (data := self._socket.recv(2**16)):
                    raise RedisConnectionError("Redis closed the connection")
                self._reader.feed(data)
                reply = self._reader.gets()
        except TimeoutError:
            raise RedisTimeoutError("Redis did not answer in time") from None
        except OSError as error:
            raise RedisConnectionError(f"the connection to Redis failed: {error}") from None
        if isinstance(reply, hiredis.ReplyError):
            raise (NoFunction if str(reply) == "ERR Function not found" else ResponseError)(str(reply))
        return reply
