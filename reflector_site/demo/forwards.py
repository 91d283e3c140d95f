"""A fund's trades beyond spot. Each is checked as an order, and then filled."""

import secrets
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

from common.access import Caller
from common.amounts import rounded
from common.shapes import convert
from positions import calendar
from positions.fills import booking
from positions.orders import order_check
from positions.rules.dates.spot_date import spot_date
from positions.rules.fills.fill_terms import NewFill
from positions.rules.orders.order_messages import NewOrder
from rates import table

_POINTS_A_YEAR = Decimal("0.015")
# Currency, side against USD, size in USD, weeks after spot, and for a swap those of its far leg.
_TRADES = [
    ("GBP", "sell", 1_200_000, 13, None),
    ("AUD", "buy", 900_000, 26, None),
    # It rolls the euros that the fund has bought for spot.
    ("EUR", "sell", 1_550_000, 0, 4),
]


def trade(user: str, *, actor: str) -> None:
    today, rates = calendar.today(), table.current_rates()
    for code, side, usd, weeks, far_weeks in _TRADES:
        quantity, spot = rounded(usd / rates[code], 0), spot_date(code, "USD", today)
        near, order_id = _leg(spot, weeks, rates[code]), f"demo-{secrets.token_hex(4)}"
        order = {
            "user": user,
            "order_id": order_id,
            "symbol": f"{code}/USD",
            "side": side,
            "quantity": quantity,
        }
        far = _leg(spot, far_weeks, rates[code]) if far_weeks else None
        terms = convert(order | near | {"far": far}, NewOrder)
        (decision,) = order_check.decide([terms], Caller(actor, "gateway"))
        if decision.decision == "accepted":
            buy_ccy, sell_ccy = (code, "USD") if side == "buy" else ("USD", code)
            fill = {
                "user": user,
                "order_id": order_id,
                "exec_id": order_id,
                "venue_name": "DEMO",
                "trade_date": today,
                "buy_ccy": buy_ccy,
                "sell_ccy": sell_ccy,
                **_filled(near, quantity, buys=side == "buy"),
                "far": far and _filled(far, quantity, buys=side != "buy"),
            }
            booking.book([convert(fill, NewFill)], actor=actor)


def _leg(spot: date, weeks: int, rate: Decimal) -> dict[str, Any]:
    return {
        "settle_date": spot + timedelta(weeks=weeks),
        "price": rounded(rate * (1 + _POINTS_A_YEAR * weeks / 52), 5),
    }


def _filled(leg: dict[str, Any], quantity: Decimal, *, buys: bool) -> dict[str, Any]:
    usd = rounded(quantity * leg["price"], 2)
    bought, sold = (quantity, usd) if buys else (usd, quantity)
    return {"settle_date": leg["settle_date"], "buy_amt": bought, "sell_amt": sold}
