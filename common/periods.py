"""Times and periods as users state them."""

import re
from datetime import UTC, date, datetime, time
from typing import Any

from common.errors import Refused

_YEARS = range(1970, 2200)
# In a query string, a plus that was not escaped arrives as a space.
_LOST_PLUS = re.compile(r"(?<=:\d\d)(\.\d+)? (?=\d\d:?\d\d$)")
_EXAMPLE = "a time with its zone, such as 2030-01-02T15:00:00Z"


def parse_time(text: str, field: str = "", *, expected: str = _EXAMPLE) -> datetime:
    try:
        moment = datetime.fromisoformat(_LOST_PLUS.sub(r"\1+", text))
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo is None or moment.year not in _YEARS:
        raise Refused(f"must be {expected}", field)
    return moment.astimezone(UTC)


def between(column: str, start: str | None, end: str | None) -> dict[str, Any]:
    """The conditions for a list's `from` and `to`. Both are included, and a date is a whole day in UTC."""
    first, last = start and _bound(start, "from", time.min), end and _bound(end, "to", time.max)
    if first and last and last < first:
        raise Refused("is before from", "to")
    return {name: bound for name, bound in ((f"{column}__gte", first), (f"{column}__lte", last)) if bound}


def _bound(text: str, field: str, time_of_day: time) -> datetime:
    try:
        return datetime.combine(date.fromisoformat(text), time_of_day, UTC)
    except ValueError:
        return parse_time(text, field, expected=f"a date, or {_EXAMPLE}")


def shown(moment: datetime) -> str:
    """In the form that `parse_time` reads."""
    return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")
