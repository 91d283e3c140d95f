"""Trees whose three pools each have every kind of limit and a volatility, and stand at 80% of them."""

import random
from collections.abc import Iterator, Sequence
from datetime import timedelta
from decimal import Decimal
from itertools import cycle, islice, product
from string import ascii_uppercase
from typing import Any

from benchmarks.harness import book
from common.shapes import convert
from positions import calendar, position
from positions.fills import booking
from positions.pools import changes, lookup
from positions.rules.fills.fill_terms import NewFill
from positions.rules.limits import LIMITS
from positions.rules.orders.order_messages import NewOrder
from positions.runtime import tree_cache
from rates import table

_USE = Decimal("0.8")
# In USD, so large that a benchmark's own orders add only a few percent.
_HELD = Decimal(10) ** 11
_LOST = 10**6  # on each currency
_TRADED = ("EUR", "GBP", "JPY", "NZD")


def add_tree(broker: str, users: int, *, dates: int = 2, currencies: int = 2) -> list[str]:
    """Each user holds that many currencies, USD among them, and has EUR to settle on that many dates."""
    made_up = ("X" + "".join(pair) for pair in product(ascii_uppercase, repeat=2))
    codes = [*_TRADED, *islice(made_up, max(0, currencies - 5))][: currencies - 1]
    if new := [code for code in codes if code not in table.current_rates()]:
        table.update(dict.fromkeys(new, "1"), decimals=dict.fromkeys(new, 2), actor="benchmark").require()
    names, rates, today = book.add_tree(broker, users), table.current_rates(), calendar.today()
    for name in names:
        fills = [_fill(name, code, _HELD / rates[code], _HELD + _LOST, None) for code in codes]
        fills += [_fill(name, "EUR", 1, 1, today + timedelta(10 + day)) for day in range(dates)]
        booking.book(convert(fills, list[NewFill]), actor="benchmark")
        pending = {
            "user": name,
            "order_id": "standing",
            "symbol": "USD/EUR",
            "side": "sell",
            "quantity": _HELD * 2,
        }
        book.reserve([convert(pending, NewOrder)], book.CALLER)
    for pool in lookup.subtree(broker):
        changes.amend(pool.name, {"volatility": {"EUR": "1.5"}}, actor="benchmark")
        changes.amend(pool.name, {"limits": _limits(pool.name, codes)}, actor="benchmark")
    tree_cache.forget_all()
    return names


def _fill(user: str, code: str, bought: Any, sold: Any, settles: object) -> dict[str, Any]:
    legs = {"buy_ccy": code, "buy_amt": round(bought), "sell_ccy": "USD", "sell_amt": sold}
    return {
        "user": user,
        "exec_id": f"{code} {settles}",
        "trade_date": calendar.today(),
        "settle_date": settles,
        **legs,
    }


def _limits(name: str, codes: Sequence[str]) -> dict[str, Any]:
    # Only a limit that is set shows its value.
    changes.amend(name, {"limits": {"daily_volume": 0, "daily_loss": 0}}, actor="benchmark")
    now = position.now(lookup.find(name))
    used = {one.code: one.value for one in now.usage}

    def above(value: Any) -> int:
        return int(Decimal(value) / _USE)

    held = now.currencies
    limits: dict[str, Any] = {name: above(value) for name, value in now.measures.items()} | {
        "single_order": 2_000_000,
        "daily_settlement": above(now.measures["downside"]),
        "daily_volume": above(used["DAILY_VOLUME"]),
        "daily_loss": above(used["DAILY_LOSS"]),
        "price_band": 50,
        "tenor_days": 10_000,
        "products": ["spot", "forward", "swap"],
        "live_orders": 10**6,
        "order_rate": {"count": 10**6, "seconds": 1},
        "currency": {code: above(Decimal(held[code].net) + Decimal(held[code].buying)) for code in codes},
        "baskets": [{"name": "all", "currencies": codes, "limit": above(now.measures["exposure"])}],
    }
    assert limits.keys() == {limit.setting for limit in LIMITS}, "a kind of limit is missing here"
    return limits


def orders(users: Sequence[str], *, dates: int) -> Iterator[NewOrder]:
    """In EUR/USD, on each of those dates in turn."""
    days = [calendar.today() + timedelta(10 + day) for day in range(dates)]
    random.Random(1).shuffle(days)
    bodies = (body for body in book.order_bodies(users) if body["symbol"] == "EUR/USD")
    return (convert(body | {"settle_date": day}, NewOrder) for body, day in zip(bodies, cycle(days)))


def show_use(broker: str) -> None:
    used = [one for one in position.now(lookup.find(broker)).usage if one.code != "LIVE_ORDERS"]
    print(
        "  in use at the end:",
        ", ".join(f"{one.code} {one.subject}".strip() + f" {one.percent:.0f}%" for one in used),
    )
