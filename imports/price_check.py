"""Whether a trade's price is one that the reference rates make believable."""

from collections.abc import Mapping
from datetime import date
from decimal import Context, Decimal
from typing import NamedTuple

from positions.rules.dates.settlement_days import is_national


class Reference(NamedTuple):
    rate: Decimal
    confirmed_on: date | None  # None for the reserve currency, which is always 1


class Drift(NamedTuple):
    """By what factor a price may differ from a rate of its own day, how that grows each year, and its end."""

    at_once: float
    yearly: float
    at_most: float


class Band(NamedTuple):
    cross: Decimal
    factor: Decimal
    lowest: Decimal
    highest: Decimal
    # Prices inside the band that are nonetheless the pair's upside down, if any.
    inverse: tuple[Decimal, Decimal] | None

    def holds(self, base_amount: Decimal, quote_amount: Decimal) -> bool:
        if not base_amount * self.lowest <= quote_amount <= base_amount * self.highest:
            return False
        inverse = self.inverse
        return not (inverse and base_amount * inverse[0] <= quote_amount <= base_amount * inverse[1])


_NATIONAL = Drift(2, 1.25, 1000)
_OTHER = Drift(3, 3, 10_000)
_RECENT_DAYS = 45
_NEAR = Decimal("1.02")
# The inverse of a cross near 1 is a price that the market may well have.
_FAR = Decimal("1.15")
_SHOWN = Context(prec=6)


def band(base: str, quote: str, traded: date, references: Mapping[str, Reference]) -> Band:
    one, other = references[base], references[quote]
    days = max((abs((traded - day).days) for day in (one.confirmed_on, other.confirmed_on) if day), default=0)
    drift = _NATIONAL if is_national(base) and is_national(quote) else _OTHER
    factor = Decimal(f"{min(drift.at_once * drift.yearly ** (days / 365), drift.at_most):.1f}")
    cross, inverse = one.rate / other.rate, other.rate / one.rate
    is_telling = drift is _NATIONAL and days <= _RECENT_DAYS and not 1 / _FAR < cross / inverse < _FAR
    upside_down = (inverse / _NEAR, inverse * _NEAR) if is_telling else None
    return Band(cross, factor, cross / factor, cross * factor, upside_down)


def is_inverse(price: Decimal, allowed: Band) -> bool:
    return 1 / allowed.factor <= price * allowed.cross <= allowed.factor


def doubt(base: str, quote: str, price: Decimal, allowed: Band) -> str:
    """Why a price that the band does not hold is not believed."""
    said = f"{_shown(price)} {quote} per {base} is far from the reference rate of {_shown(allowed.cross)}"
    if is_inverse(price, allowed):
        return f"{said}, and near its inverse: the pair may be {quote}/{base}"
    return f"{said} (more than a factor of {allowed.factor.normalize():f})"


def _shown(value: Decimal) -> str:
    return f"{_SHOWN.normalize(value):,f}"
