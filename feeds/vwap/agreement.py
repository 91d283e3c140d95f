"""What can be said of the agreement between exchanges before any asset has a rate."""

import numpy as np

from feeds.vwap.markets import Array, Drop, Markets
from feeds.vwap.pairs import Pairs
from feeds.vwap.parameters import Thresholds
from rates.fat_finger import RESERVE

NEEDED_TO_CONFIRM = 2
# Real paths have up to five steps. The bound keeps a made-up chain of assets from holding up a pass.
MAX_STEPS = 12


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
