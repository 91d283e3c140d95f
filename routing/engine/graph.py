"""The rate graph: the one engine behind the command, the API and the pages.

Transfers are free, so the best rate is searched among currencies alone, each edge at its best exchange.
An update only marks its pair as changed, and the next request does the work. Floats make a shortlist of
near-best edges, and exact decimals choose among them.
"""

from functools import cached_property
from typing import Literal, NamedTuple

from routing.engine.book import Book
from routing.engine.edges import BestEdges, MarketEdges
from routing.engine.loops import LoopFinder
from routing.engine.path_memory import PathMemory, reprice, spell
from routing.engine.paths import Path
from routing.engine.routes import Bounds
from routing.engine.search import best_path
from routing.engine.tradable_routes import TradableRoute, tradable_route
from routing.prices import Node

Status = Literal["ok", "cached", "cycle", "impossible"]


class Answer(NamedTuple):
    status: Status
    path: Path | None
    loop: Path | None


class Graph:
    """Not safe to share between threads without a lock."""

    def __init__(self) -> None:
        self.book = Book()
        self._best_edges = BestEdges(self.book)
        self._loops = LoopFinder(self._best_edges)

    def best_rate(self, source: Node, target: Node, memory: PathMemory) -> Answer:
        self._loops.catch_up()
        loop = self._loops.loop
        if not self._knows(source, target):
            return Answer("impossible", None, loop)
        request = spell(source, target)
        if loop:
            remembered = memory.recall(request)
            path = reprice(remembered, self.book) if remembered else None
            return Answer("cached" if path else "cycle", path, loop)
        path = best_path(self._best_edges, self._loops.losses, source, target)
        if not path:
            return Answer("impossible", None, None)
        memory.remember(request, spell(*path.nodes))
        return Answer("ok", path, None)

    def route(self, source: Node, target: Node, bounds: Bounds) -> Path | None:
        return self.tradable_route(source, target, bounds).path

    def tradable_route(self, source: Node, target: Node, bounds: Bounds) -> TradableRoute:
        if not self._knows(source, target):
            return TradableRoute(None, [])
        self._market_edges.catch_up()
        return tradable_route(self._market_edges, source, target, bounds)

    def _knows(self, source: Node, target: Node) -> bool:
        return source in self.book.nodes and target in self.book.nodes

    @cached_property
    def _market_edges(self) -> MarketEdges:
        return MarketEdges(self.book)
