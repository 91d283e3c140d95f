"""One TCP connection that carries FIX. It holds a bounded amount in each direction."""

import asyncio
import socket
import time
from contextlib import suppress
from typing import Any

from fix.definitions import ConnectTls, ListenTls, address
from fix.protocol.framing import Framer
from fix.protocol.messages import Message
from fix.transport import tls

MAX_TRADER_BYTES = 64 * 1024
# A list of a venue's instruments is long.
MAX_VENUE_BYTES = 1024 * 1024
DIAL_SECONDS = 10

_BUFFER_BYTES = 64 * 1024
# So that a flood from one peer leaves turns for the others.
_MESSAGES_PER_TURN = 250
_FLUSH_SECONDS = 2


class Link(asyncio.Protocol):
    def __init__(self, max_bytes: int) -> None:
        self._framer = Framer(max_bytes)
        self._transport: Any = None
        self._readable, self._writable = asyncio.Event(), asyncio.Event()
        self._writable.set()
        self._is_paused = self._holds_back = False
        self.is_open = True
        self.peer = ""
        self.heard_at = time.monotonic()

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        self.peer = ":".join(map(str, (transport.get_extra_info("peername") or ())[:2]))
        with suppress(OSError):
            connection = transport.get_extra_info("socket")
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def data_received(self, data: bytes) -> None:
        self._framer.feed(data)
        self.heard_at = time.monotonic()
        self._readable.set()
        if len(self._framer) > _BUFFER_BYTES:
            self._pause(True)

    def connection_lost(self, error: Exception | None) -> None:
        self.is_open = False
        self._readable.set()
        self._writable.set()

    def pause_writing(self) -> None:
        self._holds_back = True
        self._writable.clear()

    def resume_writing(self) -> None:
        self._holds_back = False
        self._writable.set()

    async def receive(self, most: int = _MESSAGES_PER_TURN) -> list[Message]:
        """Empty once the connection has ended and all is read. Raises Garbled."""
        if self._framer:
            await asyncio.sleep(0)
        while not (messages := self._framer.take(most)) and self.is_open:
            self._pause(False)
            self._readable.clear()
            await self._readable.wait()
        return messages

    def send(self, data: bytes) -> None:
        if data and self.is_open and not self._transport.is_closing():
            with suppress(RuntimeError):  # Its end has been sent.
                self._transport.write(data)

    async def drained(self) -> None:
        """Until the peer has read enough, or `stop_waiting` is called."""
        if self._holds_back:
            await self._writable.wait()

    def stop_waiting(self) -> None:
        self._writable.set()

    @property
    def unsent_bytes(self) -> int:
        return int(self._transport.get_write_buffer_size()) if self.is_open else 0

    def finish(self, seconds: float) -> None:
        """Send no more, and go on reading for a moment: an answer may be on its way."""
        if self.is_open and self._transport.can_write_eof():
            with suppress(OSError):
                self._transport.write_eof()
        asyncio.get_running_loop().call_later(seconds, self.close)

    def close(self) -> None:
        if self.is_open and self._transport:
            self._transport.close()
            # A peer that does not read would keep it open for ever.
            asyncio.get_running_loop().call_later(_FLUSH_SECONDS, self._transport.abort)
        self.connection_lost(None)

    def _pause(self, pause: bool) -> None:
        if pause != self._is_paused and self.is_open:
            self._is_paused = pause
            (self._transport.pause_reading if pause else self._transport.resume_reading)()


async def take_over(connection: socket.socket, secure: ListenTls | None) -> Link:
    """A trader's connection. Raises OSError."""
    try:
        context = await asyncio.to_thread(tls.for_listening, secure) if secure else None
    except BaseException:
        connection.close()
        raise
    link = Link(MAX_TRADER_BYTES)
    await asyncio.get_running_loop().connect_accepted_socket(lambda: link, connection, ssl=context)
    return link


async def dial(where: str, secure: ConnectTls | None) -> Link:
    """Raises OSError."""
    host, port = address(where)
    options: dict[str, Any] = {}
    if secure:
        context = await asyncio.to_thread(tls.for_dialling, secure)
        options = {"ssl": context, "server_hostname": secure.server_name or host}
    try:
        async with asyncio.timeout(DIAL_SECONDS):
            loop = asyncio.get_running_loop()
            return (await loop.create_connection(lambda: Link(MAX_VENUE_BYTES), host, port, **options))[1]
    except TimeoutError:
        raise TimeoutError(f"no answer within {DIAL_SECONDS} s") from None
    except ValueError as error:
        raise OSError(str(error)) from None
