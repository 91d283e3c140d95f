"""What every kind of fill file is read into."""

from collections.abc import Iterator, Mapping
from datetime import date
from typing import NamedTuple, Protocol

from common.tables import Faults
from positions.rules.fills import NewFill


class Bust(NamedTuple):
    user: str | None
    credential_id: int | None
    venue_name: str | None
    exec_id: str  # of the fill that is busted
    trade_date: date


Report = NewFill | Bust


class FillFile(Protocol):
    line_count: int
    headings: Mapping[str, str]  # a field -> what the file calls it
    notes: list[str]  # complete once the reports have been read

    def reports(self, faults: Faults) -> Iterator[tuple[int, Report]]:
        """Each report with its line. One that cannot be read goes to `faults` instead."""
