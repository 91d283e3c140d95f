"""The baseline: rustworkx's Bellman-Ford on the full (exchange, currency) graph.

It reads a workload from stdin and prints one rate per request. The graph is updated in place,
and it neither validates lines nor builds paths.
"""

import sys
from collections import defaultdict
from math import exp, log

import rustworkx


def main() -> None:
    graph = rustworkx.PyDiGraph()
    nodes: dict[tuple[str, str], int] = {}
    holders: dict[str, list[int]] = defaultdict(list)
    trades: dict[tuple[int, int], int] = {}

    def node(exchange: str, currency: str) -> int:
        if (exchange, currency) not in nodes:
            new = nodes[exchange, currency] = graph.add_node(None)
            for other in holders[currency]:
                graph.add_edges_from([(new, other, 0.0), (other, new, 0.0)])
            holders[currency].append(new)
        return nodes[exchange, currency]

    def set_factor(tail: int, head: int, factor: str) -> None:
        if (tail, head) in trades:
            graph.update_edge_by_index(trades[tail, head], -log(float(factor)))
        else:
            trades[tail, head] = graph.add_edge(tail, head, -log(float(factor)))

    for line in sys.stdin:
        match line.split():
            case [_, exchange, base, quote, forward, backward]:
                one, other = node(exchange, base), node(exchange, quote)
                set_factor(one, other, forward)
                set_factor(other, one, backward)
            case [_, from_exchange, sold, to_exchange, bought]:
                source, target = nodes[from_exchange, sold], nodes[to_exchange, bought]
                costs = rustworkx.digraph_bellman_ford_shortest_path_lengths(graph, source, float, target)
                print(1 if source == target else exp(-costs[target]))


if __name__ == "__main__":
    main()
