"""The named fields of what is packed or sent as an array, declared once for Python and Lua."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from positions.rules.tree_shape import MAX_DEPTH
from positions.runtime.formats import layout
from positions.runtime.formats.messages import Candidate, Check


class Holding(NamedTuple):
    """One currency in one pool. Each amount is two exact doubles; see lua/numbers/amounts.lua."""

    bought_hi: float
    bought_lo: float
    sold_hi: float
    sold_lo: float
    buying_hi: float
    buying_lo: float
    selling_hi: float
    selling_lo: float
    offset_hi: float
    offset_lo: float


class Day(NamedTuple):
    hi: float
    lo: float


class Turnover(NamedTuple):
    gross_hi: float
    gross_lo: float
    net_hi: float
    net_lo: float


class Sums(NamedTuple):
    """What checks start from; see lua/state/pool.lua."""

    rates_version: float
    epoch: float
    slack: float
    down: float
    up: float
    usd_down: float
    usd_up: float
    exposure: float
    pending: float
    live: float
    percent: float
    saves: float
    phase: float


class RunningSum(NamedTuple):
    epoch: float
    value: float
    slack: float


# What every call reads of the head.
_HEAD = (
    *("generation", "format", "status", "server", "settings_id", "rates_version", "table_id"),
    *("date", "previous_date", "position", "copied", "fills_seq", "lease_ms", "orders_dated", "stops"),
    "all_dates",
)

# Each with the keys that Lua adds in memory. Tables are made at their full size: growing one is slow.
_PACKED: dict[str, tuple[Sequence[str], str]] = {
    "holding": (Holding._fields, "net_hi net_lo up down weight new_code field pack"),
    "day": (Day._fields, "field pack"),
    "turnover": (Turnover._fields, "field pack"),
    "sums": (
        Sums._fields,
        "id key rules holdings days running notes dirty size depth mode "
        "margin_usd quiet_below to_review round checked_in",
    ),
    "running_sum": (RunningSum._fields, "field pack"),
}


# The steps of one date are a row of these: a currency, and its change of `up` and `down`.
STEP = struct.Struct("<16s4d")


def doubles(packed: bytes) -> tuple[float, ...]:
    return struct.unpack(f"<{len(packed) // 8}d", packed)


def lua_module() -> str:
    head, candidate = _of("tree", _HEAD), Candidate.__struct_fields__
    at = {name: place for place, name in enumerate(candidate, 1)}
    lines = [
        f"local fields = {{ FORMAT = '{layout.FORMAT}', MAX_DEPTH = {MAX_DEPTH}, STEP_BYTES = {STEP.size} }}",
        f"fields.HEAD = {{ {', '.join(map(repr, _HEAD))} }}",
        f"function fields.read_head(tree, found) {head} = unpack(found) end",
        f"function fields.unpack_check(given) return unpack(given, 1, {len(Check.__struct_fields__)}) end",
        "function fields.read_candidate(order, given)",
        f"  {_of('order', candidate)} = unpack(given, 1, {len(candidate)})",
        "end",
        f"function fields.ids_of_candidate(given) return given[{at['field']}], given[{at['replace']}] end",
    ]
    for name in ("holding", "turnover"):
        given = ", ".join(f"{key} = given[{n}]" for n, key in enumerate(_PACKED[name][0], 1))
        lines.append(f"function fields.{name}_from(given) return {{ {given} }} end")
    for name, (stored, in_memory) in _PACKED.items():
        form, names = f"'<{'d' * len(stored)}'", ", ".join(stored)
        own = {"field": "field", "pack": f"fields.pack_{name}"}
        keys = [
            *(f"{key} = {key}" for key in stored),
            *(f"{key} = {own.get(key, 'false')}" for key in in_memory.split()),
        ]
        lines += [
            f"function fields.pack_{name}(one) return struct.pack({form}, {_of('one', stored)}) end",
            f"function fields.unpack_{name}(packed, field)",
            f"  local {names} = {', '.join('0' * len(stored))}",
            f"  if packed then {names} = struct.unpack({form}, packed) end",
            f"  return {{ {', '.join(keys)} }}",
            "end",
        ]
    return "\n".join([*lines, "return fields"])


def _of(table: str, names: Sequence[str]) -> str:
    return ", ".join(f"{table}.{name}" for name in names)
