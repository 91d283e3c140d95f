"""The trade date of a table's row, from a date, a time, or both."""

import re
from datetime import date, datetime, time, tzinfo

from common.errors import Refused
from common.tables import Table
from common.tables.options import column_option
from imports import times
from imports.fill_file import NO_IDENTITY, RowIdentity
from imports.tables.amounts import BLANKS
from imports.tables.columns import heading_key
from imports.times import Times

_LONG_WEEKEND_DAYS = 4
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")
_OF_THE_FILL = re.compile("exec|fill|trade|transact")
_OF_THE_ORDER = re.compile("order|creat|placed|submit|entry|entered")


def is_time_of_fill(heading: str) -> bool:
    return bool(_OF_THE_FILL.match(heading_key(heading)))


class TradeDates:
    def __init__(self, table: Table, zone: tzinfo | None, mapped: set[str]) -> None:
        self._headings = has = table.headings
        self._mapped = mapped
        if "transact_time" not in has:
            table.require(["trade_date"])
        self.times = Times(
            table.dates(
                [
                    "trade_date",
                    "settle_date",
                    "transact_time",
                    "other_time",
                    "fixing_date",
                    "far_settle_date",
                    "far_fixing_date",
                ]
            )
        )
        zones = (times.zone_in_heading(has.get(name, "")) for name in ("transact_time", "trade_date"))
        named = next(filter(None, zones), None)
        self._zone = named or zone
        # A trade date is a business date already. A mere `Date` may be that of the clock.
        is_vague = heading_key(has.get("trade_date", "")) == "date" and "trade_date" not in mapped
        self._is_clock_date = is_vague or bool(times.zone_in_heading(has.get("trade_date", "")))
        self._is_date_final = "trade_date" in mapped or not self._is_clock_date
        self.is_plain = not (self._is_clock_date or "transact_time" in has)

    def read(self, cells: dict[str, str]) -> tuple[date, RowIdentity]:
        """Of two times on different business dates, the fill's."""
        traded, origin = self._read_first(cells)
        first = "trade_date" if cells.get("trade_date", "") not in BLANKS else "transact_time"
        if first == "trade_date" and self._is_date_final:
            return traded, origin
        for name in ("transact_time", "other_time"):
            if name != first and times.has_date_and_time(cells.get(name, "")):
                zone = times.zone_in_heading(self._headings[name]) or self._zone_of(cells)
                other = self._of_time(cells[name], zone)[0]
                # A bare date may be the business date of a time on the evening before.
                slack = 0 if origin.moment and times.has_date_and_time(cells[first]) else _LONG_WEEKEND_DAYS
                if abs((other - traded).days) > slack and self._is_of_fill(name, first, other > traded):
                    # Its id is still made of the first, by which an earlier import has booked it.
                    return other, origin._replace(former_date=origin.former_date or traded)
        return traded, origin

    def _is_of_fill(self, name: str, first: str, is_later: bool) -> bool:
        ours, theirs = self._headings[name], self._headings[first]
        if name in self._mapped or is_time_of_fill(ours):
            return True
        if _OF_THE_ORDER.match(heading_key(ours)):
            return False
        if "filled" in self._headings:  # A row is an order, which is filled after it is placed.
            return is_later
        keep = column_option("trade_date" if first == "trade_date" else "transact_time", theirs)
        raise Refused(
            f"is on another business date than {theirs!r:.70}; give {column_option('transact_time', ours)} "
            f"if this is the time of the fill, or {keep} if that is",
            name,
        )

    def _zone_of(self, cells: dict[str, str]) -> tzinfo | None:
        return times.parse_zone(cells["zone"], "zone") if cells.get("zone") else self._zone

    def _read_first(self, cells: dict[str, str]) -> tuple[date, RowIdentity]:
        day, clock = (cells.get(name, "") for name in ("trade_date", "transact_time"))
        clock = "" if clock in BLANKS else clock
        zone = self._zone_of(cells)
        if day in BLANKS:
            if clock:
                return self._of_time(clock, zone)
            if "transact_time" in cells:
                raise Refused("is required, unless the row has a trade date", "transact_time")
            raise Refused("is required", "trade_date")
        if self._is_clock_date:
            joined = f"{day} {clock}" if zone and _TIME_OF_DAY.match(clock) and ":" not in day else day
            moment = self.times.read(joined, "trade_date")
            # A workbook's date is that day's midnight.
            if moment and (moment.time() != time() or joined != day):
                return self._of_clock_date(moment, zone)
        moment_text = clock or (day if ":" in day and not day.endswith("00:00:00") else "")
        return self.times.date(day, "trade_date"), RowIdentity(moment_text) if moment_text else NO_IDENTITY

    def _of_time(self, text: str, zone: tzinfo | None) -> tuple[date, RowIdentity]:
        written = self.times.read(text, "transact_time")
        if written is None:
            return self.times.date(text, "transact_time"), NO_IDENTITY
        as_utc = times.business_date(written, "transact_time")
        if written.tzinfo or not zone:
            return as_utc, RowIdentity(times.moment_text(written))
        return _dated(written.replace(tzinfo=zone), "transact_time", as_utc)

    def _of_clock_date(self, written: datetime, zone: tzinfo | None) -> tuple[date, RowIdentity]:
        moment = written if written.tzinfo else written.replace(tzinfo=zone)
        traded, origin = _dated(moment, "trade_date", written.date())
        if traded != written.date() and not moment.tzinfo:
            raise Refused(
                f"{written} is of the business date {traded} if it is UTC; give --zone, or "
                f"{column_option('trade_date', self._headings['trade_date'])} "
                "to take the dates as they are written",
                "trade_date",
            )
        return traded, origin


def _dated(moment: datetime, field: str, without_zone: date) -> tuple[date, RowIdentity]:
    traded = times.business_date(moment, field)
    return traded, RowIdentity(
        times.moment_text(moment), None, None if traded == without_zone else without_zone
    )
