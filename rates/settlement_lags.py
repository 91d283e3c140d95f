"""Currencies that settle after a number of days of their own."""

from collections.abc import Mapping

from common import events
from common.errors import Refused
from rates.fat_finger import RESERVE
from rates.models import Currency

CHANGED = "lags.changed"
MAX_DAYS = 7


def current() -> dict[str, int]:
    rows = Currency.objects.values_list("code", "settlement_days")
    return {code: days for code, days in rows if days is not None}


def check(code: str, days: int | None) -> None:
    if code == RESERVE and days is not None:
        raise Refused(f"{RESERVE} settles when the other currency does", "settlement_days")


def change(wanted: Mapping[str, int | None], *, actor: str) -> None:
    """Of known currencies. None puts back the market's convention."""
    with events.changing():
        before = current()
        changed = {code: days for code, days in wanted.items() if before.get(code) != days}
        for code, days in changed.items():
            check(code, days)
            Currency.objects.filter(code=code).update(settlement_days=days)
        if changed:
            summary = f"Changed the settlement lag of {', '.join(sorted(changed))}"
            events.record(
                CHANGED, summary, actor=actor, data=changed, for_runtime=True, changes_settings=True
            )
