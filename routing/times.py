"""RFC 3339 times, as nanoseconds since 1970."""

import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from common.errors import Refused

SECOND_NS = 10**9

# fromisoformat alone also takes week dates, a missing zone and an offset of 99 minutes.
_TIME = re.compile(
    r"(\d{4}-\d\d-\d\dT(?:[01]\d|2[0-3]):\d\d):([0-5]\d|60)(?:\.(\d+))?([Zz]|[+-](?:[01]\d|2[0-3]):[0-5]\d)",
    re.ASCII,
)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def parse_time(text: str) -> int:
    """Digits beyond the nanosecond are dropped."""
    try:
        if not (match := _TIME.fullmatch(text)):
            raise ValueError
        minute, second, fraction, zone = match.groups()
        start = _minute_start(minute, zone)
        if second == "60":
            return _leap_second(start)
    except (ValueError, OverflowError):
        raise Refused(f"{text!r:.70} is not an RFC 3339 time such as 2017-11-01T09:42:23Z", "time") from None
    return (start + int(second)) * SECOND_NS + (int(fraction[:9].ljust(9, "0")) if fraction else 0)


@lru_cache(maxsize=1024)
def _minute_start(minute: str, zone: str) -> int:
    return int(datetime.fromisoformat(minute + zone.upper()).timestamp())


def _leap_second(minute_start: int) -> int:
    """It can only end a UTC month, and counts as that month's last nanosecond."""
    after = _EPOCH + timedelta(seconds=minute_start + 60)
    if (after.day, after.hour, after.minute) != (1, 0, 0):
        raise ValueError
    return (minute_start + 60) * SECOND_NS - 1
