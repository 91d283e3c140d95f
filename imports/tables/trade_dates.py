"""The trade date of a table's row, from a date, a time, or both."""

import re
from datetime import date, datetime, time, tzinfo

from common.errors import Refused
from common.tables import Table
from imports import times
from imports.fill_file import NO_IDENTITY, RowIdentity
from imports.tables.amounts import BLANKS
from imports.tables.columns import heading_key
from imports.times import Times

_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")


class TradeDates:
    def __init__(self, table: Table, zone: tzinfo | None, mapped: set[str]) -> None:
        self._headings = has = table.headings
        if "transact_time" not in has:
            table.require(["trade_date"])
        self.times = Times(
            table.dates(
                [
                    "trade_date",
                    "settle_date",
                    "transact_time",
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
        self.is_plain = not (self._is_clock_date or "transact_time" in has)

    def read(self, cells: dict[str, str]) -> tuple[date, RowIdentity]:
        day, clock = (cells.get(name, "") for name in ("trade_date", "transact_time"))
        clock = "" if clock in BLANKS else clock
        zone = times.parse_zone(cells["zone"], "zone") if cells.get("zone") else self._zone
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
                f"--column trade_date={self._headings['trade_date']} to take the dates as they are written",
                "trade_date",
            )
        return traded, origin


def _dated(moment: datetime, field: str, without_zone: date) -> tuple[date, RowIdentity]:
    traded = times.business_date(moment, field)
    return traded, RowIdentity(
        times.moment_text(moment), None, None if traded == without_zone else without_zone
    )
