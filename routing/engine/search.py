"""The best path of any length, in a graph where no loop gains."""

import numpy as np

from routing.engine.edges import BestEdges, Floats
from routing.engine.paths import NEAR, Path, choose
from routing.prices import Node


def best_path(edges: BestEdges, losses: Floats, source: Node, target: Node) -> Path | None:
    shortlist = _near_best_edges(edges, losses, edges.currencies[source[1]], edges.currencies[target[1]])
    legs = [leg for edge in shortlist for leg in edges.best_legs(edge)]
    return choose(legs, source, target, max_trades=len(shortlist))


def _near_best_edges(edges: BestEdges, losses: Floats, start: int, end: int) -> list[int]:
    """Bellman-Ford from the start, then a walk back from the end over the edges that are as good as any."""
    tail, head = edges.tail, edges.head
    best = np.full(len(edges.currencies), -np.inf)
    best[start] = 0
    while True:
        reach = best.take(tail)
        reach += losses
        # Edges only lose, so whatever is already behind the best path cannot overtake it.
        alive = (reach > best[end] - NEAR).nonzero()[0]
        heads, reach = head.take(alive), reach.take(alive)
        lead = reach - best.take(heads)
        if lead.max(initial=0) <= 0:
            break
        np.maximum.at(best, heads, reach)

    tight = lead > -NEAR
    alive, heads = alive[tight], heads[tight]
    shortlist = []
    seen, waiting = {start, end}, [end] if end != start else []
    while waiting:
        for edge in alive[heads == waiting.pop()].tolist():
            shortlist.append(edge)
            if (currency := int(tail[edge])) not in seen:
                seen.add(currency)
                waiting.append(currency)
    return shortlist
