"""Dates and times as FIX writes them, and the trade date of a report that gives only its time."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime

from common.errors import Refused
from positions import calendar
from positions.rules.fills.fill_terms import check_date

_MOMENT = re.compile(
    r"(\d{8}|\d{4}-\d\d-\d\d)[-T ](\d\d:\d\d(?::\d\d)?(?:\.\d+)?) ?(Z|[+-][\d:]{2,5})?", re.ASCII
)


def date_of(text: str, field: str) -> date:
    if re.fullmatch("[0-9]{8}", text):
        with suppress(ValueError):
            return date.fromisoformat(text)
    raise Refused(f"{text!r:.70} is not a date such as 20170124", field)


def moment_of(text: str, field: str = "") -> datetime:
    """A FIX or ISO time. One without a zone is UTC, as FIX has it."""
    parts = _MOMENT.fullmatch(text)
    try:
        moment = datetime.fromisoformat(f"{parts[1]}T{parts[2]}{parts[3] or 'Z'}" if parts else "")
    except ValueError:
        raise Refused(f"{text!r:.70} is not a time such as 2017-01-24T14:00:00Z", field) from None
    check_date(moment.date(), field)
    return moment.astimezone(UTC)


def trade_date_at(text: str, field: str = "") -> date:
    return calendar.date_by_clock(moment_of(text, field))
