"""The peaks and breaches of limits, as far as they are seen: in alerts, in samples and at the close.

Sightings come out of order, since alerts reach Postgres a moment late. Whoever notes a breach holds
Lock.COPY_ORDERS.
"""

from collections.abc import Iterable, Sequence
from datetime import date, datetime
from decimal import Decimal
from typing import NamedTuple

import msgspec
from django.db import connection
from django.db.models import Q, QuerySet

from positions import calendar
from positions.models import Breach, Pool
from positions.rules.limits import BY_CODE, percent_used, share
from positions.runtime.formats.messages import AlertLine


class Ceiling(NamedTuple):
    """One figure of one pool's limits."""

    pool_id: int
    code: str
    subject: str


Sighting = tuple[Ceiling, float, datetime]  # with the percent that is used

# Most sightings are no peak, and a conflict would lock and so rewrite their rows.
_RAISE_PEAKS = """
    INSERT INTO positions_limitpeak AS old (date, pool_id, code, subject, percent, at)
    SELECT %(day)s, new.* FROM json_to_recordset(%(rows)s::json)
        AS new (pool_id bigint, code text, subject text, percent float, at timestamptz)
    WHERE NOT EXISTS (
        SELECT FROM positions_limitpeak p WHERE p.date = %(day)s AND p.percent >= new.percent
            AND (p.pool_id, p.code, p.subject) = (new.pool_id, new.code, new.subject))
    ON CONFLICT (date, pool_id, code, subject) DO UPDATE SET percent = excluded.percent, at = excluded.at
        WHERE excluded.percent > old.percent
"""


def note_peaks(day: date, sightings: Iterable[Sighting]) -> None:
    """Not while the roll is overdue: the day's temporary limits have ended, and its fills have not left."""
    highest: dict[Ceiling, tuple[float, datetime]] = {}
    end = calendar.end_of(day)
    for ceiling, percent, at in sightings:
        if at < end and percent > highest.get(ceiling, (0,))[0]:
            highest[ceiling] = percent, at
    if rows := [one._asdict() | {"percent": percent, "at": at} for one, (percent, at) in highest.items()]:
        with connection.cursor() as cursor:
            cursor.execute(_RAISE_PEAKS, {"day": day, "rows": msgspec.json.encode(rows).decode()})


def note_over(
    ceiling: Ceiling, value: Decimal, limit: Decimal, at: datetime, *, may_begin: bool = True
) -> None:
    ending_later = _of(ceiling).filter(Q(ended_at=None) | Q(ended_at__gt=at))
    breach = (
        (ending_later if may_begin else ending_later.filter(began_at__lte=at)).order_by("began_at").first()
    )
    if breach is None:
        if may_begin:
            Breach.objects.create(**ceiling._asdict(), began_at=at, peak_at=at, value=value, limit=limit)
        return
    is_peak = (share(value, limit), value) > (share(breach.value, breach.limit), breach.value)
    if is_peak:
        breach.peak_at, breach.value, breach.limit = at, value, limit
    if is_peak or at < breach.began_at:
        breach.began_at = min(at, breach.began_at)
        breach.save()


def note_within(ceiling: Ceiling, at: datetime) -> None:
    _of(ceiling).filter(Q(ended_at=None) | Q(ended_at__gt=at), began_at__lte=at).update(ended_at=at)


def note_alerts(day: date, alerts: Sequence[tuple[AlertLine, datetime]]) -> None:
    """In the order in which the runtime raised them."""
    of_limits = [(one, at) for one, at in alerts if one.code in BY_CODE and (one.is_fall or one.value)]
    if not of_limits:
        return
    named = Pool.objects.filter(name__in={one.pool for one, _ in of_limits})
    pools = {
        name: (number, levels) for name, number, levels in named.values_list("name", "pk", "alert_levels")
    }
    sightings = []
    for alert, at in (one for one in of_limits if one[0].pool in pools):
        number, levels = pools[alert.pool]
        ceiling = Ceiling(number, alert.code, alert.subject)
        if not alert.is_fall:
            value, limit = Decimal(alert.value), Decimal(alert.limit)
            sightings.append((ceiling, percent_used(value, limit), at))
            if value > limit:
                note_over(ceiling, value, limit, at)
        # A fall says only that the use is below the next level.
        elif any((alert.level or 0) < level <= 100 for level in levels):
            note_within(ceiling, at)
    note_peaks(day, sightings)


def _of(ceiling: Ceiling) -> QuerySet[Breach]:
    return Breach.objects.filter(**ceiling._asdict())
