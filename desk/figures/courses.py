"""Each NOP measure of a pool over the coming dates."""

from datetime import date
from decimal import Decimal
from typing import NamedTuple

from desk.figures.gauges import Gauge
from desk.figures.ladder import Ladder
from desk.figures.utilisation import Utilisation
from positions.rules import measures
from positions.rules.limits import LIMITS


class Course(NamedTuple):
    label: str
    values: list[tuple[date, Decimal]]  # each holds until the next; the first is today's
    peak_date: date
    peak: Decimal
    gauge: Gauge | None  # of the peak, if the measure has a limit


def courses(standing: Utilisation, ladder: Ladder, today: date) -> list[Course]:
    """Those with a limit first. Only a tree with `all_dates` knows its live orders on coming dates."""
    if standing.all_dates:
        later = [(day, measures.aggregates(holdings, standing.weights)) for day, holdings in standing.ahead]
        dates = [(today, standing.measures), *later]
    else:
        dates = [(today, ladder.now), *((rung.day, rung.after) for rung in ladder.rungs if rung.day)]
    found = []
    for limit in (limit for limit in LIMITS if limit.is_nop):
        values, most = (
            [(day, row[limit.setting]) for day, row in dates],
            getattr(standing.limits, limit.setting),
        )
        day, peak = max(values, key=lambda one: one[1])
        gauge = None if most is None else Gauge(limit.code, "", peak, Decimal(most))
        found.append(Course(limit.label, values, day, peak, gauge))
    return sorted(found, key=lambda course: course.gauge is None) if dates[1:] else []
