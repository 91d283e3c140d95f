"""Settings in the form in which the runtime holds them."""

import hashlib
from datetime import date
from decimal import Decimal
from typing import Any

import msgspec
from msgspec import Struct

from positions.rules.modes import ModeName


class Entry(Struct, frozen=True, array_like=True):
    """Where a pool stands in its tree."""

    name: str
    expiry: str
    path: tuple[int, ...]
    path_names: tuple[str, ...]


class Flag(Struct, array_like=True):
    path_names: tuple[str, ...]
    unplugged: bool
    resync_required: bool


class StoredRate(Struct, omit_defaults=True):
    rate: Decimal
    digits: str  # of rate x 10^18
    confirmed_ms: int
    decimals: int
    held: bool = False


class Volatility(Struct):
    value: float
    digits: str  # of value x 10^7


class Block(Struct):
    """A reason that every order of the pool is given."""

    code: str
    detail: str


class Rules(Struct, omit_defaults=True):
    """What lua/rules.lua reads. It holds no null, which Lua would take for a value."""

    mode: str
    limits: dict[str, Any]
    volatility: dict[str, Volatility]
    alert_levels: list[int]
    blocks: list[Block]
    heartbeat_seconds: int = 0
    heartbeat_set_at: int = 0
    max_rate_age_seconds: int = 0


class Stop(Struct, frozen=True):
    """A stricter mode that is in force, and that Postgres may not hold yet."""

    id: str
    pool: str  # its id
    path_names: tuple[str, ...]
    mode: ModeName
    actor: str
    scope: str
    reason: str


decode_entry = msgspec.json.Decoder(Entry).decode
decode_flag = msgspec.json.Decoder(Flag).decode
decode_table = msgspec.json.Decoder(dict[str, StoredRate]).decode
decode_holidays = msgspec.json.Decoder(frozenset[tuple[str, date]]).decode
decode_lags = msgspec.json.Decoder(frozenset[tuple[str, int]]).decode
decode_rules = msgspec.json.Decoder(Rules).decode
_decode_stops = msgspec.json.Decoder(list[Stop]).decode


def decode_stops(stored: bytes | str | None) -> list[Stop]:
    return _decode_stops(stored) if stored else []


def text(value: object) -> str:
    return msgspec.json.encode(value).decode()


def digest(stored: str) -> str:
    """Lua keeps what it has parsed under this name."""
    return hashlib.blake2b(stored.encode(), digest_size=12).hexdigest()
