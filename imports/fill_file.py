"""What every kind of fill file is read into."""

from collections.abc import Iterator, Mapping
from datetime import date
from decimal import Decimal
from typing import NamedTuple, Protocol

from common.tables import Faults
from positions.rules.fills.fill_book import Bust, Report
from positions.rules.fills.fill_terms import NewFill

__all__ = ["Bust", "Cancel", "CheckedFill", "Dust", "FillFile", "Read", "Report", "RowIdentity"]


class CheckedFill(NewFill, kw_only=True):
    """A fill whose amounts its reader has checked. Checking them again is a third of what a row costs."""

    buy_amt: Decimal  # type: ignore[assignment]
    sell_amt: Decimal  # type: ignore[assignment]


class Cancel(CheckedFill):
    """It undoes a fill that it names only by these terms."""


class Dust(CheckedFill):
    """A trade so small that one leg rounds to 0. It is stored as internal, as every single leg is."""


class RowIdentity(NamedTuple):
    """What tells a row from others with its id, and finds a fill that an earlier reading of it booked."""

    moment: str | None = None
    former_id: str | None = None
    former_date: date | None = None


NO_IDENTITY = RowIdentity()

Read = tuple[int, Report, RowIdentity]  # the line comes first


class FillFile(Protocol):
    layout: str
    line_count: int
    headings: Mapping[str, str]  # a field -> what the file calls it
    roles: list[tuple[str, str]]  # each heading, and what it is read as
    notes: list[str]  # complete once the reports have been read
    # What rows with one id are: one of SHARED_IDS, "made" if we made the ids, "resent" in FIX, or unknown.
    shared_ids: str

    def reports(self, faults: Faults) -> Iterator[Read]:
        """A report that cannot be read goes to `faults` instead."""
