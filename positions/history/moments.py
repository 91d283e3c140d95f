"""A past moment: how far the log had got, and the business date and rates that held."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from functools import cached_property

import msgspec
from django.utils import timezone

from common import periods
from common.amounts import plain
from common.errors import Refused
from common.postgres import statements
from positions import calendar
from positions.models import DayEnd
from positions.rules.temporary_limits import Moment
from rates import built_in
from rates.models import Currency

Rates = Mapping[str, Decimal]

# The caller's clock may be a little ahead.
_LEEWAY = timedelta(seconds=5)

# An event is timed just before it is numbered, so the latest in time need not have the highest number.
# Snapshots are pruned from the oldest on, so the first that is left marks the earliest moment with rates.
_READ = statements.Prepared(
    "read_moment",
    "timestamptz",
    """SELECT json_build_object(
        'earliest', greatest(
            (SELECT pools_from FROM positions_historystart), (SELECT min(taken_at) FROM rates_ratesnapshot)),
        'seq', log.seq,
        'day', coalesce(
            roll.date + 1, (SELECT min(date) FROM positions_dayend),
            (SELECT date FROM positions_businessdate)),
        'at_roll', CASE WHEN roll.date IS NULL THEN '{}' ELSE roll.rates END,
        'rates', snapshot.rates, 'rates_version', snapshot.version,
        'first_rates', (SELECT json_object_agg(code, first_rate::text) FROM rates_currency
                        WHERE first_rate IS NOT NULL AND NOT coalesce(roll.rates ? code, false)))::text
    FROM (SELECT coalesce(max(seq), 0) AS seq FROM (
            SELECT seq FROM common_event WHERE at <= $1 ORDER BY at DESC, seq DESC LIMIT 200) AS latest
    ) AS log
        LEFT JOIN LATERAL (
            SELECT * FROM positions_dayend WHERE seq <= log.seq ORDER BY seq DESC LIMIT 1) AS roll ON true
        LEFT JOIN (
            SELECT * FROM rates_ratesnapshot WHERE taken_at <= $1 ORDER BY taken_at DESC LIMIT 1
        ) AS snapshot ON true""",
)


class _Found(msgspec.Struct):
    earliest: datetime
    seq: int
    day: date
    at_roll: dict[str, Decimal] | None
    rates: dict[str, Decimal] | None
    rates_version: int | None
    first_rates: dict[str, Decimal] | None


@dataclass(frozen=True)
class PastMoment:
    at: datetime
    seq: int  # the events up to this one had happened
    day: date
    rates: Rates
    rates_version: int
    opening_rates: Rates | None  # None if they are no longer kept
    for_limits: Moment  # which decides the temporary limits that held

    @cached_property
    def stated_rates(self) -> dict[str, str]:
        return {code: plain(rate) for code, rate in sorted(self.rates.items())}


def earliest() -> datetime:
    return _read(timezone.now()).earliest


def at(moment: datetime) -> PastMoment:
    if moment > timezone.now() + _LEEWAY:
        raise Refused("is in the future", "at")
    found = _read(moment)
    if moment < found.earliest or found.rates is None or found.rates_version is None:
        raise Refused(f"is before what is kept; the earliest time is {periods.shown(found.earliest)}", "at")
    opening = _opening(found.at_roll, found.rates, found.first_rates or {})
    return PastMoment(
        moment, found.seq, found.day, found.rates, found.rates_version, opening, Moment(moment, found.day)
    )


def of_close(end: DayEnd) -> PastMoment:
    """Just before the roll."""
    assert end.rates is not None
    assert end.rates_version is not None
    before = DayEnd.objects.filter(date__lt=end.date).order_by("date").last()
    rates = _parsed(end.rates)
    at_roll = {} if before is None else before.rates and _parsed(before.rates)
    first_rates = {code: rate for code, rate in Currency.objects.values_list("code", "first_rate") if rate}
    opening = _opening(at_roll, rates, first_rates)
    return PastMoment(end.at, end.seq, end.date, rates, end.rates_version, opening, limits_of_close(end))


def limits_of_close(end: DayEnd) -> Moment:
    """A roll always comes a little late, and a limit that was set until the roll held for that day."""
    return Moment(min(end.at, calendar.end_of(end.date) - timedelta(microseconds=1)), end.date)


def _read(moment: datetime) -> _Found:
    (found,) = statements.run(statements.Call(_READ, [moment]))
    return msgspec.json.decode(found, type=_Found)


def _opening(at_roll: Rates | None, rates: Rates, first_rates: Rates) -> Rates | None:
    """A currency that had seen no roll opened at its first rate, if it had been given one by then."""
    if at_roll is None:
        return None
    given = {
        code: first for code, first in first_rates.items() if rates.get(code) != built_in.RATES.get(code)
    }
    return {**rates, **given, **at_roll}


def _parsed(rates: Mapping[str, str]) -> Rates:
    return {code: Decimal(rate) for code, rate in rates.items()}
