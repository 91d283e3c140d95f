"""The latest path given for each request, which stands in while a loop gains."""

from collections import OrderedDict
from itertools import chain, pairwise
from typing import Protocol

from routing.engine.book import Book
from routing.engine.paths import Leg, Path, join
from routing.prices import Node, pair_of


class PathMemory(Protocol):
    """Requests and paths are names joined by spaces."""

    def remember(self, request: str, path: str) -> None: ...

    def recall(self, request: str) -> str | None: ...


class LocalMemory:
    """Keeps the requests answered most recently, at about 250 bytes each."""

    def __init__(self, capacity: int = 1_000_000) -> None:
        self._capacity = capacity
        self._paths: OrderedDict[str, str] = OrderedDict()

    def remember(self, request: str, path: str) -> None:
        self._paths[request] = path
        self._paths.move_to_end(request)
        if len(self._paths) > self._capacity:
            self._paths.popitem(last=False)

    def recall(self, request: str) -> str | None:
        return self._paths.get(request)


def spell(*nodes: Node) -> str:
    return " ".join(chain.from_iterable(nodes))


def reprice(spelled: str, book: Book) -> Path | None:
    """The path at today's factors, unless one of its prices has been withdrawn."""
    names = spelled.split(" ")
    nodes = list(zip(names[::2], names[1::2], strict=True))
    legs = []
    for (exchange, sold), (_, bought) in pairwise(nodes):
        if sold != bought:
            if not (price := book.get((exchange, pair_of(sold, bought)))):
                return None
            legs.append(Leg(sold, bought, price.factor(sold), price))
    return join(nodes[0], legs, nodes[-1])
