"""Bad rows are collected, so that one run shows what there is to mend."""

from collections.abc import Mapping
from typing import NamedTuple

from common.errors import Refused

MAX_FAULTS = 50


class Fault(NamedTuple):
    line: int
    column: str
    message: str

    def __str__(self) -> str:
        place = f"line {self.line}, column {self.column}" if self.column else f"line {self.line}"
        return f"{place}: {self.message}"


class BadRows(Refused):
    def __init__(self, faults: list[Fault], *, more: bool = False) -> None:
        self.faults = sorted(faults, key=lambda fault: fault.line)
        count = len({fault.line for fault in faults})
        self.summary = f"{count} bad row{'' if count == 1 else 's'}"
        if more:
            self.summary = f"stopped after {self.summary}"
        super().__init__("\n  ".join([f"{self.summary}:", *map(str, self.faults)]))


class Unsettled(Refused):
    """The file does not show how to read it. That is no fault of one row, so it ends the reading."""


class Faults:
    def __init__(self, headings: Mapping[str, str] | None = None) -> None:
        """`headings` gives each field as the file names it."""
        self.headings = headings or {}
        self.found: list[Fault] = []

    def add(self, line: int, refused: Refused) -> None:
        """Note a bad row. Past the cap this raises, so that a wrong file is refused quickly."""
        if isinstance(refused, Unsettled):
            raise refused
        if len(self.found) == MAX_FAULTS:
            raise BadRows(self.found, more=True)
        self.found.append(Fault(line, self.headings.get(refused.field, refused.field), refused.message))

    def require_none(self) -> None:
        if self.found:
            raise BadRows(self.found)
