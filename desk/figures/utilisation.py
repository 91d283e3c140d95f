"""Where a pool stands against its limits, and what puts it there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple, Self

from common.amounts import EXACT, ZERO, rounded
from desk.figures.gauges import Gauge, key_of
from positions import position
from positions.models import Pool
from positions.pools import lookup
from positions.rules import limits, measures, temporary_limits
from positions.rules.limits import label_of
from positions.rules.measures import Ahead, Days, Holding, Holdings, Steps, TradingDay, Valued, Weights
from positions.rules.pool_definition import PoolDefinition
from positions.rules.temporary_limits import TemporaryLimit
from positions.runtime import pool_state
from positions.runtime.pool_state import TreeState
from rates import table
from rates.fat_finger import RESERVE


class Line(NamedTuple):
    """One currency. In USD: the net, and the least and most that live orders could make of it."""

    currency: str
    holding: Holding
    usd: Decimal
    least_usd: Decimal
    most_usd: Decimal


class Override(NamedTuple):
    """A temporary limit, with the figure that it reverts to."""

    key: str
    label: str
    temporary: TemporaryLimit
    lasting: Decimal | int | None


@dataclass(frozen=True)
class Utilisation:
    definition: PoolDefinition
    holdings: Holdings
    days: Days
    live_orders: int
    rates: Mapping[str, Decimal]
    mode: str  # the one that holds
    is_silent: bool = False  # unplugged by a dead man's switch alone
    today: TradingDay | None = None
    temporary: Sequence[TemporaryLimit] = ()  # those that hold
    all_dates: bool = False
    steps: Steps = field(default_factory=dict)
    business_date: date = date.min

    @classmethod
    def now(cls, pool: Pool) -> Self:
        path = pool_state.read_tree(pool.tree, pool.path)
        return cls.at_end_of(path, path)

    @classmethod
    def at_end_of(cls, path: TreeState, market: TreeState) -> Self:
        """`market` gives the rates, which many rows then parse only once."""
        state, mode = path.pools[-1], path.mode_of_path()
        is_silent = all(pool.mode != mode for pool in path.pools)
        return cls(
            state.definition,
            state.holdings,
            state.days,
            state.live_orders,
            market.rates,
            mode,
            is_silent,
            market.trading_day(state),
            temporary_limits.holding(state.definition.temporary, path.moment),
            path.all_dates,
            state.steps,
            path.date,
        )

    @classmethod
    def as_of(cls, pool: Pool, day: date) -> Self:
        held = position.as_of(pool, day).currencies
        holdings = {code: Holding(Decimal(row.bought), Decimal(row.sold)) for code, row in held.items()}
        return cls(lookup.definition(pool), holdings, {}, 0, table.current_rates(), pool.mode)

    @cached_property
    def limits(self) -> Any:
        """Those in force."""
        return temporary_limits.laid_over(self.definition.limits, self.temporary)

    @cached_property
    def overrides(self) -> list[Override]:
        found = []
        for place, one in enumerate(self.temporary):
            if any(earlier.figure == one.figure for earlier in self.temporary[:place]):
                continue
            limit, lasting = (
                limits.BY_SETTING[one.limit],
                temporary_limits.lasting_figure(self.definition.limits, *one.figure),
            )
            lasting = next(
                (then.value for then in self.temporary[place + 1 :] if then.figure == one.figure), lasting
            )
            found.append(
                Override(key_of(limit, one.subject), label_of(limit.code, one.subject), one, lasting)
            )
        return found

    @property
    def temporary_keys(self) -> set[str]:
        return {one.key for one in self.overrides}

    @cached_property
    def weights(self) -> Weights:
        return measures.weights(self.rates, self.definition.volatility)

    @cached_property
    def measures(self) -> dict[str, Decimal]:
        return measures.aggregates(self.holdings, self.weights)

    @cached_property
    def daily_gain(self) -> Decimal | None:
        return measures.daily_gain(self.holdings, self.today) if self.today else None

    @cached_property
    def ahead(self) -> Ahead:
        return measures.ahead(self.holdings, self.steps, self.business_date) if self.all_dates else ()

    @cached_property
    def gauges(self) -> list[Gauge]:
        """The tightest first."""
        used = limits.usage(
            self.limits,
            Valued(self.holdings, self.weights, self.days, self.live_orders, self.today, self.ahead),
        )
        return sorted(map(Gauge.of, used), key=lambda gauge: -gauge.share)

    @property
    def tightest(self) -> Gauge | None:
        return self.gauges[0] if self.gauges else None

    @cached_property
    def lines(self) -> list[Line]:
        """The longest first."""
        lines = [
            Line(code, held, *(self._in_usd(code, n) for n in (held.net, held.down.copy_negate(), held.up)))
            for code, held in self.holdings.items()
        ]
        return sorted(lines, key=lambda line: (-line.usd, line.currency))

    @property
    def driver(self) -> str:
        """What weighs most in the tightest limit, such as "short JPY"; empty where no one currency does."""
        code = self.tightest.code if self.tightest else ""
        day = self.tightest.peak_date if self.tightest else None
        parts = {
            (side, currency): max(ZERO, amount) * self.weights[currency]
            for currency, held in (dict(self.ahead)[day] if day else self.holdings).items()
            for side, amount in (("short", held.down), ("long", held.up))
            if currency != RESERVE or code in ("DOWNSIDE", "UPSIDE")
        }
        both = ["short", "long"]
        larger = max(both, key=lambda side: sum(value for (of, _), value in parts.items() if of == side))
        sides = {"DOWNSIDE": ["short"], "UPSIDE": ["long"], "EXPOSURE": both, "DISPLACEMENT": [larger]}
        counted = [part for part in parts if parts[part] and part[0] in sides.get(code, ())]
        heaviest = max(counted, key=parts.__getitem__, default=None)
        return " ".join(heaviest or ())

    def _in_usd(self, currency: str, amount: Decimal) -> Decimal:
        return rounded(EXACT.multiply(amount, self.rates[currency]), 2)
