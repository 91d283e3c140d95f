"""A pool as the settings file, the API and the admin state it, and the rules that it must meet alone."""

from collections import Counter
from collections.abc import Container, Iterable
from decimal import Decimal
from typing import Annotated, Any, Literal, Self

from msgspec import Meta, field
from msgspec.structs import replace

from common import names
from common.amounts import parse_number, rounded
from common.errors import Refused
from common.shapes import CurrencyCode, Label, Name, Number, Strict, convert, to_json_data
from positions.rules import temporary_limits
from positions.rules.limits import Limits, OrderRate
from positions.rules.modes import ModeName
from positions.rules.temporary_limits import End, Moment, TemporaryLimit
from rates.fat_finger import RESERVE

LOWEST_VOLATILITY = Decimal("0.01")
HIGHEST_VOLATILITY = Decimal(100)
VOLATILITY_DECIMALS = 7

Seconds = Annotated[int, Meta(ge=1, le=2**31 - 1)]
AlertLevels = Annotated[list[Annotated[int, Meta(ge=1, le=1000)]], Meta(max_length=10)]


def default_alert_levels() -> list[int]:
    return [70, 90, 100]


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


class CredentialDefinition(Strict):
    id: Annotated[int, Meta(ge=0, le=2**63 - 1)] | None = None  # Left out, one is made.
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
    four_eyes: bool = False
    all_dates: bool = False
    confidential: bool = False
    # Left out, the pool keeps those that it has; see `as_stored`.
    temporary: list[TemporaryLimit] | None = None

    def limits_at(self, now: Moment) -> Any:
        return temporary_limits.laid_over(self.limits, temporary_limits.holding(self.temporary, now))


def check(pool: PoolDefinition, currencies: Container[str]) -> None:
    # A name is one segment of a URL.
    if "/" in pool.name or pool.name in (".", "..") or pool.name != pool.name.strip():
        raise Refused("must not hold '/', be '.' or '..', or start or end with a space", "name")
    if pool.credentials and not pool.expiry:
        raise Refused("only a user, which is a pool with an expiry, has credentials", "credentials")
    for flag in ("four_eyes", "all_dates"):
        if pool.parent and getattr(pool, flag):
            raise Refused("holds for a whole tree, so only its root has it", flag)
    temporary_limits.check(pool.limits, pool.temporary or ())
    in_baskets = [code for basket in pool.limits.baskets for code in basket.currencies]
    named: dict[str, Iterable[str]] = {
        "volatility": pool.volatility,
        "limits.currency": pool.limits.currency,
        "limits.baskets": in_baskets,
        "temporary": temporary_limits.laid_over(
            Limits(baskets=pool.limits.baskets), pool.temporary or ()
        ).currency,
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


def check_new_baskets(pool: PoolDefinition, before: PoolDefinition | None) -> None:
    """Twins that are stored may stay."""
    given, had = ({basket.name for basket in one.limits.baskets} if one else set() for one in (pool, before))
    if not given <= had and (name := first_repeat(map(names.canonical, given))):
        raise Refused(f"two baskets are named {name!r}", "limits.baskets")


def first_repeat(values: Iterable[str]) -> str | None:
    return next((value for value, count in Counter(values).items() if count > 1), None)


def as_stored(wanted: PoolDefinition, before: PoolDefinition | None, now: Moment) -> PoolDefinition:
    """With the temporary limits that it is to have. One that has ended is not brought back."""
    had = (before and before.temporary) or []
    if wanted.temporary is not None:
        kept = [one for one in temporary_limits.in_order(wanted.temporary) if one.holds(now) or one in had]
    else:
        kept = temporary_limits.outlasting(had, before.limits, wanted.limits) if before else []
    return replace(wanted, temporary=kept or None)


def patched(pool: PoolDefinition, patch: dict[str, Any], end: End | None = None) -> PoolDefinition:
    """With a JSON merge patch applied: what it leaves out stays, and None removes.

    A limit that it names is no longer temporary; or with `end`, is so until then.
    """
    result: PoolDefinition = convert(_merged(to_json_data(pool), patch) | {"name": pool.name}, PoolDefinition)
    named = patch.get("limits") or {}
    kept = (
        (result.temporary or [])
        if "temporary" in patch
        else temporary_limits.after_patch(
            pool.temporary or (), pool.limits, result.limits, named, is_lasting=end is None
        )
    )
    if end is None:
        return replace(result, temporary=kept)
    return replace(
        result,
        limits=pool.limits,
        temporary=kept + temporary_limits.asked_for(pool.limits, result.limits, named, end),
    )


_FIXED_KEYS: dict[str, Any] = {"": PoolDefinition, "limits.": Limits, "limits.order_rate.": OrderRate}


def _merged(current: Any, patch: Any, place: str = "") -> Any:
    if not isinstance(patch, dict):
        return patch
    merged = dict(current) if isinstance(current, dict) else {}
    for key, value in patch.items():
        # Removing a mistyped limit would otherwise look like success.
        if place in _FIXED_KEYS and key not in _FIXED_KEYS[place].__struct_fields__:
            raise Refused("is not a known field", f"{place}{key:.100}")
        if value is None:
            merged.pop(key, None)
        else:
            merged[key] = _merged(merged.get(key), value, f"{place}{key}.")
    return merged
