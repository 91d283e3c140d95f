"""A FIX end on a blocking socket."""

import socket
import time
from collections.abc import Mapping

from fix.protocol import messages
from fix.protocol.endpoint import Endpoint, SessionEnded
from fix.protocol.framing import Framer
from fix.protocol.messages import SESSION_TYPES, Message, Pairs

_MAX_BYTES = 2**20
_MESSAGES_KEPT = 10_000


class StoringEndpoint(Endpoint):
    """It sends its application's messages again when asked."""

    def __init__(self, version: str, route: Mapping[str, str]) -> None:
        super().__init__(version, route)
        self._sent: dict[int, tuple[str, Pairs, str]] = {}

    def send(self, msg_type: str, body: Pairs = ()) -> None:
        body = list(body)
        self._sent.pop(self.next_out, None)
        if msg_type not in SESSION_TYPES:
            self._sent[self.next_out] = (msg_type, body, messages.timestamp())
            if len(self._sent) > _MESSAGES_KEPT:
                del self._sent[next(iter(self._sent))]
        super().send(msg_type, body)

    def resend(self, first: int, last: int) -> None:
        for number in sorted(number for number in self._sent if first <= number <= last):
            if first < number:
                super().resend(first, number - 1)
            msg_type, body, sent_at = self._sent[number]
            self.emit(messages.compose(self.version, msg_type, self.route, number, body, first_sent=sent_at))
            first = number + 1
        if first <= last:
            super().resend(first, last)


class Connection:
    """Every failure is an OSError, an SessionEnded or a Garbled."""

    def __init__(self, sock: socket.socket) -> None:
        self._socket, self._framer = sock, Framer(_MAX_BYTES)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def read(self, seconds: float) -> list[Message]:
        """Empty if nothing whole came in that time."""
        self._socket.settimeout(seconds)
        try:
            data = self._socket.recv(2**16)
        except TimeoutError:
            return []
        if not data:
            raise SessionEnded("the connection was closed")
        self._framer.feed(data)
        return self._framer.take()

    def write(self, data: bytes) -> None:
        if data:
            self._socket.settimeout(30)
            self._socket.sendall(data)

    def close(self) -> None:
        self._socket.close()


class Initiator:
    def __init__(self, end: Endpoint, sock: socket.socket, *, reset: bool) -> None:
        self.end, self._connection = end, Connection(sock)
        self.received: list[Message] = []  # the application's, each once and in order
        end.connect(time.monotonic())
        end.log_on(reset=reset)

    def exchange(self, seconds: float) -> None:
        """Send what waits, and take what comes within that time."""
        self._connection.write(self.end.take_outbox())
        for message in self._connection.read(seconds):
            if self.end.receive(message, time.monotonic()):
                self.received.append(message)
        self.end.tick(time.monotonic())

    def wait_for_logon(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while not self.end.is_logged_on:
            if time.monotonic() > deadline:
                raise SessionEnded(f"the Logon was not answered within {seconds:g} s")
            self.exchange(0.2)

    def close(self) -> None:
        self._connection.close()
