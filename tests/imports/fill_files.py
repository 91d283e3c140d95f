"""A small installation to import into, and what it holds afterwards."""

from collections import Counter
from decimal import Decimal

from common.shapes import convert
from positions.models import Fill
from positions.pools import changes
from positions.rules.pool_definition import PoolDefinition
from rates import table as rates

HEADER = "exec_id,user,buy_ccy,buy_amt,sell_ccy,sell_amt,trade_date"
POOLS = [
    {"name": "broker"},
    {
        "name": "example-fund",
        "parent": "broker",
        "expiry": "settlement",
        "credentials": [{"id": 21, "venue": "FIX_Venue", "comp_id": "76000/109331"}],
    },
    {"name": "desk", "parent": "broker", "expiry": "evergreen"},
]


def add_pools(pools=POOLS):
    changes.apply(convert(pools, list[PoolDefinition]), actor="test")


def add_assets():
    prices = {"BTC": "60000", "ETH": "3000", "USDT": "1", "USDC": "1", "LRC": "0.75", "1INCH": "0.4"}
    rates.update(prices, decimals=dict.fromkeys(prices, 8), actor="test").require()


def amounts(text):
    """ "EUR 5 USD -5.5" as `net` gives it."""
    words = text.split()
    return dict(zip(words[::2], map(Decimal, words[1::2]), strict=True))


def net():
    """Per currency, over all valid fills."""
    sums = Counter()
    for fill in Fill.objects.filter(validity=True):
        sums[fill.buy_ccy] += fill.buy_amt
        sums[fill.sell_ccy] -= fill.sell_amt
    return {currency: amount for currency, amount in sums.items() if amount}


def table(*rows, more=""):
    return "\n".join([HEADER + more, *rows, ""])
