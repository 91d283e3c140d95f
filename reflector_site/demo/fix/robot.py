"""The simulated trader. It leans against what its user holds, so the position stays bounded."""

import secrets
import socket
import threading
import time
from contextlib import closing, suppress
from decimal import Decimal
from itertools import count
from random import Random

from django.db import connection

from common.commands import EXPECTED_ERRORS
from common.errors import Refused
from fix import venues
from fix.definitions import address
from fix.protocol.endpoint import Endpoint, SessionEnded
from fix.protocol.messages import Garbled
from fix.protocol.tags import Tag
from fix.protocol.values import MsgType
from fix.simulated.connections import Initiator
from fix.simulated.trader import order_fields
from fix.simulated.venue import SimulatedVenue
from positions import position
from positions.pools import lookup
from rates import table
from reflector_site.demo.fix.venue import ROBOT, USERS, VENUE

_BASES = ("EUR", "GBP", "AUD")
_PAUSE_SECONDS = 2
_TOO_LARGE = 5_000_000

_rates: dict[str, Decimal] = {}


def run() -> None:
    server = None
    while True:
        with suppress(OSError, SessionEnded, Garbled, *EXPECTED_ERRORS), closing(connection):
            _rates.update(table.current_rates())
            if (venue := venues.stored().get(VENUE)) and venue.listen and venue.connect:
                if server is None:
                    server = SimulatedVenue(address(venue.connect), _price_of)
                    threading.Thread(target=server.serve_forever, daemon=True).start()
                _trade(address(venue.listen))
        time.sleep(_PAUSE_SECONDS)


def _trade(gateway: tuple[str, int]) -> None:
    end, chance = Endpoint("FIX.4.4", {Tag.SENDER_COMP_ID: ROBOT, Tag.TARGET_COMP_ID: VENUE}), Random()
    with closing(Initiator(end, socket.create_connection(gateway, 5), reset=True)) as trader:
        trader.wait_for_logon(15)
        for step in count(1):
            with suppress(*EXPECTED_ERRORS), closing(connection):
                _rates.update(table.current_rates())
                _act(end, step, chance.choice(_BASES), chance.randint(1, 15) * 10_000)
            until = time.monotonic() + _PAUSE_SECONDS
            while time.monotonic() < until:
                trader.exchange(0.5)
            trader.received.clear()


def _act(end: Endpoint, step: int, base: str, size: int) -> None:
    held = position.now(lookup.find(USERS[ROBOT]["name"])).currencies.get(base)
    symbol, side = f"{base}/USD", "sell" if held and Decimal(held.net) > 0 else "buy"
    first, second, third = (secrets.token_hex(6) for _ in range(3))
    if step % 4:
        end.send(
            MsgType.NEW_ORDER_SINGLE,
            order_fields(first, side, _TOO_LARGE if step % 8 == 2 else size, symbol).items(),
        )
        return
    price = _price_of(symbol)
    end.send(MsgType.NEW_ORDER_SINGLE, order_fields(first, side, size, symbol, price).items())
    replace = order_fields(second, side, size * 2, symbol, price)
    end.send(MsgType.ORDER_CANCEL_REPLACE_REQUEST, [(Tag.ORIG_CL_ORD_ID, first), *replace.items()])
    end.send(
        MsgType.ORDER_CANCEL_REQUEST,
        [
            (Tag.ORIG_CL_ORD_ID, second),
            (Tag.CL_ORD_ID, third),
            *((tag, replace[tag]) for tag in (Tag.SYMBOL, Tag.SIDE, Tag.ORDER_QTY, Tag.TRANSACT_TIME)),
        ],
    )


def _price_of(symbol: str) -> Decimal:
    base, _, quote = symbol.partition("/")
    if base not in _rates or quote not in _rates:
        raise Refused("this venue knows only pairs such as EUR/USD")
    return Decimal(f"{_rates[base] / _rates[quote]:.6g}")
