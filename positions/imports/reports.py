"""What every kind of fill file is read into."""

from collections.abc import Iterator, Mapping
from typing import Protocol

from common.tables import Faults
from positions.rules.booking import Bust, Report

__all__ = ["Bust", "FillFile", "Report"]


class FillFile(Protocol):
    line_count: int
    headings: Mapping[str, str]  # a field -> what the file calls it
    notes: list[str]  # complete once the reports have been read

    def reports(self, faults: Faults) -> Iterator[tuple[int, Report]]:
        """Each report with its line. One that cannot be read goes to `faults` instead."""
