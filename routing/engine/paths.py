"""Paths, and the exact choice among the few that floats cannot tell apart."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import accumulate
from typing import NamedTuple

from routing.prices import Node, Price, multiply

# Log rates this close to the best go on the shortlist. It is far above any rounding error.
NEAR = 1e-9
ONE = Decimal(1)


class Leg(NamedTuple):
    """One trade. `rate` is the price's factor, after any fee."""

    sold: str
    bought: str
    rate: Decimal
    price: Price


class Path(NamedTuple):
    rate: Decimal
    nodes: tuple[Node, ...]
    legs: tuple[Leg, ...]

    @classmethod
    def at(cls, node: Node) -> "Path":
        return cls(ONE, (node,), ())

    def moved_to(self, node: Node) -> "Path":
        return self if self.nodes[-1] == node else Path(self.rate, (*self.nodes, node), self.legs)

    def then(self, leg: Leg) -> "Path":
        exchange = leg.price.exchange
        start, end = (exchange, leg.sold), (exchange, leg.bought)
        nodes = (*self.nodes, end) if self.nodes[-1] == start else (*self.nodes, start, end)
        return Path(multiply(self.rate, leg.rate), nodes, (*self.legs, leg))

    def amounts(self, amount: Decimal) -> list[Decimal]:
        """What each trade sells, if the first sells `amount`."""
        return list(accumulate((leg.rate for leg in self.legs), multiply, initial=amount))[:-1]

    def covered(self, amount: Decimal | None) -> list[bool]:
        """Whether each trade's size covers what it sells. One that is not known does."""
        sizes = (leg.price.size(leg.sold) for leg in self.legs)
        sold = self.amounts(amount or Decimal(0))
        return [size is None or each <= size for each, size in zip(sold, sizes, strict=True)]


def join(source: Node, legs: Iterable[Leg], target: Node) -> Path:
    path = Path.at(source)
    for leg in legs:
        path = path.then(leg)
    return path.moved_to(target)


def choose(shortlist: Sequence[Leg], source: Node, target: Node, max_trades: int) -> Path | None:
    """The best path over these legs that never returns to a currency.

    One path is kept per last leg. That is exact if no loop gains, and with gaining loops up to four
    trades, where the only way to return to a currency is to turn straight back.
    """
    if source[1] == target[1]:
        return Path.at(source).moved_to(target)
    leaving = defaultdict(list)
    for leg in shortlist:
        leaving[leg.sold].append(leg)
    kept: dict[Leg, Path] = {}
    arrivals = {source[1]: [Path.at(source)]}
    finished = []
    for _ in range(max_trades):
        improved = defaultdict(list)
        for currency, paths in arrivals.items():
            for path in _extend(paths, leaving[currency]):
                leg = path.legs[-1]
                if leg not in kept or rank(path) < rank(kept[leg]):
                    kept[leg] = path
                    improved[leg.bought].append(path)
        finished += [path.moved_to(target) for path in improved.pop(target[1], ())]
        if not (arrivals := improved):
            break
    return min(finished, key=rank, default=None)


def _extend(paths: list[Path], legs: list[Leg]) -> list[Path]:
    """For each leg, the best way to reach it: the best path of all, or the best that needs no transfer."""
    if len(paths) == 1:
        return [paths[0].then(leg) for leg in legs if _may_take(paths[0], leg)]
    paths.sort(key=rank)
    by_exchange = defaultdict(list)
    for path in paths:
        by_exchange[path.nodes[-1][0]].append(path)
    extended = []
    for leg in legs:
        groups = paths, by_exchange[leg.price.exchange]
        firsts = (next((path for path in group if _may_take(path, leg)), None) for group in groups)
        if options := [path.then(leg) for path in firsts if path]:
            extended.append(min(options, key=rank))
    return extended


def _may_take(path: Path, leg: Leg) -> bool:
    return all(earlier.sold != leg.bought for earlier in path.legs)


def rank(path: Path) -> tuple[Decimal, int, tuple[Node, ...]]:
    # Names settle full ties, so that the answer does not depend on the order in which prices came.
    return path.rate.copy_negate(), len(path.nodes), path.nodes
