"""What a position is worth against each limit. lua/exact.lua is its twin in the runtime."""

from collections.abc import Iterable, Mapping
from datetime import date
from decimal import Decimal, localcontext
from typing import NamedTuple

import msgspec

from common.amounts import EXACT, ZERO, plain, rounded, usd
from positions.rules.definitions import Limits
from rates.fat_finger import RESERVE

AGGREGATES = ("downside", "upside", "exposure", "displacement", "pending")


class Holding(NamedTuple):
    """One currency in one pool: the fills that count, and the unfilled part of live orders."""

    bought: Decimal = ZERO
    sold: Decimal = ZERO
    buying: Decimal = ZERO
    selling: Decimal = ZERO

    @property
    def net(self) -> Decimal:
        return EXACT.subtract(self.bought, self.sold)

    @property
    def up(self) -> Decimal:
        return EXACT.add(self.buying, self.net)

    @property
    def down(self) -> Decimal:
        return EXACT.subtract(self.selling, self.net)

    @property
    def worst(self) -> Decimal:
        return max(self.up, self.down)


Holdings = Mapping[str, Holding]
Weights = Mapping[str, Decimal]
# Settlement date -> currency -> `down` over the fills and orders of that date.
Days = Mapping[date, Mapping[str, Decimal]]


class Usage(msgspec.Struct):
    """One limit and its value now. `percent` is null for a limit of 0."""

    code: str
    subject: str
    limit: str
    value: str
    percent: float | None


def weights(rates: Mapping[str, Decimal], volatility: Mapping[str, Decimal]) -> Weights:
    return {code: EXACT.multiply(rate, volatility.get(code, 1)) for code, rate in rates.items()}


def aggregates(holdings: Holdings, weight: Weights) -> dict[str, Decimal]:
    foreign = {code: holding for code, holding in holdings.items() if code != RESERVE}
    half_open = ((code, EXACT.divide(EXACT.add(h.buying, h.selling), 2)) for code, h in holdings.items())
    return {
        "downside": _downside(holdings, weight),
        "upside": _upside(holdings, weight),
        "exposure": exposure(holdings, weight),
        "displacement": max(_downside(foreign, weight), _upside(foreign, weight)),
        "pending": _cents(half_open, weight),
    }


def exposure(holdings: Holdings, weight: Weights) -> Decimal:
    return _cents(((code, holding.worst) for code, holding in holdings.items() if code != RESERVE), weight)


def usage(limits: Limits, holdings: Holdings, days: Days, live_orders: int, weight: Weights) -> list[Usage]:
    """Each limit that a position can use up; single_order and order_rate are about one order."""
    values = aggregates(holdings, weight)
    in_usd = [(name.upper(), "", getattr(limits, name), values[name]) for name in AGGREGATES]
    for basket in limits.baskets:
        members = {code: holdings.get(code, Holding()) for code in basket.currencies}
        in_usd.append(("BASKET", basket.name, basket.limit, exposure(members, weight)))
    if limits.daily_settlement is not None:
        for day in sorted(days):
            value = _cents(days[day].items(), weight)
            in_usd.append(("DAILY_SETTLEMENT", day.isoformat(), limits.daily_settlement, value))
    others: list[tuple[str, str, Decimal, Decimal]] = [
        ("CURRENCY", code, limit, holdings.get(code, Holding()).worst)
        for code, limit in limits.currency.items()
    ]
    if limits.live_orders is not None:
        others.append(("LIVE_ORDERS", "", Decimal(limits.live_orders), Decimal(live_orders)))
    return [
        Usage(code, subject, show(limit), show(value), int(value * 10_000 / limit) / 100 if limit else None)
        for show, rows in ((usd, in_usd), (plain, others))
        for code, subject, limit, value in rows
        if limit is not None
    ]


def _downside(holdings: Holdings, weight: Weights) -> Decimal:
    return _cents(((code, holding.down) for code, holding in holdings.items()), weight)


def _upside(holdings: Holdings, weight: Weights) -> Decimal:
    return _cents(((code, holding.up) for code, holding in holdings.items()), weight)


def _cents(amounts: Iterable[tuple[str, Decimal]], weight: Weights) -> Decimal:
    with localcontext(EXACT):
        return rounded(sum((amount * weight[code] for code, amount in amounts if amount > 0), ZERO), 2)
