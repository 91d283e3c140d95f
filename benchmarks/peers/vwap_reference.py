"""VWAP-24H in plain Python, pair by pair, as docs/feeds.md words it. It shares no code with the product."""

from collections import defaultdict, deque
from collections.abc import Iterable
from heapq import heappop, heappush
from statistics import median
from typing import NamedTuple


class Market(NamedTuple):
    exchange: str
    base: str
    quote: str
    bid: float
    ask: float
    volume: float = 1
    bid_size: float = 0
    ask_size: float = 0
    age_seconds: float = 0
    rank: int = 1
    spot: bool = True
    legitimate: bool = True


class Pair(NamedTuple):
    base: str
    quote: str
    rate: float
    volume: float
    rank: int
    agreeing: int


def rates(markets: Iterable[Market]) -> dict[str, float]:
    usable = defaultdict(list)
    for market in markets:
        if _is_usable(market):
            usable[market.base, market.quote].append(market)
    children = _tree([_pair(group) for group in usable.values()], _shared(usable))
    found, queue = {"USD": 1.0}, deque(["USD"])
    while queue:
        parent = queue.popleft()
        for pair in children[parent]:
            child, found[child] = _across(pair, parent, found[parent])
            queue.append(child)
    return found


def _is_usable(market: Market) -> bool:
    if not (market.spot and market.legitimate and market.bid and market.ask and market.volume):
        return False
    spread = (market.ask - market.bid) / ((market.ask + market.bid) / 2)
    return 0 <= round(spread, 12) <= 0.67 and market.age_seconds <= 301


def _price(market: Market) -> float:
    if market.bid_size and market.ask_size:
        sizes = market.bid_size + market.ask_size
        return (market.bid * market.ask_size + market.ask * market.bid_size) / sizes
    return (market.bid + market.ask) / 2


def _pair(markets: list[Market]) -> Pair:
    rank = min(market.rank for market in markets)
    kept = [(_price(market), market.volume) for market in markets if market.rank == rank]
    if len(kept) >= 3:
        centre = median(price for price, _ in kept)
        sigma = max(1.4826 * median(abs(price - centre) for price, _ in kept), 0.005 * centre)
        kept = [(price, volume) for price, volume in kept if round(abs(price - centre) / sigma, 11) <= 3]
    volume = sum(volume for _, volume in kept)
    rate = sum(price * volume for price, volume in kept) / volume
    agreeing = sum(round(abs(price / rate - 1), 12) <= 0.02 for price, _ in kept)
    return Pair(markets[0].base, markets[0].quote, rate, volume, rank, min(agreeing, 3))


def _shared(usable: dict[tuple[str, str], list[Market]]) -> set[str]:
    """USD, and the assets that two exchanges trade against others of this kind."""
    while True:
        exchanges = defaultdict(set)
        for pair, markets in usable.items():
            for asset in pair:
                exchanges[asset].update(market.exchange for market in markets)
        shared = {"USD"} | {asset for asset, names in exchanges.items() if len(names) > 1}
        kept = {pair: markets for pair, markets in usable.items() if shared.issuperset(pair)}
        if len(kept) == len(usable):
            return shared
        usable = kept


def _tree(pairs: list[Pair], shared: set[str]) -> dict[str, list[Pair]]:
    """The pairs that hang from each asset."""
    touching, children = defaultdict(list), defaultdict(list)
    for pair in pairs:
        touching[pair.base].append(pair)
        touching[pair.quote].append(pair)
    priced: dict[str, float] = {}
    offers: list[tuple[bool, int, int, float, Pair, str]] = []

    def join(asset: str, rate: float) -> None:
        priced[asset] = rate
        for pair in touching[asset]:
            if pair.base not in priced or pair.quote not in priced:
                usd = pair.volume * rate if asset == pair.base else pair.volume * pair.rate * rate
                last_resort = asset not in shared and not shared.isdisjoint(pair[:2])
                heappush(offers, (last_resort, pair.rank, -pair.agreeing, -usd, pair, asset))

    join("USD", 1.0)
    while offers:
        *_, pair, parent = heappop(offers)
        child, rate = _across(pair, parent, priced[parent])
        if child not in priced:
            children[parent].append(pair)
            join(child, rate)
    return children


def _across(pair: Pair, known: str, rate: float) -> tuple[str, float]:
    return (pair.quote, rate / pair.rate) if known == pair.base else (pair.base, rate * pair.rate)
