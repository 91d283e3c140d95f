"""Trees whose three pools each have every kind of limit and a volatility, and stand at 80% of them."""

import random
from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from decimal import Decimal
from itertools import cycle, groupby, islice, product
from string import ascii_uppercase
from typing import Any

from benchmarks.harness import book
from common.shapes import MAX_BATCH, convert
from positions import calendar, position
from positions.fills import booking
from positions.pools import changes, lookup
from positions.rules.fills.fill_terms import NewFill
from positions.rules.limits import LIMITS
from positions.rules.measures import AGGREGATES
from positions.rules.orders.order_messages import NewOrder
from positions.runtime import tree_cache
from rates import table

_USE = Decimal("0.8")
# In USD, so large that a benchmark's own orders add only a few percent.
_HELD = Decimal(10) ** 11
_LOST = 10**6  # on each currency
_FAR_OFF = 10**15
_TRADED = ("EUR", "GBP", "JPY", "NZD")


def add_tree(broker: str, users: int, *, dates: int = 2, currencies: int = 2) -> list[str]:
    """Each user holds that many currencies, USD among them, and has EUR to settle on that many dates."""
    codes = _codes(currencies)
    names, rates, today = book.add_tree(broker, users), table.current_rates(), calendar.today()
    for name in names:
        fills = [_fill(name, today, code, _HELD / rates[code], _HELD + _LOST, None) for code in codes]
        fills += [_fill(name, today, "EUR", 1, 1, today + timedelta(10 + day)) for day in range(dates)]
        booking.book(convert(fills, list[NewFill]), actor="benchmark")
    _load(broker, names, codes)
    return names


def add_ladder(broker: str, *, dates: int, currencies: int, all_dates: bool, every: int = 1) -> list[str]:
    """Its user has a forward in each currency on one date of `every`. They peak when spot trades settle."""
    codes, chance = _codes(currencies), random.Random(1)
    (name,), rates, today = book.add_tree(broker, 1), table.current_rates(), calendar.today()
    changes.amend(broker, {"all_dates": all_dates}, actor="benchmark")
    fills = [_fill(name, today, code, _HELD / rates[code], _HELD + _HELD / 100, None) for code in codes]
    due = ((day, code) for place, code in enumerate(codes) for day in range(place % every, dates, every))
    for day, code in due:
        usd = round(_HELD * every * chance.randint(1, 599) / 100 / dates)
        sale = {"buy_ccy": "USD", "buy_amt": usd, "sell_ccy": code, "sell_amt": round(usd / rates[code])}
        fills.append(_fill(name, today, code, 0, 0, today + timedelta(10 + day)) | sale)
    for start in range(0, len(fills), MAX_BATCH):
        booking.book(convert(fills[start : start + MAX_BATCH], list[NewFill]), actor="benchmark")
    _load(broker, [name], codes)
    return [name]


def _codes(currencies: int) -> list[str]:
    """But for USD."""
    made_up = ("X" + "".join(pair) for pair in product(ascii_uppercase, repeat=2))
    codes = [*_TRADED, *islice(made_up, max(0, currencies - 5))][: currencies - 1]
    if new := [code for code in codes if code not in table.current_rates()]:
        table.update(dict.fromkeys(new, "1"), decimals=dict.fromkeys(new, 2), actor="benchmark").require()
    return codes


def _load(broker: str, names: Sequence[str], codes: Sequence[str]) -> None:
    for name in names:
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


def _fill(user: str, today: date, code: str, bought: Any, sold: Any, settles: object) -> dict[str, Any]:
    legs = {"buy_ccy": code, "buy_amt": round(bought), "sell_ccy": "USD", "sell_amt": sold}
    return {
        "user": user,
        "exec_id": f"{code} {settles}",
        "trade_date": today,
        "settle_date": settles,
        **legs,
    }


def _limits(name: str, codes: Sequence[str]) -> dict[str, Any]:
    # Only a limit that is set shows its value, which with `all_dates` is its peak.
    unset: dict[str, Any] = dict.fromkeys((*AGGREGATES, "daily_volume", "daily_loss"), _FAR_OFF)
    unset |= {
        "currency": dict.fromkeys(codes, _FAR_OFF),
        "baskets": [{"name": "all", "currencies": codes, "limit": _FAR_OFF}],
    }
    changes.amend(name, {"limits": unset}, actor="benchmark")
    used = {(one.code, one.subject): one.value for one in position.now(lookup.find(name)).usage}

    def above(code: str, subject: str = "") -> int:
        return int(Decimal(used[code, subject]) / _USE)

    limits: dict[str, Any] = {name: above(name.upper()) for name in AGGREGATES} | {
        "single_order": 2_000_000,
        "daily_settlement": above("DOWNSIDE"),
        "daily_volume": above("DAILY_VOLUME"),
        "daily_loss": above("DAILY_LOSS"),
        "price_band": 50,
        "tenor_days": 10_000,
        "products": ["spot", "forward", "swap"],
        "live_orders": 10**6,
        "order_rate": {"count": 10**6, "seconds": 1},
        "currency": {code: above("CURRENCY", code) for code in codes},
        "baskets": [{"name": "all", "currencies": codes, "limit": above("BASKET", "all")}],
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
    used = [max(same, key=lambda one: one.percent or 0) for _, same in groupby(used, lambda one: one.code)]
    print(
        "  in use at the end:",
        ", ".join(f"{one.code} {one.subject}".strip() + f" {one.percent:.0f}%" for one in used),
    )
