"""Settings in the form in which the runtime holds them."""

import hashlib
from collections.abc import Mapping
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

import msgspec
from msgspec import Struct

from common.amounts import EXACT, digits
from positions.rules.dates.forwards import ForwardTerms
from positions.rules.modes import ModeName
from rates.fat_finger import RATE_DECIMALS

# Spot trades change nothing this far ahead, so their checks need not look there; see lua/checks/peaks.lua.
_HORIZON = timedelta(days=8)


class PoolEntry(Struct, frozen=True, array_like=True):
    """Where a pool stands in its tree."""

    name: str
    expiry: str
    path: tuple[int, ...]
    path_names: tuple[str, ...]
    confidential: tuple[str, ...] = ()  # of the pools above it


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
    first_digits: str = ""  # of its first rate, likewise
    feeds_digits: str = ""  # of the feeds' price while it is held, likewise


class Volatility(Struct):
    value: float
    digits: str  # of value x 10^7


class Block(Struct):
    """A reason that every order of the pool is given."""

    code: str
    detail: str


class Temporary(Struct, omit_defaults=True):
    """`value` takes the place that `path` leads to in the limits."""

    path: list[str | int]
    value: Any
    until_ms: int
    last_date: date | None = None


class Rules(Struct, omit_defaults=True):
    """What lua/state/rules.lua reads. It holds no null, which Lua would take for a value."""

    mode: str
    limits: dict[str, Any]
    volatility: dict[str, Volatility]
    alert_levels: list[int]
    blocks: list[Block]
    heartbeat_seconds: int = 0
    heartbeat_set_at: int = 0
    max_rate_age_seconds: int = 0
    temporary: list[Temporary] = []


class Stop(Struct, frozen=True):
    """A stricter mode that is in force, and that Postgres may not hold yet."""

    id: str
    pool: str  # its id
    path_names: tuple[str, ...]
    mode: ModeName
    actor: str
    scope: str
    reason: str


decode_entry = msgspec.json.Decoder(PoolEntry).decode
decode_flag = msgspec.json.Decoder(Flag).decode
decode_table = msgspec.json.Decoder(dict[str, StoredRate]).decode
decode_holidays = msgspec.json.Decoder(frozenset[tuple[str, date]]).decode
decode_lags = msgspec.json.Decoder(frozenset[tuple[str, int]]).decode
decode_forward_terms = msgspec.json.Decoder(ForwardTerms).decode
decode_rules = msgspec.json.Decoder(Rules).decode
_decode_stops = msgspec.json.Decoder(list[Stop]).decode


def decode_stops(stored: bytes | str | None) -> list[Stop]:
    return _decode_stops(stored) if stored else []


def day_fields(today: date, opening: Mapping[str, Decimal]) -> dict[str, str]:
    """What the head holds of a business date."""
    return {
        "date": str(today),
        "next_date": str(today + timedelta(days=1)),
        "horizon": str(today + _HORIZON),
        "opening": text({code: digits(opening[code], RATE_DECIMALS) for code in sorted(opening)}),
    }


def opening_rates(opening: bytes, table: Mapping[str, StoredRate]) -> dict[str, Decimal]:
    """As `opening_rate` in lua/state/tree.lua."""
    at_roll = msgspec.json.decode(opening)
    found = {code: at_roll.get(code) or row.first_digits or row.digits for code, row in table.items()}
    return {code: Decimal(units).scaleb(-RATE_DECIMALS, EXACT) for code, units in found.items()}


def text(value: object) -> str:
    return msgspec.json.encode(value).decode()


def digest(stored: str) -> str:
    """Lua keeps what it has parsed under this name."""
    return hashlib.blake2b(stored.encode(), digest_size=12).hexdigest()
