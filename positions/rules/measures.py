"""What a position is worth by each measure. lua/checks/measures.lua is its twin in the runtime."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from decimal import Decimal, localcontext
from typing import NamedTuple

from common.amounts import EXACT, ZERO, rounded
from rates.fat_finger import RESERVE


class Holding(NamedTuple):
    """One currency in one pool: the fills that count, and the unfilled part of live orders."""

    bought: Decimal = ZERO
    sold: Decimal = ZERO
    buying: Decimal = ZERO
    selling: Decimal = ZERO

    @property
    def net(self) -> Decimal:
        return EXACT.subtract(self.bought, self.sold)

    @property
    def up(self) -> Decimal:
        return EXACT.add(self.buying, self.net)

    @property
    def down(self) -> Decimal:
        return EXACT.subtract(self.selling, self.net)

    @property
    def worst(self) -> Decimal:
        return max(self.up, self.down)


class Turnover(NamedTuple):
    """One currency in one pool, over the business date's fills; see totals.DayTotal."""

    gross: Decimal = ZERO
    net: Decimal = ZERO


class TradingDay(NamedTuple):
    turnover: Mapping[str, Turnover]
    opening_rates: Mapping[str, Decimal]
    rates: Mapping[str, Decimal]


Holdings = Mapping[str, Holding]
Weights = Mapping[str, Decimal]
# Settlement date -> currency -> `down` over the fills and orders of that date.
Days = Mapping[date, Mapping[str, Decimal]]


class Valued(NamedTuple):
    """A pool's position, with the weights that turn it into USD."""

    holdings: Holdings
    weights: Weights
    days: Days = {}
    live_orders: int = 0
    today: TradingDay | None = None  # None for a position that is not the present one

    def only(self, codes: Iterable[str]) -> "Valued":
        return self._replace(holdings={code: self.holdings[code] for code in codes if code in self.holdings})

    def without_usd(self) -> "Valued":
        return self.only(self.holdings.keys() - {RESERVE})


def weights(rates: Mapping[str, Decimal], volatility: Mapping[str, Decimal]) -> Weights:
    return {code: EXACT.multiply(rate, volatility.get(code, 1)) for code, rate in rates.items()}


def downside(position: Valued) -> Decimal:
    return _cents(((code, held.down) for code, held in position.holdings.items()), position.weights)


def upside(position: Valued) -> Decimal:
    return _cents(((code, held.up) for code, held in position.holdings.items()), position.weights)


def exposure(position: Valued) -> Decimal:
    foreign = position.without_usd().holdings
    return _cents(((code, held.worst) for code, held in foreign.items()), position.weights)


def displacement(position: Valued) -> Decimal:
    foreign = position.without_usd()
    return max(downside(foreign), upside(foreign))


def pending(position: Valued) -> Decimal:
    halves = (
        (code, EXACT.divide(EXACT.add(h.buying, h.selling), 2)) for code, h in position.holdings.items()
    )
    return _cents(halves, position.weights)


def daily_settlements(position: Valued) -> Iterator[tuple[str, Decimal]]:
    for day in sorted(position.days):
        yield day.isoformat(), _cents(position.days[day].items(), position.weights)


def daily_volume(holdings: Holdings, today: TradingDay) -> Decimal:
    with localcontext(EXACT):
        filled = [(code, one.gross / 2) for code, one in today.turnover.items()]
        live = [(code, (held.buying + held.selling) / 2) for code, held in holdings.items()]
    return _cents(filled + live, today.rates)


def daily_gain(holdings: Holdings, today: TradingDay) -> Decimal:
    """The position now, less what it was worth at the opening rates without the day's fills."""
    turnover, opening, rates = today
    with localcontext(EXACT):
        moved = sum((held.net * (rates[code] - opening[code]) for code, held in holdings.items()), ZERO)
        traded = sum((one.net * opening[code] for code, one in turnover.items()), ZERO)
        return rounded(moved + traded, 2) + ZERO  # Never minus zero.


def daily_loss(holdings: Holdings, today: TradingDay) -> Decimal:
    return max(ZERO, daily_gain(holdings, today).copy_negate())


# Those that every position is shown with, whether or not they are limited.
AGGREGATES = {measure.__name__: measure for measure in (downside, upside, exposure, displacement, pending)}


def aggregates(holdings: Holdings, weight: Weights) -> dict[str, Decimal]:
    return {name: measure(Valued(holdings, weight)) for name, measure in AGGREGATES.items()}


def _cents(amounts: Iterable[tuple[str, Decimal]], weight: Weights) -> Decimal:
    with localcontext(EXACT):
        return rounded(sum((amount * weight[code] for code, amount in amounts if amount > 0), ZERO), 2)
