"""A table with named columns, read row by row in bounded memory."""

import re
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property

from common.errors import Refused
from common.tables.cells import Cell
from common.tables.dates import Dates
from common.tables.delimited import text_grid
from common.tables.faults import Faults, Unsettled
from common.tables.grid import Grid
from common.tables.header import Column, Headings
from common.tables.numbers import Numbers
from common.tables.options import ReadOptions
from common.tables.source import Source
from common.tables.text import Text
from common.tables.workbook import is_workbook, workbook_grid

_FOOTER = re.compile(r"\(([0-9]{1,12}) (?:rows?|Zeilen?|lignes?|filas?)\)")
_REMARK = re.compile(r"#.*|Time: [0-9.,]+ ms.*", re.DOTALL)
_SPLIT_THOUSANDS = re.compile(r"(?:^|,)[1-9][0-9]{0,2},[0-9]{3}[.,]")
_TOTALS = {"total", "totals", "total:", "grand total", "sum"}
_LETTER = re.compile(r"[^\W\d]")


def read_table(
    source: Source | Text, columns: Sequence[Column], options: ReadOptions | None = None
) -> "Table":
    """Find the header. The rows are read later, and as often as they are asked for."""
    options = options or ReadOptions()
    headings = Headings(columns, options.columns)
    grid = find_grid(source, headings, options)
    table = Table(grid, headings.places(grid.header), options)
    table.require([column.name for column in columns if column.required])
    return table


def find_grid(source: Source | Text, headings: Headings, options: ReadOptions) -> Grid:
    if isinstance(source, Text):
        return text_grid(source, headings)
    if is_workbook(source):
        return workbook_grid(source, headings, options.sheet)
    return text_grid(Text(source, options.encoding), headings)


class Table:
    def __init__(self, grid: Grid, places: dict[str, int], options: ReadOptions) -> None:
        self._grid = grid
        self._places = places
        self._options = options
        self._width = max(place for place, heading in enumerate(grid.header, 1) if heading)
        self.line_count = grid.line_count
        self.notes = list(grid.notes)
        # Each column that the file has, with its heading there.
        self.headings = {name: grid.header[place] for name, place in places.items()}
        self.other_headings = [
            heading for place, heading in enumerate(grid.header) if heading and place not in places.values()
        ]

    def require(self, names: Collection[str]) -> None:
        if missing := [name for name in names if name not in self.headings]:
            found = ", ".join(filter(None, self._grid.header))
            raise Refused(
                f"the header has no column {', '.join(missing)} (it has {found:.300}); "
                f"name another heading with --column {missing[0]}=HEADING"
            )

    def rows(self, faults: Faults) -> Iterator[tuple[int, dict[str, str]]]:
        """Each row's line and its trimmed cells by column. A column that the file lacks has no key."""
        places = self._places.items()
        first_name, first_heading = next(iter(self.headings.items()))
        width, in_text = self._width, bool(self._grid.separator)
        count = 0
        for line, cells in self._grid.body():
            if in_text:
                cells = list(map(str.strip, cells))
            # Most rows are full and of the right width, and need no closer look.
            if len(cells) != width or cells.count("") * 2 >= width or cells[0].lower() in _TOTALS:
                try:
                    if footer := _FOOTER.fullmatch("".join(cells)):
                        stated, found, count = int(footer[1]), count, 0
                        _check_count(stated, found)
                    if footer or self._is_aside(line, cells):
                        continue
                    count += 1
                    cells = self._fitted(cells)
                except Refused as refused:
                    faults.add(line, refused)
                    continue
            else:
                count += 1
            row = {name: cells[place] for name, place in places}
            if row[first_name] == first_heading and row == self.headings:
                count -= 1  # the header again, where exports were joined
            else:
                yield line, row

    def look_ahead(self) -> Iterator[dict[str, str]]:
        """The rows, for settling what a column means. Bad ones are left to the main reading."""
        return (cells for _, cells in self.rows(_Unheard()))

    def numbers(
        self, columns: Collection[str] = (), *, amounts: Collection[str] = (), usual: str = ""
    ) -> Numbers:
        """The reader of these columns. `amounts` are those that people write with thousands separators.

        `usual` is the decimal mark of whoever writes such files. It settles what no number does.
        """
        comma_separated = self._grid.separator == ","
        return Numbers(
            lambda: self._cells([*columns, *amounts]),
            stated=self._options.decimal,
            comma_separated=comma_separated,
            amounts=amounts,
            usual=usual if comma_separated else "",
            checked=bool(usual),
        )

    def dates(self, columns: Collection[str]) -> Dates:
        return Dates(lambda: self._cells(columns), stated=self._options.date_order)

    def _cells(self, columns: Collection[str]) -> Iterator[Cell]:
        try:
            for line, cells in self.rows(_Unheard()):
                for name in columns:
                    if cells.get(name):
                        yield Cell(line, name, self.headings[name], cells[name])
        except Refused as refused:
            # Or it would be blamed on the row that caused the look ahead.
            raise Unsettled(str(refused)) from None

    def _is_aside(self, line: int, cells: list[str]) -> bool:
        """Whether this is a blank row, a remark or a row of totals."""
        filled = [cell for cell in cells if cell]
        if not filled or (len(filled) == 1 and _REMARK.fullmatch(filled[0])):
            return True
        if filled[0].lower() in _TOTALS and not any(map(_LETTER.search, filled[1:])):
            note = f"Skipped the totals in line {line}."
            if note not in self.notes and len(self.notes) < 10:
                self.notes.append(note)
            return True
        return False

    def _fitted(self, cells: list[str]) -> list[str]:
        separator, width = self._grid.separator, self._width
        if not separator:
            return cells + [""] * (width - len(cells))
        if len(cells) < width:
            raise Refused(f"has only {len(cells)} of the header's {width} cells")
        if self._is_shifted(cells):
            raise Refused(f"has more cells than the header's {width}; quote a value that holds {separator!r}")
        return cells

    def _is_shifted(self, cells: list[str]) -> bool:
        """An unquoted 1,234 moves every later cell along, and may show only as one blank cell too many."""
        full_width = len(self._grid.header)
        if self._grid.separator != ",":
            return any(cells[full_width:])
        if len(cells) > full_width and (self._is_ragged or _SPLIT_THOUSANDS.search(",".join(cells))):
            return True
        return any(cells[self._width :])

    @cached_property
    def _is_ragged(self) -> bool:
        return len({len(cells) for _, cells in self._grid.body() if sum(map(bool, cells)) > 1}) > 1


def _check_count(stated: int, found: int) -> None:
    if stated != found:
        raise Refused(f"the footer says {stated} rows, but {found} stand above it")


class _Unheard(Faults):
    """For a look ahead: the main reading reports the same rows."""

    def add(self, line: int, refused: Refused) -> None:
        pass
