"""What a report holds, in whichever form it is written."""

from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import NamedTuple

from common.amounts import with_commas

# A Decimal is an amount or a rate, an int a count, and a float a percentage.
Cell = str | Decimal | int | float | date | datetime | None


class Column(NamedTuple):
    heading: str
    width: int  # in characters
    is_figure: bool


def text(heading: str, width: int = 20) -> Column:
    return Column(heading, width, False)


def figure(heading: str, width: int = 19) -> Column:
    return Column(heading, width, True)


class Section(NamedTuple):
    title: str  # also a sheet's name
    note: str
    columns: Sequence[Column]
    rows: Iterable[Sequence[Cell]]


class Document(NamedTuple):
    title: str
    facts: Sequence[tuple[str, Cell]]
    notes: Sequence[str]
    sections: Sequence[Section]


def decimals_of(amount: Decimal) -> int:
    return max(2, len(with_commas(amount).partition(".")[2]))


def shown(cell: Cell) -> str:
    match cell:
        case None:
            return ""
        case datetime():
            return f"{cell.astimezone(UTC):%Y-%m-%d %H:%M:%S}"
        case Decimal():
            return f"{cell or Decimal(0):,.{decimals_of(cell)}f}"
        case float():
            return f"{cell:,.2f}%"
        case int():
            return f"{cell:,}"
    return str(cell)
