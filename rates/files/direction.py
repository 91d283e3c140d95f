"""Which way round a table's figures are. The guard cannot tell: 0.913 is within a factor of 2 of 1.095."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from common.amounts import plain
from common.errors import Refused
from rates import built_in
from rates.fat_finger import RESERVE
from rates.files.quotes import Quote, RateFile, as_decimal, in_usd, rate_file
from rates.files.tables import Entry, Sheet

DIRECTIONS = {
    "direct": "each figure is the price of its currency, as EUR 1.10 in USD",
    "indirect": "each figure is how much of its currency one of the base buys, as JPY 158 for a USD",
}

# One reading beats another if it is this many times nearer to the rates that we hold, and by this much.
_TIMES_NEARER = 4
_LEAST_LEAD = 0.1
# How far from its rate a base that has no name may be, and still be known by it.
_NEAR = 0.15
_CHOOSE = "give --direction direct if {direct}, or --direction indirect if {indirect}"

Held = Mapping[str, Decimal]


class Stated(NamedTuple):
    """What the user says of a table."""

    direction: str = ""
    base: str = ""


def settle(sheet: Sheet, held: Held, known: Collection[str], stated: Stated) -> RateFile:
    entries = [entry for entry in sheet.entries if entry.figure]
    singles = [entry for entry in entries if not entry.subject.counter]
    has_reserve = any(entry.subject.code == RESERVE and entry.figure != 1 for entry in singles)
    if stated.base and stated.base not in known:
        raise Refused(f"{stated.base!r:.40} is not in the reference table", "--base")
    base = stated.base or ("" if has_reserve else RESERVE)
    direction, why = stated.direction, "as you said"
    if not direction and (sheet.direction or not singles):
        direction, why = sheet.direction or "direct", "as the file says"
    elif not direction:
        direction, why = _by_evidence(singles, base, held, is_ours=sheet.is_ours and base == RESERVE)
    notes = list(sheet.notes)
    if singles and not stated.base:
        base = _named_base(singles, base, direction, held, is_ours=sheet.is_ours)
        notes += ["The table does not name its base, whose own rate is left out; --base sets it."] * (
            not base
        )
    quotes = [
        _quote(entry, base, direction if not (singles and entry.subject.counter) else "direct")
        for entry in entries
    ]
    if not stated.direction and (base == RESERVE or not singles):
        _require_none_upside_down(quotes, held, direction)
    words = (
        f"{base or 'its base'} per unit"
        if direction == "direct"
        else f"units per {base or 'one of its base'}"
    )
    pairs = "pairs of a base and its price" if direction == "direct" else "pairs that are upside down"
    blank = [code for entry in sheet.entries if not entry.figure for code in entry.subject[:2] if code]
    if sheet.is_ours and base == RESERVE:
        known = {*known, *(entry.subject.code for entry in entries)}  # The guard names a mistyped one.
    reading = f"Read as {words if singles else pairs}, {why}."
    found = rate_file(quotes, known, reading, day=sheet.day, blank=blank, notes=notes)
    if base == RESERVE and not any(entry.subject.code == RESERVE for entry in singles):
        return replace(found, rates={code: rate for code, rate in found.rates.items() if code != RESERVE})
    return found


def _quote(entry: Entry, base: str, direction: str) -> Quote:
    (code, counter, units), figure = entry
    assert figure is not None
    return Quote(code, counter or base, figure / units if direction == "direct" else units / figure)


def _gap(one: Fraction, other: Fraction) -> float:
    ratio = one / other
    return abs(math.log(ratio.numerator) - math.log(ratio.denominator))


def _misfit(singles: Sequence[Entry], base: str, direction: str, held: Held) -> float:
    rates = in_usd([_quote(entry, base, direction) for entry in singles])
    return sum(_gap(rate, Fraction(held[code])) for code, rate in rates.items() if code in held)


def _beats(misfit: float, other: float) -> bool:
    return other >= max(misfit * _TIMES_NEARER, misfit + _LEAST_LEAD)


def _by_evidence(singles: Sequence[Entry], base: str, held: Held, *, is_ours: bool) -> tuple[str, str]:
    direct, indirect = (_misfit(singles, base, one, held) for one in DIRECTIONS)
    if _beats(direct, indirect):
        return "direct", "by the rates that we hold"
    # A single rate may really have moved to its inverse.
    if _beats(indirect, direct) and not (is_ours and len(singles) == 1):
        return "indirect", "by the rates that we hold"
    if is_ours and direct <= indirect + _LEAST_LEAD / 10:
        return "direct", "which the rates that we hold do not contradict"
    (code, _, _), figure = next((one for one in singles if one.subject.code != RESERVE), singles[0])
    assert figure is not None
    amount, other = plain(as_decimal(figure)), base or "of the table's base"
    meanings = {
        "direct": f"{code:.20} costs {amount} {other}",
        "indirect": f"{amount} {code:.20} cost one {other}",
    }
    raise Refused(f"the table does not show which way round it is; {_CHOOSE.format_map(meanings)}")


def _named_base(singles: Sequence[Entry], base: str, direction: str, held: Held, *, is_ours: bool) -> str:
    """The ECB's tables do not name the euro. Without a figure for USD, nothing but USD can be the base."""
    listed = {entry.subject.code for entry in singles}
    others = [code for code in built_in.RATES if code in held and code not in listed and code != RESERVE]
    if base == RESERVE:
        if is_ours or RESERVE in listed:
            return base
        rates = in_usd([_quote(entry, base, direction) for entry in singles])
        scales = sorted(Fraction(held[code]) / rates[code] for code in listed if code in held)
        if not scales or _nearest(scales[len(scales) // 2], [RESERVE, *others], held) == RESERVE:
            return base
        raise Refused(
            f"the table has no {RESERVE} rate, and its figures do not look like prices against {RESERVE}; "
            f"add that rate, or give --base {RESERVE} if they are"
        )
    worth = in_usd([_quote(entry, base, direction) for entry in singles])[base]
    # Over the years the euro has been far from any one rate, but no other table lacks it among so many.
    is_euro = "EUR" in others and (
        len(listed) > len(built_in.RATES) / 2 or _nearest(worth, others, held) == "EUR"
    )
    return "EUR" if is_euro and direction == "indirect" else ""


def _nearest(worth: Fraction, codes: Sequence[str], held: Held) -> str:
    gap, code = min(((_gap(worth, Fraction(held.get(code, 1))), code) for code in codes), default=(0, ""))
    return code if gap < _NEAR else ""


def _require_none_upside_down(quotes: Sequence[Quote], held: Held, direction: str) -> None:
    """Dealers quote EUR in USD and USD in CHF, and their lists mix the two."""
    for base, counter, price in quotes:
        if base in held and counter in held:
            cross = Fraction(held[base]) / Fraction(held[counter])
            if _beats(_gap(1 / price, cross), _gap(price, cross)):
                raise Refused(
                    f"{base} at {as_decimal(price):.6g} {counter} looks upside down, since we hold "
                    f"{as_decimal(cross):.6g}; name each row by its pair, such as {counter}/{base}, "
                    f"or give --direction {direction} if it has really moved so far"
                )
