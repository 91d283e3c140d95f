"""The best route that can be traded, and what kept a better one out."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from routing.engine.edges import MarketEdges
from routing.engine.paths import Path
from routing.engine.routes import Bounds, best_route
from routing.prices import Node, Omission


class Omitted(NamedTuple):
    """A step of the route that would have been best: a trade, or a transfer."""

    source: Node
    target: Node
    reason: Omission


class TradableRoute(NamedTuple):
    path: Path | None
    omitted: list[Omitted]


def tradable_route(edges: MarketEdges, source: Node, target: Node, bounds: Bounds) -> TradableRoute:
    """Mostly the best route of all is sound, and one search is enough."""
    best = best_route(edges, source, target, replace(bounds, unchecked=True, amount=None))
    omitted = _faults(edges, best, bounds) if best else []
    return TradableRoute(best_route(edges, source, target, bounds) if omitted else best, omitted)


def _faults(edges: MarketEdges, path: Path, bounds: Bounds) -> list[Omitted]:
    faults, legs = [], iter(path.legs)
    covered, was_bought = iter(path.covered(bounds.amount)), False
    for here, there in pairwise(path.nodes):
        doubt: Omission | None = None
        if here[1] == there[1]:
            fits, doubt = True, "priced_apart" if edges.apart[here] or edges.apart[there] else None
        else:
            fits, doubt = next(covered), next(legs).price.terms.doubt
            # Bought and sold again on one exchange. Were it carried, the transfer would be the fault.
            if not doubt and edges.apart[here] and was_bought:
                doubt = "priced_apart"
        was_bought = here[1] != there[1]
        if doubt and not bounds.unchecked:
            faults.append(Omitted(here, there, doubt))
        elif not fits:
            faults.append(Omitted(here, there, "too_small"))
    return faults
