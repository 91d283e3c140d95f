import random
from decimal import Decimal

import pytest

from benchmarks.peers.routes_reference import TICKERS, best_rates, read_quotes, try_every_route
from routing import answers, fees
from routing.publishing import publish_quotes

pytestmark = pytest.mark.slow


def test_routes_are_the_true_best_on_ten_real_exchanges_where_best_rate_is_a_cycle(db, samples):
    quotes = read_quotes(samples / TICKERS)
    assert publish_quotes(quotes).accepted == len(quotes) > 7000
    for exchange in {quote.exchange for quote in quotes}:
        fees.set_fee(exchange, Decimal("0.1"), actor="test")
    rates, chance, nodes = best_rates(quotes, 0.999), random.Random(1), answers.nodes()
    requests = [(("kraken", "BTC"), ("binance", "USDT")), (("kraken", "EUR"), ("kraken", "USD"))]
    requests += [(chance.choice(nodes), chance.choice(nodes)) for _ in range(10)]

    for source, target in requests:
        answer = answers.best_rate(source, target)
        assert answer.status == "cycle"
        assert Decimal(answer.loop_product) > 1
        for trades in range(1, 5):
            route = answers.best_route(source, target, max_trades=trades)
            expected = try_every_route(rates, (source[1],), target[1], trades)
            assert float(route.rate or 0) == pytest.approx(expected, rel=1e-12, abs=0)
