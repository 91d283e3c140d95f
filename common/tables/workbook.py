"""Excel workbooks (.xlsx), with every cell as text."""

import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from decimal import Decimal
from itertools import islice
from typing import Any

from common.errors import Refused, TooLarge
from common.tables.grid import Grid, Row, StoredNumber
from common.tables.header import MAX_TITLE_LINES, Headings
from common.tables.source import Source, first_bytes, open_bytes, require_size

MAX_UNPACKED_BYTES = 256 * 2**20
# Only sheets are streamed. Every other part, the shared strings above all, is held in memory.
MAX_PART_BYTES = 32 * 2**20
MAX_ROWS = 2**20


def is_workbook(source: Source) -> bool:
    return first_bytes(source, 4) == b"PK\x03\x04"


def workbook_grid(source: Source, headings: Headings, sheet_name: str) -> Grid:
    with _opened(source) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if sheet_name and sheet_name not in sheets:
            raise Refused(f"the workbook has only {', '.join(sheets):.200}", "--sheet")
        sizes = {name: sheet.max_row or 0 for name, sheet in sheets.items()}
        headers = {
            name: header
            for name in ([sheet_name] if sheet_name else sheets)
            if (header := _down_to_header(sheets[name], headings))
        }
    if not headers:
        raise headings.not_found()
    if len(headers) > 1:
        raise Refused(f"the sheets {', '.join(headers):.200} each hold such a table; choose one with --sheet")
    [(name, above)] = headers.items()
    number, cells = above[-1]

    def body() -> Iterator[Row]:
        with _opened(source) as book:
            yield from islice(_rows(book[name]), number, None)

    notes = [f"Read the sheet {name}."] if len(sheets) > 1 else []
    return Grid(cells, body, sizes[name], "", notes, above)


@contextmanager
def _opened(source: Source) -> Iterator[Any]:
    # Imported late: it takes longer to load than most text files take to read.
    import openpyxl

    # It warns of styles and extensions that it drops, and we read only values.
    warnings.filterwarnings("ignore", module="openpyxl")
    with open_bytes(source) as file:
        try:
            _check_parts(zipfile.ZipFile(file).infolist())
            yield openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        except Refused:
            raise
        except Exception as error:
            # On a damaged file, zipfile, zlib, the XML parser and openpyxl each raise their own kinds.
            raise Refused(f"the workbook is damaged: {error!s:.100}") from None


def _check_parts(parts: list[zipfile.ZipInfo]) -> None:
    if not any(part.filename.startswith("xl/") for part in parts):
        raise Refused("the file is a zip archive but no .xlsx workbook; unpack it, or save it as .xlsx")
    require_size(sum(part.file_size for part in parts), MAX_UNPACKED_BYTES, "the workbook, unpacked,")
    held = sum(part.file_size for part in parts if not part.filename.startswith("xl/worksheets/"))
    require_size(held, MAX_PART_BYTES, "the workbook's text, unpacked,")


def _down_to_header(sheet: Any, headings: Headings) -> list[Row]:
    top = list(islice(_rows(sheet), MAX_TITLE_LINES))
    best = max(top, key=lambda row: headings.score(row[1]), default=None)
    return top[: best[0]] if best and headings.score(best[1]) else []


def _rows(sheet: Any) -> Iterator[Row]:
    # Some programs state too small a size, which would cut rows off.
    sheet.reset_dimensions()
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if number > MAX_ROWS:
            raise TooLarge(f"the sheet has more than {MAX_ROWS:,} rows")
        yield number, [_text(value) for value in values]


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, bool) or not isinstance(value, (int, float)):
        return str(value).strip()
    if isinstance(value, int):
        return StoredNumber(value)
    # A formula leaves noise in the last bits, as in 0.1 + 0.2. A figure that is merely long is kept.
    short = float(f"{value:.13g}")
    exact = short if abs(short - value) <= 2 * math.ulp(value) else value
    return StoredNumber(format(Decimal(repr(exact)), "f").removesuffix(".0"))
