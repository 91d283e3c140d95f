"""The stored business date, and the holidays that operators add."""

from collections.abc import Iterable, Mapping
from datetime import date, datetime
from decimal import Decimal

from django.conf import settings
from django.utils import timezone

from common import events
from common.errors import Refused
from positions.models import BusinessDate, Holiday
from positions.rules.dates import business_date
from positions.rules.temporary_limits import Moment
from rates import forward_terms, settlement_lags, table

HOLIDAYS_CHANGED = "holidays.changed"
# The events after which a spot date, or what a later date allows, may be another.
CHANGES = {HOLIDAYS_CHANGED, settlement_lags.CHANGED, forward_terms.CHANGED}


def today() -> date:
    """The business date. It follows the clock only through a roll."""
    return BusinessDate.objects.values_list("date", flat=True).get()


def now() -> Moment:
    return Moment(timezone.now(), today())


def opening_rates() -> dict[str, Decimal]:
    """Of the currencies that there were at the last roll."""
    found = BusinessDate.objects.values_list("opening_rates", flat=True).get()
    return {code: Decimal(rate) for code, rate in found.items()}


def date_by_clock(moment: datetime | None = None) -> date:
    return business_date.date_at(moment or timezone.now(), settings.ROLL_TIME, settings.ROLL_ZONE)


def end_of(day: date) -> datetime:
    """When the roll out of it is due."""
    return business_date.end_of(day, settings.ROLL_TIME, settings.ROLL_ZONE)


def next_roll() -> datetime:
    return end_of(today())


def seed() -> None:
    BusinessDate.objects.get_or_create(pk=1, defaults={"date": date_by_clock()})


def added_holidays() -> frozenset[tuple[str, date]]:
    return frozenset(Holiday.objects.values_list("currency_id", "date"))


def set_holidays(days: Mapping[str, Iterable[date]], *, actor: str) -> None:
    """Replace the added holidays of each currency named."""
    wanted = {(code, day) for code in days for day in days[code]}
    with events.changing():
        if unknown := days.keys() - table.current_rates().keys():
            raise Refused(f"unknown currency {min(unknown)}", "holidays")
        if wanted == {(code, day) for code, day in added_holidays() if code in days}:
            return
        Holiday.objects.filter(currency__in=days).delete()
        Holiday.objects.bulk_create(Holiday(currency_id=code, date=day) for code, day in wanted)
        events.record(
            HOLIDAYS_CHANGED,
            f"Changed the holidays of {', '.join(sorted(days))}",
            actor=actor,
            data={code: sorted(map(str, days[code])) for code in days},
            for_runtime=True,
            changes_settings=True,
        )
