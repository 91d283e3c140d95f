"""Step 9: a tree of pairs, grown from USD, gives each asset its rate."""

from heapq import heappop, heappush
from typing import Any, NamedTuple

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
    starts, reaches, factors, volumes, ranks, numbers = _edges(markets, pairs)
    tree = Tree([0.0] * len(markets.assets), [NO_PAIR] * len(markets.assets))
    rates, parents = tree
    # Rank, USD volume (negative, so that the best is least), pair, and the asset and rate that it offers.
    offers = [(0, 0.0, NO_PAIR, markets.numbers[RESERVE], 1.0)]
    best = {markets.numbers[RESERVE]: offers[0]}
    unreached_pairs = len(reaches) // 2
    while offers and unreached_pairs:
        _, _, _, asset, rate = heappop(offers)
        if rates[asset]:
            continue
        rates[asset] = rate
        for edge in range(starts[asset], starts[asset + 1]):
            if not rates[other := reaches[edge]]:
                unreached_pairs -= 1
                offer = ranks[edge], -volumes[edge] * rate, numbers[edge], other, factors[edge] * rate
                if (other not in best or offer < best[other]) and _LOWEST < offer[4] < _HIGHEST:
                    best[other] = offer
                    heappush(offers, offer)
    # Once every pair has a priced end no offer can improve, so the many leaves need not queue.
    for _, _, pair, asset, rate in best.values():
        rates[asset], parents[asset] = rate, pair
    return tree


def _edges(markets: Markets, pairs: Pairs) -> list[Any]:
    """Each pair with a rate, both ways, grouped by the asset that it leaves.

    As memoryviews, which give plain numbers, and only for the edges that are looked at.
    """
    live = np.flatnonzero(pairs.volume > 0)
    base, quote = markets.pair_base[live], markets.pair_quote[live]
    price, volume, rank = pairs.rate[live], pairs.volume[live], pairs.rank[live]
    leaves = np.concatenate([base, quote])
    order = np.argsort(leaves)
    starts = np.searchsorted(leaves[order], np.arange(len(markets.assets) + 1))
    columns = (quote, base), (1 / price, price), (volume, volume * price), (rank, rank), (live, live)
    return [starts.data, *(np.concatenate(both_ways)[order].data for both_ways in columns)]
