"""One connection to a primary, which knows which server is at its other end."""

from collections.abc import Callable, Sequence
from typing import Any

import hiredis
from redis import exceptions

from common.redis import server_identity
from common.redis.errors import NoFunction, Redirected
from common.redis.standalone import is_no_primary

Command = tuple[Any, ...]
# Work for the time in which Redis does its own. It is called again if the command is sent again.
Meanwhile = Callable[[], object] | None


class PrimaryConnection:
    """After any error but a reply's own, it must be thrown away: redis-py would dial again unnoticed."""

    def __init__(self, connection: Any) -> None:
        self._connection = connection
        try:
            lines = self.ask("INFO", "server", "replication").decode().splitlines()
            self.server = server_identity.of_primary(
                dict(line.split(":", 1) for line in lines if ":" in line)
            )
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._connection.disconnect()

    def ask(self, *command: Any, meanwhile: Meanwhile = None) -> Any:
        (reply,) = self.ask_many([command], meanwhile)
        if isinstance(reply, Redirected):
            raise reply
        return reply

    def ask_many(self, commands: Sequence[Command], meanwhile: Meanwhile = None) -> list[Any]:
        """In one round trip. A command whose key is elsewhere has a Redirected for its reply."""
        # redis-py would check each word in Python first, which takes longer than Redis' answer.
        packed = b"".join(map(hiredis.pack_command, commands))
        self._connection.send_packed_command([packed], check_health=False)
        if meanwhile:
            meanwhile()
        return [self._reply() for _ in commands]

    def _reply(self) -> Any:
        try:
            return self._connection.read_response()
        except (exceptions.AskError, exceptions.TryAgainError) as error:
            return Redirected(f"{error.status_code} {error}")
        except exceptions.ResponseError as error:
            if is_no_primary(error):
                raise exceptions.ConnectionError(str(error)) from None
            if str(error) == "Function not found":
                raise NoFunction from None
            raise
