"""Step 9: a tree of pairs, grown from USD, gives each asset its rate."""

from heapq import heappop, heappush
from math import inf
from typing import NamedTuple

import numpy as np

from feeds.vwap.markets import Markets
from feeds.vwap.pairs import Pairs
from rates.fat_finger import RESERVE

NO_PAIR = -1

# A long chain of extreme prices would otherwise end in 0 or infinity.
_LOWEST, _HIGHEST = 1e-100, 1e100


class Tree(NamedTuple):
    """By asset."""

    rate: list[float]  # 0 if it has none
    pair: list[int]  # that ties it to its parent


def grow(markets: Markets, pairs: Pairs) -> Tree:
    """Prim's algorithm. A pair's worth is known only once one end has a rate, so the choices come in turn.

    Each asset gets its rate from its parent's as it joins, which is what a walk of the finished tree gives.
    """
    # Each pair with a rate is an edge both ways. Edges are grouped by the end that they leave.
    live = np.flatnonzero(pairs.volume > 0)
    base, quote = markets.pair_base[live], markets.pair_quote[live]
    price, volume = pairs.rate[live], pairs.volume[live]
    leaves = np.concatenate([base, quote])
    order = np.argsort(leaves)
    starts = np.searchsorted(leaves[order], np.arange(len(markets.assets) + 1)).tolist()
    # A memoryview gives plain numbers, and only for the edges that are looked at.
    reaches, factors, sizes, ranks, numbers = (
        np.concatenate(both_ways)[order].data
        for both_ways in (
            (quote, base),
            (1 / price, price),
            (volume, volume * price),
            (pairs.rank[live],) * 2,
            (live, live),
        )
    )

    rates, parents = [0.0] * len(markets.assets), [NO_PAIR] * len(markets.assets)
    best: list[tuple[float, ...]] = [(inf,)] * len(markets.assets)
    offers = [(0, 0.0, NO_PAIR, markets.numbers[RESERVE], 1.0)]
    while offers:
        _, _, pair, asset, rate = heappop(offers)
        if rates[asset]:
            continue
        rates[asset], parents[asset] = rate, pair
        for edge in range(starts[asset], starts[asset + 1]):
            if not rates[other := reaches[edge]]:
                offer = ranks[edge], -sizes[edge] * rate, numbers[edge], other, factors[edge] * rate
                if offer < best[other] and _LOWEST < offer[4] < _HIGHEST:
                    best[other] = offer
                    heappush(offers, offer)
    return Tree(rates, parents)
