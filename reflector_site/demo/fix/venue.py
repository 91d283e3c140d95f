"""The venue and its two users: one for the simulated trader, and one to spare."""

import socket
from contextlib import suppress
from typing import Any

from django.db.models import Max

from common.shapes import convert
from fix import venues
from fix.definitions import VenueDefinition
from positions.models import Credential, Pool
from positions.pools import changes
from positions.rules.pool_definition import PoolDefinition

VENUE = "DEMO"
ROBOT, GUEST = "ROBOT", "GUEST"

_ACTOR = "demo"
_FUND = "algo-fund"
USERS: dict[str, dict[str, Any]] = {
    ROBOT: {"name": "fix-robot", "limits": {"exposure": 2_000_000, "single_order": 500_000}},
    GUEST: {"name": "fix-guest", "limits": {"currency": {"EUR": 1_000_000}}},
}
# Beside the web's 8000, the usual 9880 and 9878. A second demo on another port gets others.
_LISTEN_OFFSET, _VENUE_OFFSET = 1880, 1878


def install(web_port: int) -> str:
    """Add what is missing, and say how to connect."""
    present = set(Pool.objects.values_list("name", flat=True))
    first_id = max(9000, Credential.objects.aggregate(last=Max("id"))["last"] or 0) % 2**62 + 1
    users = [
        user
        | {
            "parent": _FUND,
            "expiry": "evergreen",
            "credentials": [{"id": number, "venue": VENUE, "comp_id": name}],
        }
        for number, (name, user) in enumerate(USERS.items(), first_id)
        if user["name"] not in present
    ]
    changes.apply(convert(users, list[PoolDefinition]), actor=_ACTOR)
    listen, connect = _free_address(web_port + _LISTEN_OFFSET), _free_address(web_port + _VENUE_OFFSET)
    venues.apply(
        [VenueDefinition(VENUE, listen, connect, on_disconnect="cancels_silently", cancels_at_logout=True)],
        actor=_ACTOR,
    )
    return f"connect to {listen} as {GUEST}, with the TargetCompID {VENUE}"


def _free_address(port: int) -> str:
    with suppress(OSError, OverflowError), socket.create_server(("127.0.0.1", port)):
        return f"127.0.0.1:{port}"
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"
