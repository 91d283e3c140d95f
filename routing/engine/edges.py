"""Edges between currencies as numpy columns, which the searches relax all at once."""

from collections import Counter
from collections.abc import Hashable
from math import inf, log
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from routing.engine.book import Book
from routing.engine.paths import Leg
from routing.prices import Market, Node, Pair, Price

Floats = NDArray[np.float64]
Indexes = NDArray[np.intp]
Key = TypeVar("Key", bound=Hashable)


class Edges(Generic[Key]):
    """Each key owns two edges: 2i sells its pair's first currency, and 2i + 1 sells the second.

    `weight` is the log of the factor, or -inf once the price is withdrawn.
    """

    def __init__(self, book: Book) -> None:
        self.book = book
        self.currencies: dict[str, int] = {}
        self.keys: list[Key] = []
        self.tail: Indexes = np.empty(0, np.intp)
        self.head: Indexes = np.empty(0, np.intp)
        self.weight: Floats = np.empty(0)
        self._first_edge: dict[Key, int] = {}
        self._changed = book.watch()

    def _add(self, pairs: dict[Key, Pair]) -> None:
        ids = self.currencies
        ends = []
        for key, pair in pairs.items():
            self._first_edge[key] = 2 * len(self.keys)
            self.keys.append(key)
            ends.append([ids.setdefault(currency, len(ids)) for currency in pair])
        self.tail = np.append(self.tail, ends)
        self.head = np.append(self.head, np.fliplr(ends))
        self.weight = np.append(self.weight, np.full(2 * len(ends), -inf))


class BestEdges(Edges[Pair]):
    """One edge per pair and direction, at the best exchange's factor. Transfers are free, so it is enough."""

    def catch_up(self) -> bool:
        """Whether any price has changed since the last call."""
        if not self._changed:
            return False
        pairs = {pair for _, pair in self._changed}
        self._changed.clear()
        if new := [pair for pair in pairs if pair not in self._first_edge]:
            # Sorted, so that the loop that is found does not depend on the hash seed.
            self._add({pair: pair for pair in sorted(new)})
        for pair in pairs:
            edge = self._first_edge[pair]
            self.weight[edge], self.weight[edge + 1] = self._best_weights(pair)
        return True

    def best_legs(self, edge: int) -> list[Leg]:
        """The trade on each exchange whose factor is the best, as far as floats can tell."""
        pair = self.keys[edge // 2]
        sold, bought = pair[::-1] if edge % 2 else pair
        prices = self.book.pairs[pair].values()
        factors = [price.forward if price.base == sold else price.backward for price in prices]
        best = max(factors, default=0)
        return [
            Leg(sold, bought, price.factor(sold), price)
            for price, factor in zip(prices, factors, strict=True)
            if factor == best
        ]

    def _best_weights(self, pair: Pair) -> tuple[float, float]:
        first = pair[0]
        best_there = best_back = 0.0
        for _, _, base, _, there, back, _, _, _ in self.book.pairs[pair].values():
            if base != first:
                there, back = back, there
            if there > best_there:
                best_there = there
            if back > best_back:
                best_back = back
        return (log(best_there), log(best_back)) if best_there else (-inf, -inf)


class MarketEdges(Edges[Market]):
    """One edge per market and direction, for searches in which the exchange and the age matter."""

    def __init__(self, book: Book) -> None:
        super().__init__(book)
        self.exchanges: dict[str, int] = {}
        self.exchange: Indexes = np.empty(0, np.intp)
        self.time_seconds: Floats = np.empty(0)
        self.size: Floats = np.empty(0)  # the log of what the edge can take; inf if that is not known
        # Whether its market is doubted, and whether what it sells or buys must stay on its exchange.
        self.doubted, self.sold_apart, self.bought_apart = np.empty((3, 0), bool)
        self.apart: Counter[Node] = Counter()  # how many prices say that a node is not to be carried
        self._said_apart: dict[Market, list[Node]] = {}

    def catch_up(self) -> None:
        if new := {market: market[1] for market in self._changed if market not in self._first_edge}:
            self._add(new)
            ids = [self.exchanges.setdefault(exchange, len(self.exchanges)) for exchange, _ in new]
            self.exchange = np.append(self.exchange, np.repeat(ids, 2))
            self.time_seconds = np.append(self.time_seconds, np.zeros(2 * len(new)))
            self.size = np.append(self.size, np.full(2 * len(new), inf))
            marks = self.doubted, self.sold_apart, self.bought_apart
            self.doubted, self.sold_apart, self.bought_apart = np.pad(marks, ((0, 0), (0, 2 * len(new))))
        for market in self._changed:
            edge = self._first_edge[market]
            if market in self._said_apart:
                self.apart.subtract(self._said_apart.pop(market))
            if price := self.book.get(market):
                backwards = price.base != market[1][0]
                self.weight[edge + backwards] = log(price.forward)
                self.weight[edge + 1 - backwards] = log(price.backward)
                self.time_seconds[edge] = self.time_seconds[edge + 1] = price.time_ns / 10**9
                self._take_terms(market, price, edge + backwards, edge + 1 - backwards)
            else:
                self.weight[edge] = self.weight[edge + 1] = -inf
        self._changed.clear()

    def _take_terms(self, market: Market, price: Price, there: int, back: int) -> None:
        terms = price.terms
        self.size[there], self.size[back] = (
            log(float(terms.forward_size or inf)),
            log(float(terms.backward_size or inf)),
        )
        self.doubted[there] = self.doubted[back] = bool(terms.doubt)
        self.sold_apart[there] = self.bought_apart[back] = terms.base_apart
        self.sold_apart[back] = self.bought_apart[there] = terms.quote_apart
        if terms.base_apart or terms.quote_apart:
            sides = (price.base, terms.base_apart), (price.quote, terms.quote_apart)
            self._said_apart[market] = [
                (price.exchange, currency) for currency, is_apart in sides if is_apart
            ]
            self.apart.update(self._said_apart[market])

    def leg(self, edge: int) -> Leg:
        exchange, pair = self.keys[edge // 2]
        sold, bought = pair[::-1] if edge % 2 else pair
        price = self.book.pairs[pair][exchange]
        return Leg(sold, bought, price.factor(sold), price)
