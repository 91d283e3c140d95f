"""Seeded markets of any number, with the faults of real ones."""

import random

from benchmarks.peers.vwap_reference import Market

EXCHANGES = 20
HUBS = ["USD", "USDT", "BTC", "ETH", "USDC", "EUR", "BNB", "TRY"]


def made_up(
    count: int, seed: int = 1, markets_per_asset: int = 6, exchanges: int = EXCHANGES
) -> list[Market]:
    """Six markets an asset is what ten real exchanges have."""
    chance = random.Random(seed)
    assets = HUBS + [f"A{number}" for number in range(count // markets_per_asset)]
    usd = {asset: 10 ** chance.uniform(-4, 4) for asset in assets} | {"USD": 1.0}
    names = set()
    while len(names) < count:
        base = chance.choice(HUBS if chance.random() < 0.05 else assets)
        quote = chance.choices(HUBS, [3, 10, 4, 2, 1, 1, 1, 1])[0]
        if base != quote:
            names.add((chance.randrange(exchanges), base, quote))

    def one_in(times: int) -> bool:
        return chance.random() < 1 / times

    def market(exchange: int, base: str, quote: str) -> Market:
        mid = usd[base] / usd[quote] * chance.gauss(1, 0.003) * (3 if one_in(100) else 1)
        half_spread = 0.4 if one_in(50) else -0.001 if one_in(200) else 0.001
        return Market(
            f"X{exchange:02}",
            base,
            quote,
            bid=0 if one_in(15) else mid * (1 - half_spread),
            ask=mid * (1 + half_spread),
            volume=0 if one_in(10) else 10 ** chance.uniform(2, 8) / usd[base],
            bid_size=0 if one_in(3) else chance.uniform(1, 100),
            ask_size=chance.uniform(1, 100),
            age_seconds=400 if one_in(100) else chance.randrange(60),
            rank=1 if exchange < exchanges * 3 // 4 else 2,
            spot=not one_in(20),
            legitimate=exchange != exchanges - 1,
        )

    return [market(*name) for name in sorted(names)]
