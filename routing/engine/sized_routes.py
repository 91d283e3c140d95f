"""The best route for an amount: each trade's size must cover what arrives there.

A better start brings more to the next trade, which may then be too small. So the best way to a currency is
not always the one to go on from, and routes are tried depth first, within bounds that prune nearly all.
"""

from collections.abc import Callable
from math import inf

import numpy as np

from routing.engine.edges import Floats, Indexes, MarketEdges
from routing.engine.paths import NEAR, Path, rank

# Real graphs take tens. Past this many, the best route found so far is the answer.
MAX_STEPS = 20_000
_NARROWINGS = 3


class SizedSearch:
    """Amounts and sizes are logs. `exact` makes a route of edges, or None if decimals find it uncovered."""

    def __init__(
        self,
        edges: MarketEdges,
        weight: Floats,
        ends: tuple[int, int],
        exact: Callable[[list[int]], Path | None],
    ) -> None:
        self._edges, self._weight, self._exact = edges, weight, exact
        self._start, self._end = ends
        self._best: Path | None = None
        self._floor, self._steps = -inf, 0

    def best(self, amount: float, max_trades: int) -> Path | None:
        edges, usable = self._edges, np.flatnonzero(self._weight > -inf)
        usable = usable[np.argsort(edges.tail[usable], kind="stable")]
        self._prepare(usable, max_trades)
        self._go([self._start], [], amount, max_trades, first_only=True)
        if not self._best:
            return None
        # To match that route, so much has to pass through each trade that the small ones are out.
        for _ in range(_NARROWINGS):
            usable = usable[self._gain[-1][edges.head[usable]] > -inf]
            most = edges.size[usable] + self._weight[usable] + self._gain[-1][edges.head[usable]]
            usable = usable[most >= self._floor - NEAR]
            self._prepare(usable, max_trades)
        self._go([self._start], [], amount, max_trades, first_only=False)
        return self._best

    def _prepare(self, usable: Indexes, max_trades: int) -> None:
        """For 0, 1, ... trades left, by currency: the best rate to the end, and the most that gets there."""
        edges = self._edges
        tail, head, weight, size = (
            edges.tail[usable],
            edges.head[usable],
            self._weight[usable],
            edges.size[usable],
        )
        self._usable, self._firsts = usable, np.searchsorted(tail, np.arange(len(edges.currencies) + 1))
        gain, room = np.full((2, len(edges.currencies)), -inf)
        gain[self._end], room[self._end] = 0, inf
        self._gain, self._room = [gain], [room]
        for _ in range(max_trades - 1):
            gain, room = gain.copy(), room.copy()
            np.maximum.at(gain, tail, weight + self._gain[-1][head])
            np.maximum.at(room, tail, np.minimum(size, self._room[-1][head] - weight))
            self._gain.append(gain)
            self._room.append(room)

    def _go(
        self, visited: list[int], taken: list[int], amount: float, left: int, *, first_only: bool
    ) -> None:
        self._steps += 1
        if visited[-1] == self._end:
            if (path := self._exact(taken)) and (not self._best or rank(path) < rank(self._best)):
                self._best, self._floor = path, amount
            return
        edges = self._usable[self._firsts[visited[-1]] : self._firsts[visited[-1] + 1]]
        heads, after = self._edges.head[edges], amount + self._weight[edges]
        hope = after + self._gain[left - 1][heads]
        fits = (amount <= self._edges.size[edges] + NEAR) & (after <= self._room[left - 1][heads] + NEAR)
        places = np.flatnonzero(fits & (hope >= self._floor - NEAR))
        for place in places[np.argsort(-hope[places])].tolist():
            if hope[place] < self._floor - NEAR or (first_only and self._best) or self._steps > MAX_STEPS:
                return
            if heads[place] not in visited:
                onward = [*visited, heads[place]], [*taken, int(edges[place])]
                self._go(*onward, after[place], left - 1, first_only=first_only)
