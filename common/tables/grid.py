"""What a text file and a workbook have in common."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

Row = tuple[int, list[str]]  # the line or row number, and the cells


@dataclass(frozen=True)
class Grid:
    header: list[str]
    body: Callable[[], Iterator[Row]]  # the rows under the header, read afresh by each call
    line_count: int  # 0 if unknown
    separator: str  # empty in a workbook
    notes: list[str]
    above: list[Row] = field(default_factory=list)  # the titles, and last the header itself


class StoredNumber(str):
    """A workbook's number cell. It has a decimal point, whatever the text cells beside it have."""

    __slots__ = ()
