"""Geometry for the SVG charts, in percent of their box, so that they fit any width. Floats only draw."""

from collections.abc import Callable, Sequence
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import NamedTuple

from desk.figures.courses import Course
from desk.figures.utilisation import Line
from desk.templatetags.desk import compact

Steps = Sequence[tuple[datetime, Decimal | float]]
DailyUse = dict[date, tuple[float, float]]  # in percent, at the close and at the peak

_SHORTEST_SPAN = timedelta(seconds=1)
_COLUMNS = 400
# Closer labels would overlap.
_LEAST_GAP = 12


class Tick(NamedTuple):
    at: float
    label: str
    is_limit: bool = False


class StepChart(NamedTuple):
    line: str
    area: str
    mark: tuple[float, float]  # across and up: by default the latest value
    across: list[Tick]
    up: list[Tick]
    upper_line: str = ""


class Bar(NamedTuple):
    """A net from the middle, inside the reach of live orders."""

    line: Line
    start: float
    width: float
    reach_start: float
    reach_width: float


def step_chart(
    steps: Steps, until: datetime, marks: Sequence[float], label: Callable[[float], str]
) -> StepChart:
    """A value that holds until its next step. The first and last of `marks` bound the chart."""
    span = max(until - steps[0][0], _SHORTEST_SPAN)
    start, low, high = until - span, marks[0], marks[-1]

    def height(value: Decimal | float) -> float:
        return round(100 * (high - float(value)) / (high - low), 2)

    columns: dict[float, list[float]] = {}
    for at, value in steps:
        column = round(_COLUMNS * min((at - start) / span, 1)) * 100 / _COLUMNS
        columns.setdefault(column, []).append(height(value))
    # However many steps share a column, its highest and lowest are drawn.
    moves = "".join(
        f"H{x:g}" + "".join(f"V{y:g}" for y in (ys if len(ys) < 4 else (min(ys), max(ys), ys[-1])))
        for x, ys in columns.items()
    )
    left = next(iter(columns))
    line = f"M{left:g} {height(steps[0][1]):g}{moves}H100"
    pattern = "%d %b" if span > timedelta(days=3) else "%H:%M" if span > timedelta(minutes=10) else "%H:%M:%S"
    across = [Tick(at, f"{start + span * at / 100:{pattern}}") for at in (0, 50, 100)]
    up = [Tick(height(mark), label(mark)) for mark in marks]
    return StepChart(line, f"{line}V100H{left:g}Z", (100, height(steps[-1][1])), across, up)


def usage_chart(steps: Steps, until: datetime, peak: float | None = None) -> StepChart:
    peak = max(float(value) for _, value in steps) if peak is None else peak
    # Far above the limit, the marks below it would run into each other.
    marks = [0, 50, 100] if peak <= 100 else [0, 100, max(peak, 125)] if peak < 800 else [0, peak]
    chart = step_chart(steps, until, marks, lambda mark: f"{mark:,.0f}%")
    return chart._replace(up=[tick._replace(is_limit=tick.label == "100%") for tick in chart.up])


def closes_chart(days: DailyUse) -> StepChart:
    """The closes, under a line of the peaks. A date without that limit is at 0."""
    first, count = min(days), (max(days) - min(days)).days + 1
    every = [first + timedelta(days=ahead) for ahead in range(count)]
    until, top = (
        datetime.combine(first + timedelta(days=count), time()),
        max(peak for _, peak in days.values()),
    )
    closes, peaks = (
        usage_chart(
            [(datetime.combine(day, time()), days.get(day, (0, 0))[part]) for day in every], until, top
        )
        for part in (0, 1)
    )
    across = [Tick(at, f"{every[min(count * at // 100, count - 1)]:%d %b %Y}") for at in (0, 50, 100)]
    return closes._replace(upper_line=peaks.line, across=across)


def course_chart(course: Course) -> StepChart:
    """It marks the peak."""
    steps = [(datetime.combine(day, time()), value) for day, value in course.values]
    start, days = steps[0][0], (steps[-1][0] - steps[0][0]).days
    span = timedelta(days=max(4, days + days // 10 + 1))
    limit, peak = float(course.gauge.limit) if course.gauge else None, float(course.peak)
    top = max(peak, limit or 0) or 1
    chart = step_chart(steps, start + span, [0, top], compact)
    up = chart.up
    if limit is not None:
        line = Tick(round(100 - 100 * limit / top, 2), compact(limit), is_limit=True)
        up = [line, *(tick for tick in up if abs(tick.at - line.at) > _LEAST_GAP)]
    return chart._replace(
        mark=(round(100 * (course.peak_date - start.date()) / span, 2), round(100 - 100 * peak / top, 2)),
        across=[Tick(at, f"{start + span * at / 100:%d %b %Y}") for at in (0, 50, 100)],
        up=up,
    )


def rate_chart(steps: Steps, until: datetime) -> StepChart:
    low, high = (float(bound(value for _, value in steps)) for bound in (min, max))
    margin = min((high - low) / 10 or high / 1000, low)
    marks = [low - margin, (low + high) / 2, high + margin]
    return step_chart(steps, until, marks, lambda mark: f"{Decimal(f'{mark:.6g}'):,f}")


def long_short_bars(lines: Sequence[Line]) -> list[Bar]:
    scale = float(max((max(-line.least_usd, line.most_usd) for line in lines), default=0)) or 1

    def stretch(one: Decimal | int, other: Decimal) -> tuple[float, float]:
        start, end = sorted(50 + 50 * float(value) / scale for value in (one, other))
        return round(start, 2), round(end - start, 2)

    return [Bar(line, *stretch(0, line.usd), *stretch(line.least_usd, line.most_usd)) for line in lines]
