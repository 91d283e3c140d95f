"""The end of the business day. The fill table says what leaves; the runtime then follows the log."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta

from django.utils import timezone

from common import events
from common.errors import Refused
from positions import calendar
from positions.fills.totals import Total, to_rows, totals
from positions.models import BusinessDate, Fill

ROLLED = "roll"

# A mistyped year must not run for hours, nor expire everything.
MAX_FORCED_DAYS = 366


@dataclass(frozen=True)
class Roll:
    to: date
    leaving: list[Total]


def roll(to: date | None = None, *, force: bool = False, actor: str) -> Iterator[Roll]:
    """Roll one day at a time up to `to`, by default the clock's date. A date is rolled into only once."""
    target = _target(to, force)
    while True:
        with events.changing():
            # Read under the lock: another worker may just have done this day.
            today = calendar.today()
            if today >= target:
                return
            done = _plan(today + timedelta(days=1))
            BusinessDate.objects.update(date=done.to, rolled_at=timezone.now())
            early = done.to > calendar.date_by_clock()
            events.record(
                ROLLED,
                f"Rolled from {today} to {done.to}" + (", forced ahead of the clock" if early else ""),
                actor=actor,
                data={
                    "from": str(today),
                    "to": str(done.to),
                    "forced": early,
                    "updates": to_rows(done.leaving),
                },
                for_runtime=True,
            )
        yield done


def preview(to: date | None = None) -> list[Roll]:
    """What would leave; if no roll is due, at the next one."""
    today = calendar.today()
    target = _target(to, force=True) if to else max(calendar.date_by_clock(), today + timedelta(days=1))
    return [_plan(today + timedelta(days=ahead + 1)) for ahead in range((target - today).days)]


def _plan(to: date) -> Roll:
    return Roll(to, totals(Fill.objects.filter(validity=True, expires_on=to), to))


def _target(to: date | None, force: bool) -> date:
    due = calendar.date_by_clock()
    if to and to > due and not force:
        raise Refused(f"the clock has only reached the business date {due}; --force rolls ahead of it")
    if to and (to - due).days > MAX_FORCED_DAYS:
        raise Refused(f"{to} is more than {MAX_FORCED_DAYS} days ahead of the clock")
    return to or due
