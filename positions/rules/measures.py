"""What a position is worth by each measure. lua/limits.lua is its twin in the runtime."""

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


# Those that every position is shown with, whether or not they are limited.
AGGREGATES = {measure.__name__: measure for measure in (downside, upside, exposure, displacement, pending)}


def aggregates(holdings: Holdings, weight: Weights) -> dict[str, Decimal]:
    return {name: measure(Valued(holdings, weight)) for name, measure in AGGREGATES.items()}


def _cents(amounts: Iterable[tuple[str, Decimal]], weight: Weights) -> Decimal:
    with localcontext(EXACT):
        return rounded(sum((amount * weight[code] for code, amount in amounts if amount > 0), ZERO), 2)
