"""Sends one order through the gateway, as a trader would."""

import secrets
import socket
import time
from collections.abc import Iterator
from contextlib import closing, suppress

from common.errors import Refused
from fix.definitions import VenueDefinition, address
from fix.protocol.endpoint import Ended, Endpoint
from fix.protocol.messages import Garbled, Message, printable
from fix.simulated.ends import Initiator
from fix.simulated.orders import order_fields

_SECONDS = 15
_STARTING_SECONDS = 5
_WORDS = {"0": "accepted", "1": "partly filled", "2": "filled", "4": "cancelled", "8": "rejected"}
_ANY_HOST = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def send(venue: VenueDefinition, sender: str, side: str, quantity: str, symbol: str) -> Iterator[str]:
    """A market order. Yields each answer, until the order has ended."""
    if not venue.listen or venue.listen_tls:
        raise Refused(f"{venue.name} has no listen address without TLS")
    host, port = address(venue.listen)
    end, order_id = Endpoint("FIX.4.4", {"49": sender, "56": venue.name}), secrets.token_hex(8)
    try:
        connection = _dial(_ANY_HOST.get(host, host), port)
        with closing(Initiator(end, connection, reset=True)) as trader:
            trader.wait_for_logon(_SECONDS)
            end.send("D", order_fields(order_id, side, quantity, symbol).items())
            yield from _answers(trader)
            end.log_out()
            with suppress(Ended):
                trader.exchange(1)
    except OSError as error:
        raise Refused(f"the gateway at {venue.listen} cannot be reached: {error.strerror or error}") from None
    except (Ended, Garbled) as error:
        raise Refused(printable(str(error))) from None


def _dial(host: str, port: int) -> socket.socket:
    """A gateway that has just started, or just learnt of the venue, needs a moment."""
    deadline = time.monotonic() + _STARTING_SECONDS
    while time.monotonic() < deadline:
        with suppress(ConnectionRefusedError):
            return socket.create_connection((host, port), _SECONDS)
        time.sleep(0.2)
    return socket.create_connection((host, port), _SECONDS)


def _answers(trader: Initiator) -> Iterator[str]:
    deadline = time.monotonic() + _SECONDS
    while time.monotonic() < deadline:
        trader.exchange(0.2)
        while trader.received:
            answer = trader.received.pop(0)
            yield _in_words(answer)
            if answer.get("39") not in ("0", "1", "A"):
                return
    raise Ended(f"the order has not ended after {_SECONDS} s, and may still be live")


def _in_words(answer: Message) -> str:
    deal = answer.get("32") and f"{answer.get('32')} at {answer.get('31')}"
    word = _WORDS.get(answer.get("39") or "8", f"39={answer.get('39')}")
    return printable(": ".join(filter(None, [word, deal or answer.get("58")])), 400)
