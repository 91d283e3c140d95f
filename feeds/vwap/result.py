"""One pass over all markets, and how it came to each rate."""

from collections import Counter
from collections.abc import Collection
from datetime import datetime
from decimal import Decimal

import numpy as np
from msgspec import Struct

from common.amounts import plain
from feeds.vwap import agreement, confidence, tree, witnesses
from feeds.vwap.confidence import Confidence, Level
from feeds.vwap.markets import Array, Drop, Markets
from feeds.vwap.pairs import price_pairs
from feeds.vwap.parameters import Thresholds, Verdict
from rates.fat_finger import RESERVE

# More than any market quotes, and fewer than would show a double's rounding.
DIGITS = 12
# A currency that others are quoted in has thousands.
MAX_WITNESSES_SHOWN = 50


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


class Witness(Struct):
    """`rate` is the asset's USD price by this market."""

    exchange: str
    symbol: str
    rate: str
    verdict: Verdict


def decimal(number: float | Decimal) -> Decimal:
    return Decimal(f"{number:.{DIGITS}g}")


def text(number: float | Decimal) -> str:
    return plain(decimal(number))


class Vwap:
    def __init__(
        self,
        markets: Markets,
        quotes: Array,
        weights: Array,
        now_ms: float,
        thresholds: Thresholds | None = None,
        frozen: Collection[str] = (),
    ) -> None:
        """`frozen` names exchanges whose prices count, but bear no witness."""
        self.markets, self.quotes, self.weights, self.now_ms = markets, quotes, weights, now_ms
        self.thresholds = thresholds = thresholds or Thresholds()
        self.frozen = frozen
        self.pairs = pairs = price_pairs(markets, quotes, weights, now_ms)
        still = np.array([listing.venue.name in frozen for listing in markets.listings], bool)
        self.is_frozen = still[markets.exchange]  # by market
        heard = agreement.has_usable_quote(pairs) & ~self.is_frozen
        agreeing = agreement.on_pairs(markets, pairs, heard, thresholds)
        self.tree = tree.grow(markets, pairs, agreeing, agreement.shared_assets(markets, heard))
        self._witnesses = witnesses.gather(markets, pairs, self.tree, weights, heard, thresholds)
        self._verdicts = confidence.judge(markets, self.tree, self._witnesses, thresholds)
        self.is_disputed = self._verdicts.tally.is_disputed

    def rate(self, asset: str) -> float:
        """USD per unit; 0 if the asset has no price."""
        number = self.markets.numbers.get(asset)
        return 0.0 if number is None else float(self.tree.rate[number])

    def rates(self) -> dict[str, float]:
        rates = zip(self.markets.assets, self.tree.rate.tolist(), strict=True)
        return {asset: rate for asset, rate in rates if rate}

    def path(self, asset: str) -> list[str]:
        """From an asset that has a price to USD."""
        path = [self.markets.numbers[asset]]
        while (parent := self.tree.parent[path[-1]]) != path[-1]:
            path.append(parent)
        return [self.markets.assets[number] for number in path]

    def level(self, asset: str) -> Level:
        """Of an asset that has a price."""
        number = self.markets.numbers[asset]
        if self.is_disputed[number]:
            return "disputed"
        return "confirmed" if self._verdicts.confirmed[number] else "unconfirmed"

    def confidence(self, asset: str) -> Confidence:
        if asset == RESERVE:
            return Confidence("confirmed", "it is the reserve currency")
        number, (confirmed, tally, _) = self.markets.numbers[asset], self._verdicts
        parent = self.tree.parent[number]
        doubtful = "" if confirmed[parent] else self.markets.assets[parent]
        return confidence.worded(tally.of(number), confirmed[number], self.thresholds, doubtful)

    def witnesses(self, asset: str) -> list[Witness]:
        """The markets that an asset's confidence rests on, the cheapest first. Of too many, the deepest."""
        found, number, places = self._witnesses, self.markets.numbers[asset], self._heard_on(asset)
        rows = found.row[places]
        volumes = self.weights[rows] * np.where(self.markets.base[rows] == number, 1, self.pairs.price[rows])
        places = places[np.argsort(-volumes, kind="stable")[:MAX_WITNESSES_SHOWN]]
        places = places[np.argsort(found.ratio[places], kind="stable")]
        return [
            Witness(*self.markets.name(row), text(ratio * self.rate(asset)), self.thresholds.verdict(ratio))
            for row, ratio in zip(found.row[places], found.ratio[places], strict=True)
        ]

    def testimony(self, asset: str) -> Array:
        """Its USD price by each of its witnesses."""
        return self._witnesses.ratio[self._heard_on(asset)] * self.rate(asset)

    def leg(self, asset: str) -> PairRate:
        """The pair that gives an asset its price."""
        markets, pairs = self.markets, self.pairs
        pair = self.tree.pair[markets.numbers[asset]]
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

    def why_idle(self, rows: slice) -> str:
        """Why none of these markets prices an asset or could stand in for one that does, or ""."""
        usable = agreement.has_usable_quote(self.pairs)[rows]
        if not usable.any():
            return f"all its markets are dropped ({counted(self.drops(rows))})"
        if not self.tree.rate[self.markets.base[rows][usable]].any():
            most = self.markets.assets[np.bincount(self.markets.quote[rows][usable]).argmax()]
            return f"no chain of markets leads to USD; add a feed that has {most}/USD, or an alias"
        return ""

    def _heard_on(self, asset: str) -> Array:
        return np.flatnonzero((self._witnesses.asset == self.markets.numbers[asset]) & self._verdicts.counted)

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
