"""Seeded streams of prices, withdrawals and requests, against the brute force."""

import random
from collections import Counter
from decimal import Decimal
from fractions import Fraction

import pytest

from common.errors import Refused
from routing.engine.graph import Graph
from routing.engine.path_memory import LocalMemory
from routing.engine.routes import Bounds
from routing.prices import make_price, pair_of
from tests.routing.brute_force import THRESHOLD, BruteForce

pytestmark = pytest.mark.slow

# Few and round, so that ties and break-even loops are common, and inexact as floats.
WORTH = ["1", "0.1", "0.2", "5", "40", "0.0008", "12500"]
FAIR = ["1", "1", "1", "0.9", "0.81", "0.99999999999999999999"]
GAINING = ["1.1", "1.00000000001", "3"]


class Market:
    """Drives the engine and the brute force alike."""

    def __init__(self, seed, mispriced):
        self.random = random.Random(seed)
        self.mispriced = mispriced
        self.exchanges = "XYZ"[: self.random.randint(1, 3)]
        self.worth = {
            name: Decimal(self.random.choice(WORTH)) for name in "ABCDEF"[: self.random.randint(3, 6)]
        }
        self.graph, self.model = Graph(), BruteForce()

    def move(self, now):
        exchange = self.random.choice(self.exchanges)
        base, quote = self.random.sample(list(self.worth), 2)
        if self.random.random() < 0.2:
            self.graph.book.remove((exchange, pair_of(base, quote)))
            self.model.remove(exchange, base, quote)
            return
        there, back = (Decimal(self.random.choice(FAIR)) for _ in range(2))
        if self.random.random() < self.mispriced:
            there, back = Decimal(self.random.choice(GAINING)), Decimal("0.3")
        cross = self.worth[base] / self.worth[quote]
        time = now + self.random.randint(0, 8)
        line = exchange, base, quote, str(cross * there), str(back / cross)
        self.model.offer(time, *line)
        try:
            self.graph.book.offer(make_price(time * 10**9, *line))
        except Refused:
            assert there * back >= 1

    def node(self):
        return self.random.choice(self.exchanges), self.random.choice(list(self.worth))


def exactly(path):
    return path and (Fraction(path.rate), path.nodes)


@pytest.mark.parametrize("seed", range(4))
def test_best_rate_agrees_with_the_brute_force(seed):
    seen = Counter()
    for number in range(25):
        market, memory, answered = Market(f"{seed}/{number}", mispriced=0.05), LocalMemory(), {}
        model = market.model
        requests = [(market.node(), market.node()) for _ in range(6)]
        for now in range(30):
            for _ in range(market.random.randint(0, 3)):
                market.move(now)
            request = market.random.choice(requests)
            answer = market.graph.best_rate(*request, memory)

            gains = model.has_gaining_loop()
            if not model.knows(*request):
                expected = "impossible", None
            elif gains:
                rate = request in answered and model.rate_of(answered[request])
                expected = ("cached", (rate, answered[request])) if rate else ("cycle", None)
            elif best := model.best(*request):
                expected, answered[request] = ("ok", best), best[1]
            else:
                expected = "impossible", None
            assert (answer.status, exactly(answer.path)) == expected
            assert bool(answer.loop) == gains
            if gains:
                assert answer.loop.nodes[0] == answer.loop.nodes[-1]
                assert model.rate_of(answer.loop.nodes) == Fraction(answer.loop.rate) > THRESHOLD
            seen[answer.status] += 1
    assert len(seen) == 4


@pytest.mark.parametrize("seed", range(4))
def test_routes_agree_with_the_brute_force(seed):
    trades_seen = set()
    for number in range(25):
        market = Market(f"{seed}/{number}", mispriced=0.4)
        model, chance = market.model, market.random
        for now in range(25):
            for _ in range(chance.randint(0, 4)):
                market.move(now)
            bounds = Bounds(
                max_trades=chance.choice([1, 2, 3, 4, 4]),
                not_before_seconds=chance.choice([0, 0, now - 5, now]),
                fees={name: Decimal(chance.choice(["0", "0", "0.1", "0.002"])) for name in "XY"},
                include=chance.choice([None, None, None, frozenset("XY")]),
                exclude=frozenset(chance.choice(["", "", "", "Y"])),
            )
            usable = {
                trade: factor * (1 - Fraction(bounds.fees.get(trade[0], 0)))
                for trade, factor in model.factors.items()
                if model.times[trade] >= bounds.not_before_seconds
                and trade[0] in (bounds.include or "XYZ")
                and trade[0] not in bounds.exclude
            }
            request = market.node(), market.node()
            route = market.graph.route(*request, bounds)
            assert exactly(route) == model.best(*request, usable, bounds.max_trades)
            trades_seen.add(route and len(route.legs))
    assert trades_seen == {None, 0, 1, 2, 3, 4}
