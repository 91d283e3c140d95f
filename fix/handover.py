"""How a credential's list of live orders gets from one node to the next."""

from typing import NamedTuple

import msgspec

from fix.inline.live_orders import LiveOrder, LiveOrders, State

_decode = msgspec.msgpack.Decoder(tuple[State, list[LiveOrder]]).decode


class Handover(NamedTuple):
    visit: int
    orders: bytes | None  # None if that visit has not been seen to end
    is_connected_elsewhere: bool = False


def encode(orders: LiveOrders) -> bytes:
    return msgspec.msgpack.encode((orders.state, list(orders)))


def decode(data: bytes) -> LiveOrders:
    return LiveOrders(*_decode(data))


def latest(own: LiveOrders, stored: Handover | None, claimed_visit: int) -> LiveOrders:
    """The list to go on from. `claimed_visit` is the latest that Redis knows of."""
    visit = max(stored.visit if stored else 0, claimed_visit)
    if own.state.visit >= visit:
        return own
    if stored and stored.visit == visit and stored.orders:
        taken = decode(stored.orders)
        if taken.state.user == own.state.user:
            taken.state.notices[:0] = own.state.notices
            return taken
    return LiveOrders(State(own.state.user, visit, notices=own.state.notices, is_doubtful=True))
