"""Geometry for the SVG charts, in percent of their box, so that they fit any width. Floats only draw."""

from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from desk.figures.utilisation import Line

Steps = Sequence[tuple[datetime, Decimal | int]]

_SHORTEST_SPAN = timedelta(seconds=1)
_COLUMNS = 400


class Tick(NamedTuple):
    at: float
    label: str


class StepChart(NamedTuple):
    line: str
    area: str
    last: float
    across: list[Tick]
    up: list[Tick]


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
    return StepChart(line, f"{line}V100H{left:g}Z", height(steps[-1][1]), across, up)


def usage_chart(steps: Steps, until: datetime) -> StepChart:
    peak = float(max(value for _, value in steps))
    # Far above the limit, the marks below it would run into each other.
    marks = [0, 50, 100] if peak <= 100 else [0, 100, max(peak, 125)] if peak < 800 else [0, peak]
    return step_chart(steps, until, marks, lambda mark: f"{mark:,.0f}%")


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
