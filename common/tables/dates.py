"""Dates, with one order of day, month and year for the whole file."""

import re
from collections.abc import Callable, Iterable
from datetime import date
from functools import cached_property, lru_cache

from common.errors import Refused
from common.tables.cells import Cell
from common.tables.faults import Unsettled
from common.tables.options import DATE_ORDERS

# Not calendar.month_name, which follows the server's locale.
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    name[:length]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, 9)
}
_TIME = r"(?:(?:,? |T|-)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s?[AP]M)?(?: ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?))?)?"
_SELF_EVIDENT = [
    re.compile(form + _TIME, re.ASCII | re.IGNORECASE)
    for form in (
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)(?:\.0)?",
        r"(?P<y>\d{4})([-/.])(?P<m>\d\d?)\2(?P<d>\d\d?)",
        r"(?P<d>\d\d?)\.?[- /]?(?P<m>[a-z]{3,9})\.?[- /]?(?P<y>\d{4}|\d\d)",
        r"(?P<m>[a-z]{3,9})\.? (?P<d>\d\d?),? (?P<y>\d{4})",
    )
]
_NUMERIC = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)" + _TIME, re.ASCII | re.IGNORECASE)
_DAY_COUNT = re.compile(r"[3-6][0-9]{4}(?:[.,][0-9]{1,20})?")
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_REMEMBERED = 20_000


class Dates:
    def __init__(self, cells: Callable[[], Iterable[Cell]], *, stated: str = "") -> None:
        """`cells` gives every date of the file. It is called only once an order has to be known."""
        self._cells = cells
        self._stated = stated

    def read(self, text: str, field: str = "") -> date:
        for form in _SELF_EVIDENT:
            if (parts := form.fullmatch(_spaced(text))) and (day := _date(**parts.groupdict())):
                return day
        readings = _readings(text)
        if _DAY_COUNT.fullmatch(text):
            # Workbooks count from 1900 or from 1904, and a bare number does not say which.
            raise Refused(f"{text} looks like a spreadsheet's day count; format the column as a date", field)
        if not readings:
            raise Refused(f"{text!r:.70} is not a date such as 2017-01-24" if text else "is required", field)
        order, ground = self._order
        if order not in readings:
            raise Refused(f"{text!r} does not have the {_ORDER_NAMES[order]}, unlike {ground}", field)
        return readings[order]

    @cached_property
    def _order(self) -> tuple[str, str]:
        """The order, and what shows it. Any cell that then disagrees is a bad row."""
        if self._stated:
            return self._stated, "--date-order"
        orders = list(DATE_ORDERS)
        doubtful: dict[tuple[str, ...], Cell] = {}  # the first cell on which each two orders disagree
        for cell in self._cells():
            readings = _readings(cell.text)
            # Dates with points have the day first everywhere.
            if "dmy" in readings and re.match(r"\d+\.", cell.text):
                readings = {"dmy": readings["dmy"]}
            orders = [order for order in orders if order in readings] or orders
            if len(orders) == 1:
                return orders[0], f"{cell.text!r} in line {cell.line}"
            for one in readings:
                for other in readings:
                    if readings[one] != readings[other]:
                        doubtful.setdefault((one, other), cell)
        for pair, cell in doubtful.items():
            if set(pair) <= set(orders):
                days = " or ".join(str(_readings(cell.text)[order]) for order in pair)
                choices = " or ".join(f"--date-order {order}" for order in orders)
                raise Unsettled(
                    f"{cell.place}: {cell.text!r} could be {days}, and no other date in the file settles it; "
                    f"give {choices}"
                )
        return orders[0], "the other dates"


@lru_cache(_REMEMBERED)
def _readings(text: str) -> dict[str, date]:
    """What a date such as 03/04/2017 is in each order in which it is one."""
    parts = _NUMERIC.fullmatch(_spaced(text))
    if not parts:
        return {}
    days = {order: _date(**dict(zip(order, parts.group(1, 3, 4), strict=True))) for order in DATE_ORDERS}
    return {order: day for order, day in days.items() if day}


def _spaced(text: str) -> str:
    return " ".join(text.split())


def _date(y: str, m: str, d: str) -> date | None:
    if len(y) == 1 or len(d) > 2:
        return None
    year = int(y) if len(y) == 4 else int(y) + (2000 if int(y) < 70 else 1900)
    try:
        return date(year, int(m) if m.isdigit() else _MONTHS.get(m.lower(), 0), int(d))
    except ValueError:
        return None
