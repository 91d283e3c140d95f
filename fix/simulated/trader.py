"""Orders as a trader writes and sends them."""

import secrets
import socket
import time
from collections.abc import Iterator
from contextlib import closing, suppress

from common.errors import Refused
from fix.definitions import VenueDefinition, address
from fix.protocol.endpoint import Endpoint, SessionEnded
from fix.protocol.messages import Garbled, Message, printable, timestamp
from fix.protocol.tags import Tag
from fix.protocol.values import HandlInst, MsgType, OrdStatus, OrdType, Side
from fix.simulated.connections import Initiator

_SECONDS = 15
_STARTING_SECONDS = 5
_WORDS = {
    OrdStatus.NEW: "accepted",
    OrdStatus.PARTIALLY_FILLED: "partly filled",
    OrdStatus.FILLED: "filled",
    OrdStatus.CANCELED: "cancelled",
    OrdStatus.REJECTED: "rejected",
}
_ANY_HOST = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def order_fields(
    order_id: str, side: str, quantity: object, symbol: str, price: object = None
) -> dict[str, object]:
    """Without a price it is a market order."""
    return {
        Tag.CL_ORD_ID: order_id,
        Tag.HANDL_INST: HandlInst.AUTOMATED,
        Tag.SYMBOL: symbol,
        Tag.SIDE: Side.BUY if side == "buy" else Side.SELL,
        Tag.ORDER_QTY: quantity,
        Tag.ORD_TYPE: OrdType.LIMIT if price else OrdType.MARKET,
        Tag.PRICE: price,
        Tag.TRANSACT_TIME: timestamp(),
    }


def send_order(venue: VenueDefinition, sender: str, side: str, quantity: str, symbol: str) -> Iterator[str]:
    """A market order. Yields each answer, until the order has ended."""
    if not venue.listen or venue.listen_tls:
        raise Refused(f"{venue.name} has no listen address without TLS")
    host, port = address(venue.listen)
    end, order_id = (
        Endpoint("FIX.4.4", {Tag.SENDER_COMP_ID: sender, Tag.TARGET_COMP_ID: venue.name}),
        secrets.token_hex(8),
    )
    try:
        connection = _dial(_ANY_HOST.get(host, host), port)
        with closing(Initiator(end, connection, reset=True)) as trader:
            trader.wait_for_logon(_SECONDS)
            end.send(MsgType.NEW_ORDER_SINGLE, order_fields(order_id, side, quantity, symbol).items())
            yield from _answers(trader)
            end.log_out()
            with suppress(SessionEnded):
                trader.exchange(1)
    except OSError as error:
        raise Refused(f"the gateway at {venue.listen} cannot be reached: {error.strerror or error}") from None
    except (SessionEnded, Garbled) as error:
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
            if answer.get(Tag.ORD_STATUS) not in (
                OrdStatus.NEW,
                OrdStatus.PARTIALLY_FILLED,
                OrdStatus.PENDING_NEW,
            ):
                return
    raise SessionEnded(f"the order has not ended after {_SECONDS} s, and may still be live")


def _in_words(answer: Message) -> str:
    deal = answer.get(Tag.LAST_QTY) and f"{answer.get(Tag.LAST_QTY)} at {answer.get(Tag.LAST_PX)}"
    word = _WORDS.get(answer.get(Tag.ORD_STATUS) or OrdStatus.REJECTED, f"39={answer.get(Tag.ORD_STATUS)}")
    return printable(": ".join(filter(None, [word, deal or answer.get(Tag.TEXT)])), 400)
