"""Times and their zones, and the trade date of a fill that gives only its time."""

import re
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

from common.errors import Refused
from common.tables.dates import Dates
from positions import calendar
from positions.rules.fills.fill_terms import check_date

_WITH_TIME = re.compile(
    r"(?P<day>.{6,}?)(?:[,;]?\s+|[T;-])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r"\s*(?P<half>[AP]M)?\s*(?P<zone>[A-Z+-][\w/+:-]*)?",
    re.ASCII | re.IGNORECASE,
)
_EPOCH = re.compile(r"1[0-9]{9}(?:[0-9]{3}|\.[0-9]+)?")
# Binance writes five hours behind as UTC--5.
_HOURS = r"(?P<sign>\+|--?)(?P<hours>1[0-4]|0?[0-9])(?::?(?P<minutes>[0-5][0-9]))?"
_OFFSET = re.compile(rf"(?=.)(?:UTC|GMT|Z)? ?(?:{_HOURS})?", re.IGNORECASE)
_IN_TITLE = re.compile(rf"(?:UTC|GMT) ?{_HOURS}(?![0-9])", re.IGNORECASE)
# Only those that mean one zone. People write EST all the year.
_ABBREVIATIONS = {
    **dict.fromkeys(("ET", "EST", "EDT"), "America/New_York"),
    **dict.fromkeys(("PT", "PST", "PDT"), "America/Los_Angeles"),
    **dict.fromkeys(("CET", "CEST"), "Europe/Berlin"),
    **{"BST": "Europe/London", "JST": "Asia/Tokyo", "HKT": "Asia/Hong_Kong", "SGT": "Asia/Singapore"},
}
_IN_HEADING = re.compile(
    r"^(.{0,40}?(?:date|time|stamp|at))[\s_(\[]+"
    rf"((?:UTC|GMT) ?(?:[+-]-?[0-9:]+)?|[A-Z]{{4,}}/[A-Z_]+|{'|'.join(_ABBREVIATIONS)})[)\]]?$",
    re.IGNORECASE,
)


@lru_cache(1000)
def parse_zone(text: str, field: str = "") -> tzinfo:
    """Europe/London, UTC, UTC+8 or -05:00."""
    if offset := _OFFSET.fullmatch(text.strip()):
        span = timedelta(hours=int(offset["hours"] or 0), minutes=int(offset["minutes"] or 0))
        return timezone(-span if offset["sign"] and offset["sign"] != "+" else span)
    try:
        return ZoneInfo(_ABBREVIATIONS.get(text.upper(), text))
    except (ValueError, KeyError, OSError):
        raise Refused(f"{text!r:.70} is not a time zone such as Europe/London or UTC+8", field) from None


def has_date_and_time(text: str) -> bool:
    return len(text) < 80 and bool(_WITH_TIME.fullmatch(text) or _EPOCH.fullmatch(text))


def without_zone(heading: str) -> str:
    return _IN_HEADING.sub(r"\1", heading)


def zone_in_heading(heading: str) -> tzinfo | None:
    """Of Time(UTC+08:00) or Date (Europe/London)."""
    found = _IN_HEADING.fullmatch(heading)
    return parse_zone(found[2]) if found else None


def zone_in_title(text: str) -> tzinfo | None:
    found = _IN_TITLE.search(text)
    return parse_zone(found[0]) if found else None


def business_date(moment: datetime, field: str) -> date:
    """A time without a zone is UTC."""
    check_date(moment.date(), field)
    return calendar.date_by_clock(moment if moment.tzinfo else moment.replace(tzinfo=UTC))


def moment_text(moment: datetime) -> str:
    """The same for one second in any zone and spelling."""
    return (moment.astimezone(UTC) if moment.tzinfo else moment).isoformat()[:19]


def of_moment_text(text: str | None) -> datetime | None:
    """The moment that `moment_text` stands for. None for other text, such as a mere time of day."""
    try:
        moment = datetime.fromisoformat(text or "")
    except ValueError:
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


class Times:
    """Cells with a date and a time of day, in any form that the table's dates may have."""

    def __init__(self, dates: Dates) -> None:
        self.date = lru_cache(10_000)(dates.read)

    def read(self, text: str, field: str) -> datetime | None:
        """None if the cell has no time of day. It has a zone only if the cell names one."""
        if _EPOCH.fullmatch(text):
            return datetime.fromtimestamp(int(text[:10]), UTC)
        parts = _WITH_TIME.fullmatch(text) if len(text) < 80 else None
        if not parts:
            return None
        day, hour = self.date(parts["day"], field), int(parts["hour"])
        check_date(day, field)
        if parts["half"]:
            hour = hour % 12 + (12 if parts["half"].upper() == "PM" else 0)
        zone = parse_zone(parts["zone"], field) if parts["zone"] else None
        try:
            return datetime.combine(day, time(hour, int(parts["minute"]), int(parts["second"] or 0)), zone)
        except ValueError:
            raise Refused(f"{text!r:.70} is not a time such as 2017-01-24T14:00:00Z", field) from None
