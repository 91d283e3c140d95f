"""The latest price of every market."""

from collections import Counter

from routing.prices import Market, Node, Pair, Price, pair_of


class Book:
    """Every change is O(1): what is derived from the book catches up when it is next asked."""

    def __init__(self) -> None:
        self.pairs: dict[Pair, dict[str, Price]] = {}
        self.nodes: Counter[Node] = Counter()
        self._watchers: list[set[Market]] = []

    def watch(self) -> set[Market]:
        """A set that collects the markets that change. The watcher empties it."""
        changed = {(exchange, pair) for pair, prices in self.pairs.items() for exchange in prices}
        self._watchers.append(changed)
        return changed

    def get(self, market: Market) -> Price | None:
        exchange, pair = market
        prices = self.pairs.get(pair)
        return prices.get(exchange) if prices else None

    def offer(self, price: Price) -> bool:
        """Takes the price unless its market has one that is as new."""
        exchange, pair = price.exchange, pair_of(price.base, price.quote)
        prices = self.pairs.get(pair)
        if prices is None:
            prices = self.pairs[pair] = {}
        held = prices.get(exchange)
        if held is None:
            self.nodes[exchange, price.base] += 1
            self.nodes[exchange, price.quote] += 1
        elif price.time_ns <= held.time_ns:
            return False
        prices[exchange] = price
        for changed in self._watchers:
            changed.add((exchange, pair))
        return True

    def remove(self, market: Market) -> None:
        if self.get(market) is None:
            return
        exchange, pair = market
        del self.pairs[pair][exchange]
        for currency in pair:
            self.nodes[exchange, currency] -= 1
            if not self.nodes[exchange, currency]:
                del self.nodes[exchange, currency]
        for changed in self._watchers:
            changed.add(market)
