"""The audit of some business dates: who changed what and why, and what the limits did."""

from django.utils import timezone

from common.documents import Cell, Document
from positions import calendar
from positions.models import HistoryStart
from positions.reports import audit_changes, audit_limits
from positions.reports.period import Period


def audit(period: Period) -> Document:
    sections = [
        audit_changes.settings(period),
        audit_changes.requests(period),
        audit_limits.breaches(period),
        audit_changes.adjustments(period),
        audit_changes.busts(period),
        audit_changes.ended_orders(period),
        # They are the broker's affair, as in the event log.
        *([] if period.scope else [audit_changes.forced_rates(period)]),
        audit_changes.access(period),
        audit_limits.use(period),
    ]
    facts: list[tuple[str, Cell]] = [
        ("Pools", f"{period.pool.name} and those below it" if period.pool else "All"),
        ("First business date", period.first),
        ("Last business date", period.last),
        ("From, UTC", period.opening.at if period.opening else "The first start"),
        ("To, UTC", period.end[1]),
        ("Made at, UTC", timezone.now()),
    ]
    whose = f" of {period.pool.name}" if period.pool else ""
    return Document(f"Audit{whose} from {period.first} to {period.last}", facts, _notes(period), sections)


def _notes(period: Period) -> list[str]:
    start, notes = HistoryStart.objects.get(), []
    if period.last >= (today := calendar.today()):
        notes.append(f"The business date {today} has not closed, so this is not its whole.")
    if not period.opening or period.opening.at < start.began_at:
        notes.append(
            f"Peaks and breaches are on record from {start.began_at:%Y-%m-%d %H:%M:%S} UTC, when this"
            " installation was first started or upgraded to keep them. Of earlier dates, rejections are"
            " counted only as far as their decisions are still kept."
        )
    if period.scope:
        notes.append("Reasons are given only where one of your own logins or keys wrote them.")
    return notes
