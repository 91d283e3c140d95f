"""The rules that guard the reference table."""

from collections.abc import Collection, Mapping
from decimal import Decimal

from common.amounts import EXACT, parse_number, plain
from common.errors import Refused

RESERVE = "USD"
RATE_DECIMALS = 18
LOWEST_RATE = Decimal("0.000001")
HIGHEST_RATE = Decimal(1_000_000)
LARGEST_MOVE = Decimal(2)
NOISE = Decimal("1.0001")
# At the floor, the last of these still leaves a rate four digits.
QUOTED_PER = tuple(10**power for power in range(10))


def faults(
    old: Mapping[str, Decimal],
    proposed: Mapping[str, object],
    *,
    new_codes: Collection[str] = (),
    quoted_per: Mapping[str, int] | None = None,
    force: bool = False,
) -> list[str]:
    """Why the update must be refused, one line per currency. Empty if it passes."""
    if not proposed:
        return ["the update names no currency"]
    found, units = [], quoted_per or {}
    for code, value in proposed.items():
        if code not in old and code not in new_codes:
            found.append(f"{code:.40}: unknown currency")
        elif cause := fault(code, old.get(code), value, quoted_per=units.get(code, 1), force=force):
            found.append(f"{code}: {cause}")
    return found


def fault(code: str, old: Decimal | None, value: object, *, quoted_per: int = 1, force: bool = False) -> str:
    """Why one rate cannot follow `old`, or "". `force` lifts only the bound on the move.

    The range is that of the price of `quoted_per` units.
    """
    try:
        rate = parse_number(value)
    except Refused as refused:
        return refused.message
    if code == RESERVE and (rate, quoted_per) != (1, 1):
        return "the reserve currency's rate is always 1"
    lowest, highest = LOWEST_RATE / quoted_per, HIGHEST_RATE / quoted_per
    if not lowest <= rate <= highest:
        mend = "; for so cheap an asset, raise its quoted_per" if 0 < rate < lowest else ""
        return f"{plain(rate)} is outside {plain(lowest)} to {plain(highest)}{mend}"
    if old is not None and not force and not within(LARGEST_MOVE, old, rate):
        return f"{plain(rate)} is more than a factor of {LARGEST_MOVE} from {plain(old)}"
    return ""


def is_noise(old: Mapping[str, Decimal], new: Mapping[str, Decimal]) -> bool:
    return all(code in old and within(NOISE, old[code], rate) for code, rate in new.items())


def within(factor: Decimal, one: Decimal, other: Decimal) -> bool:
    # Multiplied, not divided, so that the bounds are exact.
    return other <= EXACT.multiply(one, factor) and one <= EXACT.multiply(other, factor)
