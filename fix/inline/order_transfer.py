"""How a credential's list of live orders gets from one node to the next."""

from typing import NamedTuple

import msgspec

from fix.inline.live_orders import LiveOrder, LiveOrders, State

_decode = msgspec.msgpack.Decoder(tuple[State, list[LiveOrder]]).decode


class StoredOrders(NamedTuple):
    logon_id: int
    orders: bytes | None  # None if that logon has not been seen to end
    is_connected_elsewhere: bool = False


def encode(orders: LiveOrders) -> bytes:
    return msgspec.msgpack.encode((orders.state, list(orders)))


def decode(data: bytes) -> LiveOrders:
    return LiveOrders(*_decode(data))


def latest(own: LiveOrders, stored: StoredOrders | None, claimed_logon_id: int) -> LiveOrders:
    """The list to go on from. `claimed_logon_id` is the latest that Redis knows of."""
    logon_id = max(stored.logon_id if stored else 0, claimed_logon_id)
    if own.state.logon_id >= logon_id:
        return own
    if stored and stored.logon_id == logon_id and stored.orders:
        taken = decode(stored.orders)
        if taken.state.user == own.state.user:
            taken.state.pending_events[:0] = own.state.pending_events
            taken.state.uncounted = []  # Only the other node knows when its journal is empty.
            return taken
    return LiveOrders(
        State(own.state.user, logon_id, pending_events=own.state.pending_events, is_doubtful=True)
    )
