"""What each market says of its two assets, given the rate of the other."""

from typing import NamedTuple

import numpy as np

from feeds.vwap.agreement import MAX_STEPS
from feeds.vwap.markets import Array, Drop, Markets
from feeds.vwap.pairs import Pairs
from feeds.vwap.parameters import Thresholds
from feeds.vwap.tree import NO_PAIR, Tree


class Witnesses(NamedTuple):
    """A market is here once for each asset that it can speak of."""

    row: Array
    asset: Array
    through: Array  # the market's other asset
    seat: Array
    ratio: Array  # the asset's price by this market, over its rate
    leads: Array  # whether its exchange weighs most in the asset's rate


def gather(
    markets: Markets, pairs: Pairs, tree: Tree, weights: Array, heard: Array, thresholds: Thresholds
) -> Witnesses:
    rows = np.flatnonzero(heard & (tree.rate[markets.base] > 0) & (tree.rate[markets.quote] > 0))
    base, quote, trusted = markets.base[rows], markets.quote[rows], markets.trusted[rows]
    # The base's price by the market, and by the tree. Volume is valued through the asset not in question.
    said, held = pairs.price[rows] * tree.rate[quote], tree.rate[base]
    leaders = _leaders(markets, pairs, weights)[tree.pair]

    def side(asset: Array, through: Array, seats: Array, ratio: Array, unit_usd: Array) -> list[Array]:
        deep = trusted | ~thresholds.is_thin(weights[rows] * unit_usd)
        kept = np.flatnonzero(deep & ~_descends(through, asset, tree.parent))
        row, asset = rows[kept], asset[kept]
        return [row, asset, through[kept], seats[row], ratio[kept], markets.exchange[row] == leaders[asset]]

    of_bases = side(base, quote, markets.base_seat, said / held, said)
    of_quotes = side(quote, base, markets.quote_seat, held / said, held)
    return Witnesses(*map(np.concatenate, zip(of_bases, of_quotes, strict=True)))


def _leaders(markets: Markets, pairs: Pairs, weights: Array) -> Array:
    """By pair, and last for NO_PAIR: the exchange with the greatest weight."""
    used = np.flatnonzero(pairs.drop == Drop.NONE)
    greatest, leaders = np.zeros(len(pairs.rate)), np.full(len(pairs.rate) + 1, NO_PAIR)
    np.maximum.at(greatest, markets.pair[used], weights[used])
    heaviest = used[weights[used] == greatest[markets.pair[used]]]
    leaders[markets.pair[heaviest]] = markets.exchange[heaviest]
    return leaders


def _descends(assets: Array, ancestors: Array, parent: Array) -> Array:
    """An asset that has its rate from another can only echo that rate."""
    found, places = np.zeros(len(assets), bool), np.arange(len(assets))
    for _ in range(MAX_STEPS):
        above = parent[assets]
        met = above == ancestors[places]
        found[places[met]] = True
        climbing = np.flatnonzero(~met & (above != assets))
        assets, places = above[climbing], places[climbing]
    return found
