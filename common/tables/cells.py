"""Cells that need no knowledge of the rest of the file: ids, flags and whole numbers."""

import re
from typing import NamedTuple

from common.errors import Refused
from common.tables.grid import StoredNumber

WORKBOOK_DIGITS = 15

_FLAGS = dict.fromkeys(["t", "true", "y", "yes", "1"], True) | dict.fromkeys(
    ["f", "false", "n", "no", "0"], False
)
# With neither a mark nor a plus it is left alone: 12E45 is a likely hexadecimal id.
_SCIENTIFIC = re.compile(r"[0-9](?:[.,][0-9]+[eE]\+?|[eE]\+)[0-9]{1,3}").fullmatch
_FORMATTED = re.compile(r"[0-9]+[.,]00?|[1-9][0-9]{0,2}(?:[,'\u00a0\u202f][0-9]{3})+(?:\.00?)?").fullmatch
# A spreadsheet formats ids too, and pandas writes 21.0 once a column has a gap.
_WHOLE = re.compile(r"([0-9]{1,18}|[1-9][0-9]{0,2}(?:[,. '\u00a0\u202f][0-9]{3}){1,5})(?:[.,]00?)?").fullmatch
# Text that already has apostrophes before its formula gets one more, so that reading takes off just ours.
_FORMULA = re.compile(r"'*\s*[=+@-]").match


class Cell(NamedTuple):
    line: int
    column: str
    heading: str
    text: str

    @property
    def place(self) -> str:
        return f"line {self.line}, column {self.heading}"


def inert(text: str) -> str:
    """A spreadsheet runs text that starts as a formula does, unless an apostrophe leads it."""
    return f"'{text}" if _FORMULA(text) else text


def read_id(text: str, field: str = "") -> str:
    """An id that a spreadsheet has not damaged. Two damaged ids look alike, and one fill would be lost."""
    if _SCIENTIFIC(text) or (isinstance(text, StoredNumber) and len(text) > WORKBOOK_DIGITS):
        cause = "a spreadsheet has turned the id into a rounded number; export the column as text"
        raise Refused(f"{text!r:.70}: {cause}", field)
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]  # how exports keep Excel from doing just that
    if text.startswith("'") and _FORMULA(text):
        return text[1:]  # left on, the apostrophe of `inert` would make a known fill a new one
    return str(text)


def read_key(text: str, field: str = "") -> str:
    """An id by which a row is known again. As 1,234 or 1234.0 it would be taken for a new one."""
    if _FORMATTED(text):
        raise Refused(
            f"{text!r:.70}: the id has been formatted as a number; export the column as text", field
        )
    return read_id(text, field)


def read_flag(text: str, field: str = "") -> bool:
    flag = _FLAGS.get(text.lower())
    if flag is None:
        raise Refused(f"{text!r:.70} is not one of t/f, true/false, yes/no or 1/0", field)
    return flag


def read_whole_number(text: str, field: str = "") -> int:
    if len(text) < 19 and text.isdigit() and text.isascii():
        return int(text)
    whole = None if isinstance(text, StoredNumber) else _WHOLE(text)
    if not whole:
        raise Refused(f"{text!r:.70} is not a whole number of at most 18 digits", field)
    return int(re.sub("[^0-9]", "", whole[1]))
