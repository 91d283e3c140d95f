"""Pools as the runtime holds them now."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from decimal import Decimal
from functools import cached_property

import msgspec

from common.shapes import convert
from positions.rules import modes
from positions.rules.measures import Holding, TradingDay, Turnover
from positions.rules.modes import Mode
from positions.rules.pool_definition import PoolDefinition
from positions.rules.temporary_limits import Moment
from positions.runtime import functions
from positions.runtime.formats import fields, settings_format
from positions.runtime.formats.messages import from_limbs

_POOLS_PER_CALL = 40


@dataclass
class PoolState:
    id: int
    # Both are empty if the runtime lacks the pool.
    rules_text: str = ""
    definition_text: str = ""
    stops: list[settings_format.Stop] = field(default_factory=list)
    holdings: dict[str, Holding] = field(default_factory=dict)
    days: dict[date, dict[str, Decimal]] = field(default_factory=lambda: defaultdict(dict))
    turnover: dict[str, Turnover] = field(default_factory=dict)
    steps: dict[date, dict[str, tuple[Decimal, Decimal]]] = field(default_factory=dict)  # with `all_dates`
    beat_ms: int = 0
    sums: fields.Sums | None = None

    @property
    def live_orders(self) -> int:
        return int(self.sums.live) if self.sums else 0

    @property
    def cached_measures(self) -> dict[str, float]:
        """The doubles that checks start from."""
        assert self.sums is not None
        sums = self.sums
        return {
            "downside": sums.down + sums.usd_down,
            "upside": sums.up + sums.usd_up,
            "exposure": sums.exposure,
            "displacement": max(sums.down, sums.up),
            "pending": sums.pending,
        }

    @cached_property
    def rules(self) -> settings_format.Rules:
        if not self.rules_text:
            raise functions.Closed
        return settings_format.decode_rules(self.rules_text)

    @property
    def mode(self) -> str:
        """Its own, with the stops that Postgres does not hold yet."""
        return modes.strictest([self.rules.mode, *(stop.mode for stop in self.stops)])

    @property
    def resync_required(self) -> bool:
        return any(block.code == "RESYNC_REQUIRED" for block in self.rules.blocks)

    @cached_property
    def definition(self) -> PoolDefinition:
        mode = {"mode": self.mode}
        return convert(msgspec.json.decode(self.definition_text) | mode, PoolDefinition)


@dataclass
class TreeState:
    """Some pools of one tree, at one moment."""

    position: int
    fills_seq: int
    is_between_postings: bool
    date: date
    rates_version: int
    table_text: bytes
    opening_text: bytes
    now_ms: int
    stops: list[settings_format.Stop]
    pools: list[PoolState]
    all_dates: bool

    @cached_property
    def rates(self) -> dict[str, Decimal]:
        return {code: row.rate for code, row in settings_format.decode_table(self.table_text).items()}

    @cached_property
    def opening_rates(self) -> dict[str, Decimal]:
        return settings_format.opening_rates(self.opening_text, settings_format.decode_table(self.table_text))

    @property
    def moment(self) -> Moment:
        return Moment(datetime.fromtimestamp(self.now_ms / 1000, UTC), self.date)

    def trading_day(self, pool: PoolState) -> TradingDay:
        return TradingDay(pool.turnover, self.opening_rates, self.rates)

    def mode_of_path(self) -> str:
        """The strictest mode, where `pools` is a path from the root. A silent pool counts as unplugged."""
        found, latest_beat = [], 0
        for pool in self.pools:
            latest_beat, seconds = max(latest_beat, pool.beat_ms), pool.rules.heartbeat_seconds
            silent = seconds and self.now_ms - max(latest_beat, pool.rules.heartbeat_set_at) > seconds * 1000
            found.append(Mode.UNPLUGGED.value if silent else pool.mode)
        return modes.strictest(found)


def read_tree(tree: int, pool_ids: Sequence[int]) -> TreeState:
    """All of a path. Of a longer list, the first so many."""
    now_ms, hashes, position, fills_seq, part, day, version, table, opening, stops, all_dates = (
        functions.call("read", tree, list(pool_ids))
    )
    today, stops = date.fromisoformat(day.decode()), settings_format.decode_stops(stops)
    pools = [_state(number, found, today, stops) for number, found in zip(pool_ids, hashes, strict=False)]
    return TreeState(
        int(position),
        int(fills_seq),
        part == b"0",
        today,
        int(version),
        table,
        opening,
        now_ms,
        stops,
        pools,
        bool(all_dates),
    )


def read_many(tree: int, pool_ids: Sequence[int]) -> Iterator[TreeState]:
    done = 0
    while done < len(pool_ids):
        yield (one := read_tree(tree, pool_ids[done : done + _POOLS_PER_CALL]))
        done += len(one.pools)


def _state(number: int, found: list[bytes], today: date, stops: list[settings_format.Stop]) -> PoolState:
    state = PoolState(number, stops=[stop for stop in stops if stop.pool == str(number)])
    for name, value in zip(found[::2], found[1::2], strict=True):
        match name.decode().split(":"):
            case ["c", code]:
                if any(limbs := fields.doubles(value)):
                    state.holdings[code] = Holding(*map(from_limbs, limbs[::2], limbs[1::2]))
            case ["d", day, code] if day >= str(today):
                state.days[date.fromisoformat(day)][code] = from_limbs(*fields.doubles(value))
            case ["t", day, code] if day == str(today):
                if any(limbs := fields.doubles(value)):
                    state.turnover[code] = Turnover(*map(from_limbs, limbs[::2], limbs[1::2]))
            case ["x", day]:
                state.steps[date.fromisoformat(day)] = {
                    name.decode().rstrip(): (from_limbs(*limbs[:2]), from_limbs(*limbs[2:]))
                    for name, *limbs in fields.STEP.iter_unpack(value)
                }
            case ["sums"]:
                state.sums = fields.Sums(*fields.doubles(value))
            case ["rules"]:
                state.rules_text = value.decode()
            case ["definition"]:
                state.definition_text = value.decode()
            case ["beat"]:
                state.beat_ms = int(value)
    return state
