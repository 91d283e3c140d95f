"""What a date other than spot allows: forward points, and a fixing in place of delivery."""

from collections.abc import Iterable, Mapping
from datetime import date, timedelta
from decimal import Decimal

from common.amounts import EXACT, ZERO
from common.errors import Refused
from rates import built_in

# A currency -> its `non_deliverable` and its `carry_percent`. None, or no entry, stands for the default.
ForwardTerms = Mapping[str, tuple[bool | None, Decimal | None]]

_DEFAULTS = (None, None)
_DAY = timedelta(days=1)


def may_fix(pair: Iterable[str], terms: ForwardTerms) -> bool:
    stated = ((code, terms.get(code, _DEFAULTS)[0]) for code in pair)
    return any(code in built_in.NON_DELIVERABLE if is_so is None else is_so for code, is_so in stated)


def allowance(pair: Iterable[str], start: date, end: date, terms: ForwardTerms) -> Decimal:
    """The share of a price that interest can explain between two dates."""
    if end <= start:
        return ZERO
    stated = (terms.get(code, _DEFAULTS)[1] for code in pair)
    percent = max(built_in.CARRY_PERCENT if one is None else one for one in stated)
    return EXACT.divide(percent * (end - start).days, 36_500)


def ends_on(settles: date, fixes: date | None) -> date:
    """The first date on which a leg is no position any more."""
    return fixes + _DAY if fixes else settles


def check_fixing(
    fixes: date, settles: date | None, pair: Iterable[str], terms: ForwardTerms, field: str
) -> None:
    if settles and fixes > settles:
        raise Refused(f"is after the settlement date, {settles}", field)
    if not may_fix(pair, terms):
        raise Refused(f"neither {' nor '.join(pair)} has the setting non_deliverable", field)


def check_far_date(far: date, near: date) -> None:
    if far <= near:
        raise Refused(f"must be after the near leg's date, {near}", "far.settle_date")
