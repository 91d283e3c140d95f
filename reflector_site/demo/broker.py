"""A made-up broker with three funds, to try Reflector on."""

import json
import secrets
from decimal import Decimal
from typing import Any

from common.amounts import rounded
from common.shapes import convert
from positions import calendar
from positions.fills import booking
from positions.models import Pool
from positions.models.fills import counting
from positions.pools import changes
from positions.rules.fills.fill_terms import NewFill
from positions.rules.pool_definition import PoolDefinition
from rates import table
from reflector_site.demo import forwards, key, market
from reflector_site.demo.trader import TRADERS

BROKER = "demo-broker"
_ACTOR = "demo"

_POOLS: list[dict[str, Any]] = [
    {
        "name": BROKER,
        "all_dates": True,
        "limits": {"downside": 50_000_000, "exposure": 60_000_000, "pending": 25_000_000},
    },
    {
        "name": "macro-fund",
        "parent": BROKER,
        "limits": {"downside": 20_000_000, "daily_settlement": 15_000_000},
    },
    {"name": "carry-fund", "parent": BROKER, "limits": {"exposure": 12_000_000}, "volatility": {"TRY": 3}},
    {
        "name": "macro-spot",
        "parent": "macro-fund",
        "expiry": "settlement",
        "limits": {"downside": 10_000_000, "single_order": 5_000_000, "live_orders": 100},
    },
    {
        "name": "macro-hedge",
        "parent": "macro-fund",
        "expiry": "settlement",
        "limits": {"downside": 4_000_000},
    },
    {
        "name": "carry-margin",
        "parent": "carry-fund",
        "expiry": "evergreen",
        "limits": {"exposure": 9_000_000, "displacement": 6_000_000},
    },
    # The gateways' own fund. Whatever they do, its limits leave the broker room for the others.
    {"name": "algo-fund", "parent": BROKER, "limits": {"downside": 10_000_000, "exposure": 10_000_000}},
    *(
        {"name": trader.user, "parent": "algo-fund", "expiry": trader.expiry, "limits": trader.limits}
        for trader in TRADERS
    ),
]

# User, bought, sold, size in USD.
_TRADES = [
    ("macro-spot", "EUR", "USD", 2_200_000),
    ("macro-spot", "USD", "JPY", 1_500_000),
    ("macro-spot", "GBP", "EUR", 650_000),
    ("macro-hedge", "CHF", "EUR", 1_800_000),
    ("macro-hedge", "USD", "CAD", 1_900_000),
    ("carry-margin", "MXN", "JPY", 2_000_000),
    ("carry-margin", "TRY", "USD", 500_000),
    ("carry-margin", "AUD", "CHF", 1_100_000),
]


def install() -> str:
    """Add what is missing, and return the token of the demo's gateway key."""
    present = set(Pool.objects.values_list("name", flat=True))
    changes.apply(
        convert([pool for pool in _POOLS if pool["name"] not in present], list[PoolDefinition]), actor=_ACTOR
    )
    today, rates, decimals = calendar.today(), table.current_rates(), table.current_decimals()
    holding = set(
        counting(today)
        .filter(user__name__in=[trade[0] for trade in _TRADES])
        .values_list("user__name", flat=True)
    )
    fills = [
        {
            "user": user,
            "exec_id": f"demo-{secrets.token_hex(4)}",
            "venue_name": "DEMO",
            "trade_date": today,
            "buy_ccy": bought,
            "buy_amt": rounded(Decimal(size) / rates[bought], decimals[bought]),
            "sell_ccy": sold,
            "sell_amt": rounded(Decimal(size) / rates[sold], decimals[sold]),
        }
        for user, bought, sold, size in _TRADES
        if user not in holding
    ]
    booking.book(convert(fills, list[NewFill]), actor=_ACTOR)
    if "macro-spot" not in holding:
        forwards.trade("macro-spot", actor=_ACTOR)
    market.install()
    return key.ensure(BROKER, actor=_ACTOR)


def curl_line(url: str, token: str) -> str:
    order = {"user": "macro-spot", "order_id": "A1", "symbol": "EUR/USD", "side": "buy", "quantity": "500000"}
    headers = f"-H 'Authorization: Bearer {token}' -H 'Content-Type: application/json'"
    return f"curl -s {url}api/v1/orders/ {headers} -d '{json.dumps(order)}'"
