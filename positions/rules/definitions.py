"""A pool as the settings file, the API and the admin state it, and the rules that it must meet alone."""

from collections import Counter
from collections.abc import Container, Iterable
from typing import Annotated, Literal, Self

from msgspec import Meta, field

from common.amounts import parse_amount, parse_number, rounded
from common.errors import Refused
from common.shapes import AmountOrZero, CurrencyCode, Label, Name, Number, Strict
from positions.models.pools import (
    HIGHEST_VOLATILITY,
    LOWEST_VOLATILITY,
    VOLATILITY_DECIMALS,
    default_alert_levels,
)
from rates.fat_finger import RESERVE

Count = Annotated[int, Meta(ge=0, le=2**31 - 1)]
Seconds = Annotated[int, Meta(ge=1, le=2**31 - 1)]
AlertLevels = Annotated[list[Annotated[int, Meta(ge=1, le=1000)]], Meta(max_length=10)]
ModeName = Literal["normal", "deescalation", "locked", "unplugged"]


class UsdLimit(Number):
    description = "USD in whole cents, from 0 to 10^15."

    @classmethod
    def parse(cls, value: object) -> Self:
        amount = parse_amount(value, allow_zero=True)
        if rounded(amount, 2) != amount:
            raise Refused("a USD limit is in whole cents")
        return cls(amount)


class Factor(Number):
    description = "From 0.01 to 100."

    @classmethod
    def parse(cls, value: object) -> Self:
        factor = parse_number(value)
        if not LOWEST_VOLATILITY <= factor <= HIGHEST_VOLATILITY:
            raise Refused(f"must be from {LOWEST_VOLATILITY} to {HIGHEST_VOLATILITY}")
        if rounded(factor, VOLATILITY_DECIMALS) != factor:
            raise Refused(f"has more than {VOLATILITY_DECIMALS} decimals")
        return cls(factor)


class OrderRate(Strict):
    count: Count
    seconds: Annotated[int, Meta(ge=1, le=86_400)]


class BasketLimit(Strict):
    name: Name
    currencies: Annotated[list[CurrencyCode], Meta(min_length=1)]
    limit: UsdLimit


class Limits(Strict):
    downside: UsdLimit | None = None
    upside: UsdLimit | None = None
    exposure: UsdLimit | None = None
    displacement: UsdLimit | None = None
    pending: UsdLimit | None = None
    single_order: UsdLimit | None = None
    daily_settlement: UsdLimit | None = None
    live_orders: Count | None = None
    order_rate: OrderRate | None = None
    currency: dict[CurrencyCode, AmountOrZero] = {}
    baskets: list[BasketLimit] = []


class CredentialDefinition(Strict):
    id: Annotated[int, Meta(ge=0, le=2**63 - 1)]
    venue: Label = ""
    comp_id: Label = ""


class PoolDefinition(Strict):
    name: Name
    parent: Name | None = None
    expiry: Literal["settlement", "evergreen"] | None = None
    mode: ModeName = "normal"
    credentials: list[CredentialDefinition] = []
    volatility: dict[CurrencyCode, Factor] = {}
    limits: Limits = field(default_factory=Limits)
    heartbeat_seconds: Seconds | None = None
    max_rate_age_seconds: Seconds | None = None
    alert_levels: AlertLevels = field(default_factory=default_alert_levels)


def check(pool: PoolDefinition, currencies: Container[str]) -> None:
    # A name is one segment of a URL.
    if "/" in pool.name or pool.name in (".", "..") or pool.name != pool.name.strip():
        raise Refused("must not hold '/', be '.' or '..', or start or end with a space", "name")
    if pool.credentials and not pool.expiry:
        raise Refused("only a user, which is a pool with an expiry, has credentials", "credentials")
    in_baskets = [code for basket in pool.limits.baskets for code in basket.currencies]
    named: dict[str, Iterable[str]] = {
        "volatility": pool.volatility,
        "limits.currency": pool.limits.currency,
        "limits.baskets": in_baskets,
    }
    for where, codes in named.items():
        if unknown := [code for code in codes if code not in currencies]:
            raise Refused(f"unknown currency {unknown[0]}", where)
    if pool.volatility.get(RESERVE, 1) != 1:
        raise Refused(f"is always 1 for {RESERVE}", "volatility")
    if code := first_repeat(in_baskets):
        raise Refused(f"{code} is listed twice; baskets do not overlap", "limits.baskets")
    if name := first_repeat(basket.name for basket in pool.limits.baskets):
        raise Refused(f"two baskets are named {name!r}", "limits.baskets")


def first_repeat(values: Iterable[str]) -> str | None:
    return next((value for value, count in Counter(values).items() if count > 1), None)
