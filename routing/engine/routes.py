"""The best path of a few trades, after fees, whatever loops there are."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from math import inf, log

import numpy as np
from numpy.typing import NDArray

from common.errors import Refused
from routing.engine.edges import Floats, Indexes, MarketEdges
from routing.engine.paths import NEAR, Leg, Path, choose, join
from routing.engine.sized_routes import SizedSearch
from routing.prices import Node, multiply

# With five trades, keeping a path from returning to a currency takes another algorithm.
MAX_TRADES = 4


@dataclass(frozen=True)
class Bounds:
    """What a route may use. `fees` is the share of each trade that an exchange keeps: 0.001 is 0.1%."""

    max_trades: int = 3
    not_before_seconds: float = -inf
    fees: Mapping[str, Decimal] = field(default_factory=dict)
    include: frozenset[str] | None = None
    exclude: frozenset[str] = frozenset()
    amount: Decimal | None = None  # of the first currency
    unchecked: bool = False  # whether to use what prices' publishers doubt

    def __post_init__(self) -> None:
        if not 1 <= self.max_trades <= MAX_TRADES:
            raise Refused(f"must be from 1 to {MAX_TRADES}", "max_trades")
        if self.amount is not None and not (self.amount.is_finite() and self.amount > 0):
            raise Refused("must be above 0", "amount")

    def share_left(self, exchange: str) -> Decimal:
        """What is left of a trade there: 0 if the exchange may not be used."""
        if exchange in self.exclude or (self.include is not None and exchange not in self.include):
            return Decimal(0)
        return 1 - self.fees.get(exchange, Decimal(0))


def best_route(edges: MarketEdges, source: Node, target: Node, bounds: Bounds) -> Path | None:
    if source[1] == target[1]:
        is_barred = source != target and not bounds.unchecked and (edges.apart[source] or edges.apart[target])
        return None if is_barred else Path.at(source).moved_to(target)
    start, end = edges.currencies[source[1]], edges.currencies[target[1]]
    shares = {exchange: bounds.share_left(exchange) for exchange in edges.exchanges}
    fee_weights = np.array([log(share) if share else -inf for share in shares.values()])
    weight = edges.weight + fee_weights.take(edges.exchange)
    weight[
        (edges.time_seconds < bounds.not_before_seconds) | (edges.head == start) | (edges.tail == end)
    ] = -inf
    if not bounds.unchecked:
        weight[edges.doubted | _carries_apart(edges, source, target)] = -inf

    def after_fee(edge: int) -> Leg:
        sold, bought, rate, price = edges.leg(edge)
        return Leg(sold, bought, multiply(rate, shares[price.exchange]), price)

    def if_covered(taken: list[int]) -> Path | None:
        path = join(source, map(after_fee, taken), target)
        return path if all(path.covered(bounds.amount)) else None

    if bounds.amount:
        search = SizedSearch(edges, weight, (start, end), if_covered)
        return search.best(float(bounds.amount.ln()), bounds.max_trades)
    walks = _Walks(edges.tail, edges.head, weight, len(edges.currencies))
    shortlist = [after_fee(edge) for edge in walks.near_best_edges(start, end, bounds.max_trades)]
    return choose(shortlist, source, target, bounds.max_trades)


def _carries_apart(edges: MarketEdges, source: Node, target: Node) -> NDArray[np.bool_]:
    """By edge. What an exchange prices apart is traded only there, and only as a route's first or last."""
    barred = np.zeros(len(edges.weight), bool)
    for node, side, is_apart in (
        (source, edges.tail, edges.sold_apart),
        (target, edges.head, edges.bought_apart),
    ):
        at_end = side == edges.currencies[node[1]]
        stays = at_end & (edges.exchange == edges.exchanges[node[0]])
        barred |= (is_apart | at_end if edges.apart[node] else is_apart) & ~stays
    return barred


@dataclass(frozen=True)
class _Walks:
    """No edge enters the start or leaves the end, so a walk of up to three trades repeats no currency."""

    tail: Indexes
    head: Indexes
    weight: Floats
    currencies: int

    def near_best_edges(self, start: int, end: int, max_trades: int) -> list[int]:
        """Every edge of a walk that is about as good as the best route, or better."""
        outward = self._best_within(max_trades - 1, start, self.tail, self.head)
        inward = self._best_within(max_trades - 1, end, self.head, self.tail)
        through = np.full(len(self.weight), -inf)
        for before, after in zip(outward, reversed(inward), strict=True):
            np.maximum(through, before.take(self.tail) + after.take(self.head), out=through)
        through += self.weight
        if max_trades < 4:
            best = through.max()
        else:
            best = max(outward[3][end], self._best_without_turning_back(outward[1], inward[1]))
        return (through > best - NEAR).nonzero()[0].tolist() if best > -inf else []

    def _best_within(self, trades: int, origin: int, near: Indexes, far: Indexes) -> list[Floats]:
        """For 0, 1, ... trades: the best walk of at most that many between the origin and each currency."""
        layers = [np.full(self.currencies, -inf)]
        layers[0][origin] = 0
        for _ in range(trades):
            layer = layers[-1].copy()
            np.maximum.at(layer, far, layer.take(near) + self.weight)
            layers.append(layer)
        return layers

    def _best_without_turning_back(self, first_trade: Floats, last_trade: Floats) -> float:
        """The best start-a-b-c-end in which c is not a, from the two best ways into each b."""
        reach = first_trade.take(self.tail) + self.weight
        best, second = np.full((2, self.currencies), -inf)
        np.maximum.at(best, self.head, reach)
        winners = reach == best.take(self.head)
        came_from = np.full(self.currencies, -1)
        came_from[self.head[winners]] = self.tail[winners]
        np.maximum.at(second, self.head, np.where(self.tail == came_from.take(self.head), -inf, reach))
        turns_back = came_from.take(self.tail) == self.head
        before = np.where(turns_back, second.take(self.tail), best.take(self.tail))
        return float((before + self.weight + last_trade.take(self.head)).max())
