"""What a position is worth by each measure. lua/checks/measures.lua is its twin in the runtime."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date, timedelta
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
    # Live swaps reserve only the net of their legs. This is the rest of their larger legs.
    offset: Decimal = ZERO

    @property
    def open(self) -> Decimal:
        return EXACT.add(EXACT.add(self.buying, self.selling), self.offset)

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
# Business date -> currency -> by how much `up` and `down` change at the roll into that date.
Steps = Mapping[date, Mapping[str, tuple[Decimal, Decimal]]]
# The coming dates on which a position changes, in order, each with its worst cases from then on.
Ahead = Sequence[tuple[date, Holdings]]


class Valued(NamedTuple):
    """A pool's position, with the weights that turn it into USD."""

    holdings: Holdings
    weights: Weights
    days: Days = {}
    live_orders: int = 0
    today: TradingDay | None = None  # None for a position that is not the present one
    ahead: Ahead = ()

    def only(self, codes: Iterable[str]) -> "Valued":
        return self._replace(holdings={code: self.holdings[code] for code in codes if code in self.holdings})

    def without_usd(self) -> "Valued":
        return self.only(self.holdings.keys() - {RESERVE})


def weights(rates: Mapping[str, Decimal], volatility: Mapping[str, Decimal]) -> Weights:
    return {code: EXACT.multiply(rate, volatility.get(code, 1)) for code, rate in rates.items()}


def ahead(holdings: Holdings, steps: Steps, today: date) -> Ahead:
    """What is overdue, such as an order for today, leaves at the next roll."""
    found, tomorrow = {}, today + timedelta(days=1)
    for day in sorted(steps):
        holdings = dict(holdings)
        for code, (up, down) in steps[day].items():
            held = holdings.get(code, Holding())
            holdings[code] = Holding(buying=EXACT.add(held.up, up), selling=EXACT.add(held.down, down))
        found[max(day, tomorrow)] = holdings
    return list(found.items())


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
    halves = ((code, EXACT.divide(held.open, 2)) for code, held in position.holdings.items())
    return _cents(halves, position.weights)


def daily_settlements(position: Valued) -> Iterator[tuple[str, Decimal]]:
    for day in sorted(position.days):
        yield day.isoformat(), _cents(position.days[day].items(), position.weights)


def daily_volume(holdings: Holdings, today: TradingDay) -> Decimal:
    with localcontext(EXACT):
        filled = [(code, one.gross / 2) for code, one in today.turnover.items()]
        live = [(code, held.open / 2) for code, held in holdings.items()]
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
