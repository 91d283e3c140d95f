"""Routes for an amount, against trying every one in exact fractions."""

import random
from decimal import Decimal
from fractions import Fraction

import pytest

from routing.engine.graph import Graph
from routing.engine.routes import Bounds
from routing.prices import Terms, make_price


def best_rate(trades, visited, target, amount, left):
    if visited[-1] == target:
        return amount
    onward = (
        best_rate(trades, [*visited, bought], target, amount * rate, left - 1)
        for sold, bought, rate, size in trades
        if left and sold == visited[-1] and bought not in visited and (size is None or amount <= size)
    )
    return max(onward, default=0)


@pytest.mark.parametrize("seed", range(4))
def test_a_route_for_an_amount_is_the_best_that_sizes_allow(seed):
    chance, lengths = random.Random(seed), set()
    for _ in range(40):
        graph, trades, markets = Graph(), [], {}
        for _ in range(14):
            markets[chance.choice("XYZ"), *sorted(chance.sample("ABCDEF", 2))] = chance.random() < 0.1
        for (exchange, base, quote), is_dead in markets.items():
            factors = chance.choice(
                [("0.9", "1"), ("1", "0.9"), ("2", "0.4"), ("0.5", "1.5"), ("1.1", "0.9")]
            )
            sizes = chance.choices(["", "0.9", "1", "1.1", "2", "5"], k=2)
            graph.book.offer(
                make_price(1, exchange, base, quote, *factors, Terms(*sizes, "dead" if is_dead else None))
            )
            for way, factor, size in zip([(base, quote), (quote, base)], factors, sizes, strict=True):
                rate = Fraction(factor) * Fraction("0.9" if exchange == "X" else 1)
                trades += [(*way, rate, Fraction(size) if size else None)] * (not is_dead)
        for _ in range(10):
            source, target = chance.sample(sorted(graph.book.nodes), 2)
            amount, most = chance.choice(["0.5", "1", "2", "3"]), chance.randint(1, 4)
            route = graph.route(
                source, target, Bounds(most, fees={"X": Decimal("0.1")}, amount=Decimal(amount))
            )
            expected = best_rate(trades, [source[1]], target[1], Fraction(amount), most) / Fraction(amount)
            assert (Fraction(route.rate) if route else 0) == expected
            lengths.add(route and len(route.legs))
    assert lengths == {None, 0, 1, 2, 3, 4}
