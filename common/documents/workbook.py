"""A report as xlsx: a summary, and a sheet for each section."""

import re
from collections.abc import Sequence
from copy import copy
from datetime import UTC, date, datetime
from decimal import Decimal
from itertools import chain, count, islice
from textwrap import wrap
from typing import IO, Any

from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter

from common.amounts import EXACT
from common.documents.content import Cell, Column, Document, Section, decimals_of, figure, shown, text
from common.tables.cells import WORKBOOK_DIGITS

ROWS_PER_SHEET = 1_000_000
_LONGEST_TEXT = 32_767
_LINE_HEIGHT, _MOST_LINES = 15, 27
# XML cannot hold these characters, and a reader would take the last pattern for one of them.
_TO_ESCAPE = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")

_TITLE, _BOLD, _QUIET = (
    Font(name="Calibri", size=14, bold=True),
    Font(name="Calibri", size=11, bold=True),
    Font(name="Calibri", size=11, color="5B6577"),
)
_SHADE = PatternFill("solid", fgColor="E2E5EB")
_LEFT = Alignment(horizontal="left", vertical="top", wrap_text=True, indent=1)
_RIGHT = Alignment(horizontal="right", vertical="top", wrap_text=True)


def write(document: Document, file: IO[bytes]) -> None:
    book = Workbook(write_only=True)
    book.properties.creator = "Reflector"
    columns = [text("", 34), figure("", 28), text("", 60)]
    summary = _Sheet(book, "Summary", columns)
    summary.add_line(document.title, _TITLE)
    for fact in document.facts:
        summary.add(fact)
    summary.add(())
    for note in document.notes:
        summary.add_line(note, _QUIET)
    for section in document.sections:
        _add_section(book, section)
    book.save(file)


def _add_section(book: Workbook, section: Section) -> None:
    rows = iter(section.rows)
    for number in count(1):
        first = list(islice(rows, 1))
        if number > 1 and not first:
            return
        sheet = _Sheet(book, section.title + f" {number}" * (number > 1), section.columns)
        sheet.add_headings(section.title, section.note)
        for row in chain(first, islice(rows, ROWS_PER_SHEET - 1)):
            sheet.add(row)
        sheet.finish_table()


class _Sheet:
    def __init__(self, book: Workbook, name: str, columns: Sequence[Column]) -> None:
        self._sheet, self._columns, self._rows = book.create_sheet(name), columns, 0
        self._last = get_column_letter(len(columns))
        self._styles: dict[tuple[str, bool], Any] = {}
        for place, column in enumerate(columns, 1):
            self._sheet.column_dimensions[get_column_letter(place)].width = column.width + 3
        self._sheet.sheet_properties.pageSetUpPr.fitToPage = True
        self._sheet.page_setup.orientation, self._sheet.page_setup.fitToHeight = "landscape", 0

    def add_line(self, words: str, font: Font) -> None:
        """Across all columns. No program fits the height of merged cells to their text."""
        cell = self._cell(words, is_figure=False)
        cell.font = font
        lines = 1 + int(len(words) * font.sz / 11) // sum(column.width + 3 for column in self._columns)
        self._sheet.row_dimensions[self._rows + 1].height = lines * font.sz * 1.4 + 4
        self._append([cell])
        self._sheet.merged_cells.add(f"A{self._rows}:{self._last}{self._rows}")

    def add_headings(self, title: str, note: str) -> None:
        self._sheet.freeze_panes, self._sheet.print_title_rows = "A4", "3:3"
        self.add_line(title, _TITLE)
        self.add_line(note, _QUIET)
        cells = [self._cell(column.heading, is_figure=False) for column in self._columns]
        for cell, column in zip(cells, self._columns, strict=True):
            cell.font, cell.fill = _BOLD, _SHADE
            # Clear of the filter's button.
            cell.alignment = Alignment(horizontal="right", indent=2) if column.is_figure else _LEFT
        self._append(cells)

    def add(self, row: Sequence[Cell]) -> None:
        pairs = list(zip(row, self._columns, strict=False))
        # Not every program fits a row to its wrapped text.
        lines = [
            len(wrap(one, column.width))
            for one, column in pairs
            if isinstance(one, str) and len(one) > column.width
        ]
        if lines:
            self._sheet.row_dimensions[self._rows + 1].height = _LINE_HEIGHT * min(max(lines), _MOST_LINES)
        self._append(
            [
                None if one in (None, "") else self._cell(one, is_figure=column.is_figure)
                for one, column in pairs
            ]
        )

    def finish_table(self) -> None:
        if self._rows > 3:
            self._sheet.auto_filter.ref = f"A3:{self._last}{self._rows}"
        else:
            self.add(["None."])

    def _append(self, cells: list[Any]) -> None:
        self._sheet.append(cells)
        self._rows += 1
        self._sheet.row_dimensions.pop(self._rows, None)  # It is written out.

    def _cell(self, given: Cell, *, is_figure: bool) -> Any:
        value, pattern = _stored(given)
        cell = WriteOnlyCell(self._sheet, value)
        if isinstance(value, str):
            cell.data_type = "s"  # Or text that starts with = would be a formula.
        if (pattern, is_figure) not in self._styles:
            cell.number_format, cell.alignment = pattern, _RIGHT if is_figure else _LEFT
            self._styles[pattern, is_figure] = cell._style
        # Setting each cell's style by name would take most of the time.
        cell._style = copy(self._styles[pattern, is_figure])
        return cell


def _stored(cell: Cell) -> tuple[object, str]:
    """With its number format. An amount that a spreadsheet would round is stored as text."""
    match cell:
        case datetime():
            return cell.astimezone(UTC).replace(tzinfo=None, microsecond=0), "yyyy-mm-dd hh:mm:ss"
        case date():
            return cell, "yyyy-mm-dd"
        case Decimal() if len(EXACT.normalize(cell).as_tuple().digits) <= WORKBOOK_DIGITS:
            return cell, "#,##0." + "0" * decimals_of(cell)
        case float():
            return round(cell / 100, 6), "0.00%"
        case int():
            return cell, "#,##0"
    return _TO_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", shown(cell))[:_LONGEST_TEXT], "@"
