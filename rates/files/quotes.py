"""Prices of one currency in another, and the USD rates that follow from them."""

from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Context, Decimal
from fractions import Fraction
from typing import NamedTuple

from common.errors import Refused
from rates.fat_finger import RESERVE

NO_RATE = {"N/A", "#N/A", "NA", "ND", "NAN", "-", ".", ""}

# Far finer than a publisher's five or six digits, and still short enough to read.
_DIVISION = Context(prec=12)
_AS_WRITTEN = Context(prec=30)


@dataclass(frozen=True)
class RateFile:
    rates: Mapping[str, object]  # USD per unit; the fat-finger rules judge the values
    published: date | None
    notes: list[str]
    reading: str  # which way round it was taken, and why


class Quote(NamedTuple):
    """One `base` costs `price` of `counter`."""

    base: str
    counter: str
    price: Fraction


def positive(figure: Decimal, field: str) -> Fraction:
    if figure <= 0:
        raise Refused("must be above 0", field)
    return Fraction(figure)


def chosen_day(days: Collection[date], on: date | None) -> date:
    if not days:
        raise Refused("the file holds no day's rates")
    if on and on < min(days):
        raise Refused(f"the file begins on {min(days)}, after {on}", "--date")
    return max(day for day in days if not on or day <= on)


def in_usd(quotes: Sequence[Quote]) -> dict[str, Fraction]:
    """Each by the shortest way to USD. A currency from which the quotes lead nowhere near it is left out."""
    found = {RESERVE: Fraction(1)}
    while True:
        further: dict[str, Fraction] = {}
        for base, counter, price in quotes:
            if counter in found and base not in found:
                further.setdefault(base, found[counter] * price)
            elif base in found and counter not in found:
                further.setdefault(counter, found[base] / price)
        if not further:
            return found
        found |= further


def as_decimal(rate: Fraction) -> Decimal:
    exact = _AS_WRITTEN.divide(rate.numerator, rate.denominator)
    return exact if exact == rate else _DIVISION.plus(exact)


def rate_file(
    quotes: Sequence[Quote],
    known: Container[str],
    reading: str,
    *,
    day: date | None = None,
    blank: Iterable[str] = (),
    notes: Iterable[str] = (),
) -> RateFile:
    """`blank` are the currencies that are listed without a figure. The code "" is a base that has no name."""
    rates = in_usd(quotes)
    named = [code for code in dict.fromkeys(code for one in quotes for code in one[:2]) if code]
    if len(rates) == 1 and RESERVE not in named:
        raise Refused(f"{day or 'the file'} has no {RESERVE} rate, from which all others are computed")
    missing = [code for code in dict.fromkeys(blank) if code not in rates]
    skipped = {
        f"no rate on {day}" if day else "no rate": [code for code in missing if code in known],
        f"no quote leads to {RESERVE}": [code for code in named if code in known and code not in rates],
        "not in the reference table": [code for code in (*named, *missing) if code not in known],
    }
    skips = [f"Skipped, {cause}: {', '.join(codes):.500}." for cause, codes in skipped.items() if codes]
    taken = {code: as_decimal(rates[code]) for code in named if code in known and code in rates}
    return RateFile(taken, day, [*notes, *skips], reading)
