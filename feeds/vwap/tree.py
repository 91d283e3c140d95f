"""Step 9: a tree of pairs, grown from USD, gives each asset its rate."""

from heapq import heappop, heappush
from typing import Any, NamedTuple

import numpy as np

from feeds.vwap.markets import Array, Markets
from feeds.vwap.pairs import Pairs
from rates.fat_finger import RESERVE

NO_PAIR = -1

# A long chain of extreme prices would otherwise end in 0 or infinity.
_LOWEST, _HIGHEST = 1e-100, 1e100

MAX_AGREEING = 3
_LAST_RESORT = 2**32  # beyond any rank


class Tree(NamedTuple):
    """By asset."""

    rate: Array  # 0 if it has none
    pair: Array  # that ties it to its parent
    parent: Array  # itself, for USD and without a rate


def grow(markets: Markets, pairs: Pairs, agreeing: Array, shared: Array) -> Tree:
    """Prim's algorithm. A pair's worth is known only once one end has a rate, so the choices come in turn.

    Each asset gets its rate from its parent's as it joins, which is what a walk of the finished tree gives.
    """
    starts, reaches, factors, volumes, standings, numbers = _edges(markets, pairs, agreeing, shared)
    rates, ties = [0.0] * len(markets.assets), [NO_PAIR] * len(markets.assets)
    # Standing, USD volume (negative, so that the best is least), pair, and the asset and rate that it offers.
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
                offer = standings[edge], -volumes[edge] * rate, numbers[edge], other, factors[edge] * rate
                if (other not in best or offer < best[other]) and _LOWEST < offer[4] < _HIGHEST:
                    best[other] = offer
                    heappush(offers, offer)
    # Once every pair has a priced end no offer can improve, so the many leaves need not queue.
    for _, _, pair, asset, rate in best.values():
        rates[asset], ties[asset] = rate, pair
    tie, parent = np.array(ties), np.arange(len(ties))
    tied = np.flatnonzero(tie != NO_PAIR)
    parent[tied] = markets.pair_base[tie[tied]] + markets.pair_quote[tie[tied]] - tied
    return Tree(np.array(rates), tie, parent)


def _edges(markets: Markets, pairs: Pairs, agreeing: Array, shared: Array) -> list[Any]:
    """Each pair with a rate, both ways, grouped by the asset that it leaves.

    As memoryviews, which give plain numbers, and only for the edges that are looked at.
    """
    live = np.flatnonzero(pairs.volume > 0)
    base, quote = markets.pair_base[live], markets.pair_quote[live]
    price, volume = pairs.rate[live], pairs.volume[live]
    standing = pairs.rank[live] * (MAX_AGREEING + 1) - agreeing[live].clip(max=MAX_AGREEING)
    # An exchange can give a token of its own any price and volume, so what others trade does not hang on it.
    there = standing + _LAST_RESORT * (shared[quote] & ~shared[base])
    back = standing + _LAST_RESORT * (shared[base] & ~shared[quote])
    leaves = np.concatenate([base, quote])
    order = np.argsort(leaves)
    starts = np.searchsorted(leaves[order], np.arange(len(markets.assets) + 1))
    columns = (quote, base), (1 / price, price), (volume, volume * price), (there, back), (live, live)
    return [starts.data, *(np.concatenate(both_ways)[order].data for both_ways in columns)]
