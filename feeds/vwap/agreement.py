"""What counts as agreement between exchanges, and what can be said of it before any asset has a rate."""

from math import inf
from typing import Literal, NamedTuple

import numpy as np

from common.errors import Refused
from feeds.vwap.markets import Array, Drop, Markets
from feeds.vwap.pairs import ROUNDING, Pairs
from rates.fat_finger import RESERVE

NEEDED_TO_CONFIRM = 2
# Real paths have up to five steps. The bound keeps a made-up chain of assets from holding up a pass.
MAX_STEPS = 12

Verdict = Literal["agrees", "between", "away"]


class Thresholds(NamedTuple):
    agree_percent: float = 2
    dispute_percent: float = 5
    min_volume_usd: float = 1000

    def check(self) -> "Thresholds":
        if not 0 < self.agree_percent <= self.dispute_percent <= 100:
            raise Refused("the percentage to agree must be above 0, and that to dispute from there to 100")
        if not 0 <= self.min_volume_usd < inf:
            raise Refused("a witness's least volume must be 0 or more")
        return self

    def agrees(self, ratio: Array | float) -> Array:
        """`ratio` is a witness's price over the one that it is compared with."""
        return np.abs(ratio - 1) <= self.agree_percent / 100 * ROUNDING

    def is_away(self, ratio: Array | float) -> Array:
        return np.abs(ratio - 1) > self.dispute_percent / 100 * ROUNDING

    def verdict(self, ratio: float) -> Verdict:
        if self.agrees(ratio):
            return "agrees"
        return "away" if self.is_away(ratio) else "between"

    def is_thin(self, volume_usd: Array) -> Array:
        return volume_usd * ROUNDING < self.min_volume_usd


def has_usable_quote(pairs: Pairs) -> Array:
    """By market: whether it passed steps 1 to 5."""
    return (pairs.drop == Drop.NONE) | (pairs.drop >= Drop.LOWER_RANK)


def on_pairs(markets: Markets, pairs: Pairs, heard: Array, thresholds: Thresholds) -> Array:
    """By pair: how many of the exchanges that make its rate agree with it."""
    agrees = heard & (pairs.drop == Drop.NONE) & thresholds.agrees(pairs.price / pairs.rate[markets.pair])
    return np.bincount(markets.pair[agrees], minlength=len(pairs.rate))


def shared_assets(markets: Markets, heard: Array) -> Array:
    """By asset: whether enough exchanges trade it, against others of its kind, that it could be confirmed.

    No row on a token that one exchange has to itself changes the answer.
    """
    rows, votes = np.flatnonzero(heard), np.where(markets.seat_trusted, NEEDED_TO_CONFIRM, 1)
    for _ in range(MAX_STEPS):
        taken = np.zeros(len(votes), bool)
        taken[markets.base_seat[rows]] = taken[markets.quote_seat[rows]] = True
        shared = np.bincount(markets.seat_asset, votes * taken, len(markets.assets)) >= NEEDED_TO_CONFIRM
        shared[markets.numbers[RESERVE]] = True
        kept = shared[markets.base[rows]] & shared[markets.quote[rows]]
        if kept.all():
            break
        rows = rows[kept]
    return shared
