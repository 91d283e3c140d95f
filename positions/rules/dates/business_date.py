"""The business date that a moment belongs to."""

from datetime import UTC, date, datetime, time, timedelta, tzinfo

EARLIEST_DATE = date(1970, 1, 1)
LATEST_DATE = date(2199, 12, 31)


def date_at(moment: datetime, roll_time: time, zone: tzinfo) -> date:
    day = moment.astimezone(zone).date()
    return day + timedelta(days=1) if moment >= end_of(day, roll_time, zone) else day


def end_of(day: date, roll_time: time, zone: tzinfo) -> datetime:
    """When the roll out of that business date is due."""
    return datetime.combine(day, roll_time, zone).astimezone(UTC)
