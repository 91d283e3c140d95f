"""Numbers, with one decimal mark for the whole file."""

import re
from collections.abc import Callable, Collection, Iterable
from decimal import Decimal
from functools import cached_property

from common.amounts import MAX_NUMBER_LENGTH
from common.errors import Refused
from common.tables.cells import WORKBOOK_DIGITS, Cell
from common.tables.faults import Unsettled
from common.tables.grid import StoredNumber
from common.tables.units import split_unit

_SPACERS = " '\u00a0\u2009\u202f\u2019"


def _pattern(mark: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{thousands}{_SPACERS}])(?:\d{{3}}\1)*\d{{3}}"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""
    whole = rf"(?:\d+|{grouped}{lakhs})"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d\d?)?", re.ASCII)


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_TO_PLAIN = {
    "point": str.maketrans("", "", "," + _SPACERS),
    "comma": str.maketrans(",", ".", "." + _SPACERS),
}
_UNGROUPED = {
    "point": re.compile(r"[0-9]{1,20}\.[0-9]{1,20}").fullmatch,
    "comma": re.compile(r"[0-9]{1,20},[0-9]{1,20}").fullmatch,
}


class Numbers:
    def __init__(
        self,
        cells: Callable[[], Iterable[Cell]],
        *,
        stated: str = "",
        comma_separated: bool = False,
        amounts: Collection[str] = (),
        usual: str = "",
        checked: bool = False,
    ) -> None:
        """`cells` gives every number of the file. It is called only once a mark has to be read."""
        self._cells = cells
        self._stated = stated
        self._comma_separated = comma_separated
        self._amounts = amounts
        self._usual = usual
        self._checked = checked

    def read(self, text: str, field: str = "") -> Decimal:
        if len(text) > MAX_NUMBER_LENGTH:
            raise Refused(f"a number has at most {MAX_NUMBER_LENGTH} characters", field)
        if text.isdigit() and text.isascii():
            return Decimal(text)
        if isinstance(text, StoredNumber):
            if not Decimal(text).is_finite():
                raise Refused(f"{text} is not a number", field)
            return Decimal(text)
        (mark, ground), text = self._mark, _with_plain_sign(text)
        if _UNGROUPED[mark](text):
            return Decimal(text.replace(",", "."))
        if _PATTERNS[mark].fullmatch(text):
            return Decimal(text.translate(_TO_PLAIN[mark]))
        if _marks(text):
            raise Refused(f"{text!r} does not fit the decimal {mark} of {ground}", field)
        raise Refused(f"{text!r} is not a number" if text else "is required", field)

    def read_unabridged(self, text: str, field: str = "") -> Decimal:
        """As `read`, but refusing 1.02E+06, which is how a spreadsheet abridges 1017186.5."""
        number = self.read(text, field)
        # A venue's row has other figures that check this one, as long as it shows every whole digit.
        if ("E+" in text or "e+" in text) and not (self._checked and int(number.as_tuple().exponent) <= 0):
            raise Refused(f"{text!r} may have been rounded by a spreadsheet; write it out in full", field)
        return number

    def read_exact(self, text: str, field: str = "") -> Decimal:
        """For amounts: also refuses a workbook's figure whose last digits are those of a float."""
        if isinstance(text, StoredNumber) and len(text.replace(".", "").strip("-0")) > WORKBOOK_DIGITS:
            cause = f"a workbook keeps only {WORKBOOK_DIGITS} digits; round it, or store it as text"
            raise Refused(f"{text:.70} is not exact: {cause}", field)
        return self.read_unabridged(text, field)

    @cached_property
    def _mark(self) -> tuple[str, str]:
        """The decimal mark, and what shows it. Any cell that then disagrees is a bad row."""
        if self._stated:
            return self._stated, "--decimal"
        doubtful: dict[bool, Cell] = {}  # the first with a comma, and the first with a point
        doubtful_amount = ungrouped_amount = False
        for found in self._cells():
            if isinstance(found.text, StoredNumber):
                continue
            cell = found._replace(text=_with_plain_sign(split_unit(found.text)[0]))
            marks = _marks(cell.text)
            if len(marks) == 1:
                return marks[0], f"{cell.text!r} in line {cell.line}"
            if marks and ("," in cell.text or "." in cell.text):
                doubtful.setdefault("," in cell.text, cell)
                doubtful_amount |= cell.column in self._amounts
            elif cell.column in self._amounts:
                ungrouped_amount |= cell.text.isdigit() and len(cell.text) > 3
        # In a comma-separated file a price of 1.094 is no thousand, but an amount of 36.000 may be.
        plainly_points = self._comma_separated and (ungrouped_amount or not doubtful_amount)
        if not doubtful or (plainly_points and True not in doubtful):
            return "point", "this file"
        if self._usual:
            return self._usual, "this layout"
        cell = doubtful.get(True) or doubtful[False]
        readings = " or ".join(cell.text.translate(table) for table in _TO_PLAIN.values())
        raise Unsettled(
            f"{cell.place}: {cell.text!r} could be {readings}, and no other number in the file settles it; "
            "give --decimal point or --decimal comma"
        )


def _with_plain_sign(text: str) -> str:
    """Typeset reports have a minus sign of their own, and ledgers put theirs last."""
    if text.endswith("-") and text[0].isdigit():
        return f"-{text[:-1]}"
    return f"-{text[1:]}" if text.startswith("\N{MINUS SIGN}") else text


def _marks(text: str) -> list[str]:
    """The decimal marks with which the text is a number."""
    if len(text) > MAX_NUMBER_LENGTH:
        return []
    return [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
