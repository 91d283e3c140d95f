"""The settlement date that a tenor such as 3M stands for."""

from collections.abc import Container, Iterable
from datetime import date, timedelta
from typing import Annotated

from dateutil.relativedelta import relativedelta
from msgspec import Meta

from positions.rules.dates.settlement_days import settles_on

# Working days from the trade date; spot next; or days, weeks, months or years from spot.
Tenor = Annotated[str, Meta(pattern=r"^(T\+[0-5]|SN|[1-9][0-9]{0,2}[DWM]|[1-9][0-9]?Y)$(?!\n)")]


def tenor_date(
    tenor: str, pair: Iterable[str], traded: date, spot: date, extra: Container[tuple[str, date]]
) -> date:
    """`extra` are the holidays that operators have added."""
    codes = {*pair, "USD"}

    def working(day: date, step: int = 1) -> date:
        while not all(settles_on(code, day) and (code, day) not in extra for code in codes):
            day += timedelta(step)
        return day

    if tenor.startswith("T+"):
        for _ in range(int(tenor[2:])):
            traded = working(traded + timedelta(1))
        return traded
    count, unit = (1, "D") if tenor == "SN" else (int(tenor[:-1]), tenor[-1])
    if unit in "DW":
        return working(spot + timedelta(count * (7 if unit == "W" else 1)))
    day = spot + relativedelta(months=count * (12 if unit == "Y" else 1))
    last_of_month = working(day + relativedelta(day=31), -1)
    # From a month's last working day it goes to the last, and it never spills into the next month.
    is_month_end = working(spot + timedelta(1)).month != spot.month
    return last_of_month if is_month_end else min(working(day), last_of_month)
