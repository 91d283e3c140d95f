"""A credential is logged on through one node at a time. A claim lapses if its node stops renewing it."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

from common.redis import Script
from fix.process.files import Key

LEASE_SECONDS = 10
TAKEN = -1

_HASH = "rf:fix:claims"
_CLAIM = Script(Path(__file__).with_name("claims.lua"))


def claim(node: str, visits: Mapping[Key, int], seconds: int = LEASE_SECONDS) -> dict[Key, int]:
    """For each, the latest visit that any node had stated, or TAKEN."""
    pairs = [value for key, visit in visits.items() for value in (_field(key), str(visit))]
    return dict(zip(visits, _CLAIM([_HASH], node, seconds * 1000, *pairs), strict=True))


def give_up(node: str, visits: Mapping[Key, int]) -> None:
    claim(node, visits, 0)


def _field(key: Key) -> str:
    return hashlib.sha256("\n".join(key).encode()).hexdigest()[:32]
