"""Finds a loop that gains, or proves that there is none.

The proof is a height for each currency such that no edge gains more than it climbs. Prices move
little between requests, so the last heights need a round or two of Bellman-Ford to be right again.
"""

from decimal import Decimal
from itertools import count
from math import fsum

import numpy as np

from routing.engine.edges import BestEdges, Floats, Indexes
from routing.engine.paths import Path, join

BREAK_EVEN = Decimal("1.000000000001")

# Relative error of a sum of three logs.
_ROUNDING = 2.0**-51
# Heights only ever rise, and lose precision as they do. Past this drift they start again from 0.
_MAX_DRIFT = 4.0


class LoopFinder:
    def __init__(self, edges: BestEdges) -> None:
        self._edges = edges
        self._heights: Floats = np.empty(0)
        self._ceiling = 0.0
        self._cycle: list[int] = []
        self.loop: Path | None = None
        # While there is no loop: each edge's weight less its climb. None is above 0.
        self.losses: Floats = np.empty(0)

    def catch_up(self) -> None:
        if self._edges.catch_up():
            # A loop that is still there saves the search.
            self.loop = (self.loop and self._if_gaining(self._cycle)) or self._search()

    def _search(self) -> Path | None:
        edges = self._edges
        weight = edges.weight
        heights = np.zeros(len(edges.currencies))
        afresh = self._heights.max(initial=0) >= self._ceiling
        if not afresh:
            heights[: len(self._heights)] = self._heights
        while True:
            excess, cycle = _raise_heights(heights, edges.tail, edges.head, weight)
            if not cycle:
                break
            if loop := self._if_gaining(cycle):
                self._cycle = cycle
                return loop
            # It gains too little to count. Level it, so that the search can get past it.
            weight = weight.copy()
            weight[cycle] -= max(fsum(weight[cycle]), 0) / len(cycle) + _ROUNDING * (1 + heights.max())
        if afresh:
            self._ceiling = heights.max(initial=0) + _MAX_DRIFT
        self._heights = heights
        self.losses = np.minimum(excess, 0, out=excess)
        return None

    def _if_gaining(self, cycle: list[int]) -> Path | None:
        options = [self._edges.best_legs(edge) for edge in cycle]
        if not all(options):
            return None
        legs = [max(tied, key=lambda leg: (leg.rate, leg.price.exchange)) for tied in options]
        first = legs.index(min(legs))
        start = legs[first].price.exchange, legs[first].sold
        loop = join(start, legs[first:] + legs[:first], start)
        return loop if loop.rate > BREAK_EVEN else None


def _raise_heights(heights: Floats, tail: Indexes, head: Indexes, weight: Floats) -> tuple[Floats, list[int]]:
    """Raises heights in place until they settle or go round a cycle.

    Returns how much more than its climb each edge gains, and the cycle's edges if there is one.
    """
    raised_by = np.full(len(heights), -1)
    for rounds in count(1):
        reach = heights.take(tail) + weight
        excess = reach - heights.take(head)
        edges = (excess > _ROUNDING).nonzero()[0]
        edges = edges[excess[edges] > _ROUNDING * (1 + heights[tail[edges]] + heights[head[edges]])]
        if not len(edges):
            break
        raised, reach = head[edges], reach[edges]
        np.maximum.at(heights, raised, reach)
        winners = edges[reach == heights[raised]]
        raised_by[head[winners]] = winners
        # Looking only at rounds 4, 8, 16... keeps the walks cheaper than the rounds.
        if rounds >= 4 and rounds.bit_count() == 1 and (cycle := _find_cycle(raised, raised_by, tail)):
            return excess, cycle
    return excess, []


def _find_cycle(starts: Indexes, raised_by: Indexes, tail: Indexes) -> list[int]:
    previous = np.where(raised_by < 0, -1, tail[raised_by]).tolist()
    walk_of: dict[int, int] = {}
    for walk, currency in enumerate(starts.tolist()):
        while currency >= 0 and currency not in walk_of:
            walk_of[currency] = walk
            currency = previous[currency]
        if walk_of.get(currency) == walk:
            members = [currency]
            while previous[members[-1]] != currency:
                members.append(previous[members[-1]])
            return raised_by[members[::-1]].tolist()
    return []
