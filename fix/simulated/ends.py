"""A FIX end on a blocking socket."""

import socket
import time
from collections.abc import Mapping

from fix.protocol import messages
from fix.protocol.endpoint import Ended, Endpoint
from fix.protocol.framing import Framer
from fix.protocol.messages import SESSION_KINDS, Message, Pairs

_MAX_BYTES = 2**20
_MESSAGES_KEPT = 10_000


class StoringEndpoint(Endpoint):
    """It sends its application's messages again when asked."""

    def __init__(self, version: str, route: Mapping[str, str]) -> None:
        super().__init__(version, route)
        self._sent: dict[int, tuple[str, Pairs, str]] = {}

    def send(self, kind: str, body: Pairs = ()) -> None:
        body = list(body)
        self._sent.pop(self.next_out, None)
        if kind not in SESSION_KINDS:
            self._sent[self.next_out] = (kind, body, messages.timestamp())
            if len(self._sent) > _MESSAGES_KEPT:
                del self._sent[next(iter(self._sent))]
        super().send(kind, body)

    def resend(self, first: int, last: int) -> None:
        for number in sorted(number for number in self._sent if first <= number <= last):
            if first < number:
                super().resend(first, number - 1)
            kind, body, sent_at = self._sent[number]
            self.emit(messages.compose(self.version, kind, self.route, number, body, first_sent=sent_at))
            first = number + 1
        if first <= last:
            super().resend(first, last)


class Line:
    """Every failure is an OSError, an Ended or a Garbled."""

    def __init__(self, connection: socket.socket) -> None:
        self._socket, self._framer = connection, Framer(_MAX_BYTES)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def read(self, seconds: float) -> list[Message]:
        """Empty if nothing whole came in that time."""
        self._socket.settimeout(seconds)
        try:
            data = self._socket.recv(2**16)
        except TimeoutError:
            return []
        if not data:
            raise Ended("the connection was closed")
        self._framer.feed(data)
        return self._framer.take()

    def write(self, data: bytes) -> None:
        if data:
            self._socket.settimeout(30)
            self._socket.sendall(data)

    def close(self) -> None:
        self._socket.close()


class Initiator:
    def __init__(self, end: Endpoint, connection: socket.socket, *, reset: bool) -> None:
        self.end, self._line = end, Line(connection)
        self.received: list[Message] = []  # the application's, each once and in order
        end.connect(time.monotonic())
        end.log_on(reset=reset)

    def exchange(self, seconds: float) -> None:
        """Send what waits, and take what comes within that time."""
        self._line.write(self.end.take_outbox())
        for message in self._line.read(seconds):
            if self.end.receive(message, time.monotonic()):
                self.received.append(message)
        self.end.tick(time.monotonic())

    def wait_for_logon(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while not self.end.is_logged_on:
            if time.monotonic() > deadline:
                raise Ended(f"the Logon was not answered within {seconds:g} s")
            self.exchange(0.2)

    def close(self) -> None:
        self._line.close()
