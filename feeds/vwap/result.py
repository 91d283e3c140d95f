"""One pass over all markets, and how it came to each rate."""

from collections import Counter
from datetime import datetime
from decimal import Decimal

import numpy as np
from msgspec import Struct

from common.amounts import plain
from feeds.vwap import tree
from feeds.vwap.markets import Array, Drop, Markets
from feeds.vwap.pairs import price_pairs

# More than any market quotes, and fewer than would show a double's rounding.
DIGITS = 12


class UsedMarket(Struct):
    exchange: str
    symbol: str
    price: str
    weight: str
    weight_percent: str
    age_seconds: float


class DroppedMarket(Struct):
    exchange: str
    symbol: str
    price: str | None
    reason: str
    age_seconds: float


class PairRate(Struct):
    """One step of a path: what a unit of `base` is worth in `quote`. A fixing names its `feed`."""

    base: str
    quote: str
    rate: str
    rank: int
    used: list[UsedMarket]
    dropped: list[DroppedMarket]
    feed: str | None = None
    published_at: datetime | None = None


def decimal(number: float | Decimal) -> Decimal:
    return Decimal(f"{number:.{DIGITS}g}")


def text(number: float | Decimal) -> str:
    return plain(decimal(number))


class Vwap:
    def __init__(self, markets: Markets, quotes: Array, weights: Array, now_ms: float) -> None:
        self.markets, self.quotes, self.weights, self.now_ms = markets, quotes, weights, now_ms
        self.pairs = price_pairs(markets, quotes, weights, now_ms)
        self._tree = tree.grow(markets, self.pairs)

    def rate(self, asset: str) -> float:
        """USD per unit; 0 if the asset has no price."""
        number = self.markets.numbers.get(asset)
        return 0.0 if number is None else self._tree.rate[number]

    def rates(self) -> dict[str, float]:
        return {asset: rate for asset, rate in zip(self.markets.assets, self._tree.rate, strict=True) if rate}

    def path(self, asset: str) -> list[str]:
        """From an asset that has a price to USD."""
        markets, path = self.markets, [self.markets.numbers[asset]]
        while (pair := self._tree.pair[path[-1]]) != tree.NO_PAIR:
            path.append(int(markets.pair_base[pair] + markets.pair_quote[pair]) - path[-1])
        return [markets.assets[number] for number in path]

    def leg(self, asset: str) -> PairRate:
        """The pair that gives an asset its price."""
        markets, pairs = self.markets, self.pairs
        pair = self._tree.pair[markets.numbers[asset]]
        rows = sorted(np.flatnonzero(markets.pair == pair).tolist(), key=lambda row: -self.weights[row])
        return PairRate(
            base=markets.assets[markets.pair_base[pair]],
            quote=markets.assets[markets.pair_quote[pair]],
            rate=text(pairs.rate[pair]),
            rank=int(pairs.rank[pair]),
            used=[self._used(row, pairs.volume[pair]) for row in rows if not pairs.drop[row]],
            dropped=[self._dropped(row) for row in rows if pairs.drop[row]],
        )

    def drops(self, rows: slice | Array) -> Counter[str]:
        """How many of these markets are dropped, by reason."""
        counts = np.bincount(self.pairs.drop[rows]).tolist()
        return Counter({Drop(code).reason: count for code, count in enumerate(counts) if code and count})

    def why_unpriced(self, asset: str) -> str:
        number = self.markets.numbers.get(asset, -1)
        rows = np.flatnonzero((self.markets.base == number) | (self.markets.quote == number))
        if not len(rows):
            return "no market has it"
        drops = self.drops(rows)
        if drops.total() < len(rows):
            return "no chain of usable markets leads from it to USD"
        return f"all its markets are dropped ({counted(drops)})"

    def _used(self, row: int, volume: float) -> UsedMarket:
        price, weight = self.pairs.price[row], self.weights[row]
        percent = f"{100 * weight / volume:.2f}"
        return UsedMarket(*self.markets.name(row), text(price), text(weight), percent, self._age(row))

    def _dropped(self, row: int) -> DroppedMarket:
        price = None if np.isnan(self.pairs.price[row]) else text(self.pairs.price[row])
        return DroppedMarket(
            *self.markets.name(row), price, Drop(self.pairs.drop[row]).reason, self._age(row)
        )

    def _age(self, row: int) -> float:
        return round(float(self.now_ms - self.quotes["time_ms"][row]) / 1000, 3)


def counted(drops: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {reason}" for reason, count in Counter(drops).most_common())
