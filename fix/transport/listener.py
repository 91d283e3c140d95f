"""Accepts connections as bare sockets, so that they are counted before any TLS handshake."""

import asyncio
import logging
import socket
from collections.abc import Callable

from fix.definitions import VenueDefinition, address
from fix.transport import tls

log = logging.getLogger(__name__)

_BACKLOG = 256


def listen(venue: VenueDefinition) -> socket.socket:
    """It blocks, and raises OSError."""
    if venue.listen_tls:
        tls.for_listening(venue.listen_tls)
    family, *_, where = socket.getaddrinfo(*address(venue.listen or ""), type=socket.SOCK_STREAM)[0]
    listener = socket.create_server(where, family=family, backlog=_BACKLOG)
    listener.setblocking(False)
    return listener


async def accept(listener: socket.socket, take: Callable[[socket.socket, str], None]) -> None:
    """Until it is cancelled. `take` gets each connection, and its peer's address."""
    with listener:
        while True:
            try:
                connection, peer = await asyncio.get_running_loop().sock_accept(listener)
            except OSError as error:
                log.warning("A connection cannot be accepted: %s", error)
                await asyncio.sleep(1)
            else:
                take(connection, f"{peer[0]}:{peer[1]}")
