"""Pools as the runtime holds them now."""

import struct
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from functools import cached_property
from typing import Any

import msgspec

from common.shapes import convert
from positions.models import Mode
from positions.rules.definitions import PoolDefinition
from positions.rules.measures import Holding
from positions.runtime import heads, link, stored
from positions.runtime.messages import from_limbs

POOLS_PER_CALL = 40


@dataclass
class PoolState:
    id: int
    rules_text: str = ""  # empty if the runtime lacks the pool
    holdings: dict[str, Holding] = field(default_factory=dict)
    days: dict[date, dict[str, Decimal]] = field(default_factory=lambda: defaultdict(dict))
    live_orders: int = 0
    beat_ms: int = 0
    # The doubles that checks start from, and the rates version that they were summed at.
    cached: dict[str, float] = field(default_factory=dict)
    cached_rates: int = 0
    cached_slack: float = 0  # the bound on their error

    @cached_property
    def rules(self) -> dict[str, Any]:
        if not self.rules_text:
            raise link.Closed
        return dict(msgspec.json.decode(self.rules_text))

    @cached_property
    def definition(self) -> PoolDefinition:
        definition: PoolDefinition = convert(msgspec.json.decode(self.rules["definition"]), PoolDefinition)
        return definition


@dataclass
class Reading:
    """Some pools of one tree, at one moment."""

    position: int
    date: date
    rates_version: int
    table_text: bytes
    now_ms: int
    pools: list[PoolState]

    @cached_property
    def rates(self) -> dict[str, Decimal]:
        return {code: row.rate for code, row in stored.decode_table(self.table_text).items()}

    def mode_of_path(self) -> str:
        """The strictest mode, where `pools` is a path from the root. A silent pool counts as unplugged."""
        modes, latest_beat = [], 0
        for pool in self.pools:
            latest_beat = max(latest_beat, pool.beat_ms)
            seconds = pool.rules.get("heartbeat_seconds")
            silent = (
                seconds and self.now_ms - max(latest_beat, pool.rules["heartbeat_set_at"]) > seconds * 1000
            )
            modes.append(Mode.UNPLUGGED.value if silent else pool.rules["mode"])
        return str(max(modes, key=Mode.values.index))


def read_tree(tree: int, pool_ids: Sequence[int]) -> Reading:
    position, day, version, table, now_ms, hashes = link.call(link.READ, tree, list(pool_ids))
    pools = [_state(number, fields) for number, fields in zip(pool_ids, hashes, strict=True)]
    return Reading(position, date.fromisoformat(day.decode()), version, table, now_ms, pools)


def read_many(tree: int, pool_ids: Sequence[int]) -> Iterator[Reading]:
    for start in range(0, len(pool_ids), POOLS_PER_CALL):
        yield read_tree(tree, pool_ids[start : start + POOLS_PER_CALL])


def usage_percents() -> dict[int, int]:
    """Pool id -> the whole percent used of its tightest limit, for every pool above 0.

    Cheap enough for thousands of pools. After a rate move it lags by a second or so.
    """
    found = heads.scan_hashes(heads.read(heads.listed_trees()), "usage")
    return {int(pool): int(percent) for pool, percent in found.items()}


def _state(number: int, fields: list[bytes]) -> PoolState:
    state = PoolState(number)
    for name, value in zip(fields[::2], fields[1::2], strict=True):
        match name.decode().split(":"):
            case ["c", code]:
                limbs = struct.unpack("<8d", value)
                if any(limbs):
                    state.holdings[code] = Holding(*map(from_limbs, limbs[::2], limbs[1::2]))
            case ["d", day, code]:
                state.days[date.fromisoformat(day)][code] = from_limbs(*struct.unpack("<2d", value))
            case ["sums"]:
                version, slack, down, up, usd_down, usd_up, exposure, pending, live, _ = struct.unpack(
                    "<10d", value
                )
                state.live_orders, state.cached_rates, state.cached_slack = int(live), int(version), slack
                state.cached = {
                    "downside": down + usd_down,
                    "upside": up + usd_up,
                    "exposure": exposure,
                    "displacement": max(down, up),
                    "pending": pending,
                }
            case ["rules"]:
                state.rules_text = value.decode()
            case ["beat"]:
                state.beat_ms = int(value)
    return state
