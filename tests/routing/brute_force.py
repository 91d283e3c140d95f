"""The specification, by trying every path in exact fractions. It shares no code with the engine."""

from fractions import Fraction
from itertools import pairwise, permutations
from math import prod

THRESHOLD = 1 + Fraction(1, 10**12)


class BruteForce:
    def __init__(self):
        self.factors = {}  # (exchange, sold, bought) -> factor
        self.times = {}

    def offer(self, time, exchange, base, quote, forward, backward):
        forward, backward = Fraction(forward), Fraction(backward)
        if forward * backward < 1 and time > self.times.get((exchange, base, quote), -1):
            self.factors |= {(exchange, base, quote): forward, (exchange, quote, base): backward}
            self.times |= {(exchange, base, quote): time, (exchange, quote, base): time}

    def remove(self, exchange, base, quote):
        for trade in (exchange, base, quote), (exchange, quote, base):
            self.factors.pop(trade, None)
            self.times.pop(trade, None)

    def knows(self, *nodes):
        return set(nodes) <= {(exchange, sold) for exchange, sold, _ in self.factors}

    def has_gaining_loop(self):
        best = {}
        for (_, *pair), factor in self.factors.items():
            best[tuple(pair)] = max(factor, best.get(tuple(pair), 0))
        currencies = {sold for sold, _ in best}
        loops = (
            [best.get(pair) for pair in pairwise(loop + loop[:1])]
            for length in range(2, len(currencies) + 1)
            for loop in permutations(currencies, length)
            if loop[0] == min(loop)
        )
        return any(all(factors) and prod(factors) > THRESHOLD for factors in loops)

    def rate_of(self, nodes):
        """None if a trade on the way has no price."""
        rate = Fraction(1)
        for (exchange, sold), (other, bought) in pairwise(nodes):
            if sold != bought:
                if exchange != other or (exchange, sold, bought) not in self.factors:
                    return None
                rate *= self.factors[exchange, sold, bought]
        return rate

    def best(self, source, target, factors=None, max_trades=99):
        """(rate, nodes), or None: the best rate, then the fewest nodes, then the first by name."""
        factors = self.factors if factors is None else factors
        found = []

        def walk(nodes, rate, trades):
            here = nodes[-1]
            if here[1] == target[1]:
                nodes = nodes if here == target else [*nodes, target]
                found.append((-rate, len(nodes), tuple(nodes)))
            elif trades < max_trades:
                for (exchange, sold, bought), factor in factors.items():
                    if sold == here[1] and all(bought != currency for _, currency in nodes):
                        transfer = [] if exchange == here[0] else [(exchange, sold)]
                        walk([*nodes, *transfer, (exchange, bought)], rate * factor, trades + 1)

        if self.knows(source, target):
            walk([source], Fraction(1), 0)
        return (-min(found)[0], min(found)[2]) if found else None
