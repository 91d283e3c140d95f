"""A credential is logged on through one node at a time. A claim lapses if its node stops renewing it."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

from common.redis import Script
from fix.directory import Key

LEASE_SECONDS = 10
TAKEN = -1

_HASH = "rf:fix:claims"
_CLAIM = Script(Path(__file__).with_name("claims.lua"))


def claim(node: str, logon_ids: Mapping[Key, int], seconds: int = LEASE_SECONDS) -> dict[Key, int]:
    """For each, the latest logon that any node had stated, or TAKEN."""
    pairs = [value for key, logon_id in logon_ids.items() for value in (_field(key), str(logon_id))]
    return dict(zip(logon_ids, _CLAIM([_HASH], node, seconds * 1000, *pairs), strict=True))


def give_up(node: str, logon_ids: Mapping[Key, int]) -> None:
    claim(node, logon_ids, 0)


def _field(key: Key) -> str:
    return hashlib.sha256("\n".join(key).encode()).hexdigest()[:32]
