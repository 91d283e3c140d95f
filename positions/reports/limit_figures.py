"""A pool's limits, a figure to a row."""

from decimal import Decimal
from typing import Any

from common.documents import Cell
from positions.rules import limits


def of(given: Any) -> dict[tuple[str, str], tuple[str, Cell]]:
    """Code and subject -> its unit and its figure."""
    found: dict[tuple[str, str], tuple[str, Cell]] = {}
    for limit, setting in limits.given_in(given):
        if isinstance(limit, limits.ProductLimit):
            found[limit.code, ""] = "", limit.remark(setting)
        elif limit.has_window:
            found[limit.code, ""] = "", f"{setting.count:,} within {setting.seconds:,} s"
        else:
            for subject, value in limit.figures(
                setting, setting if isinstance(setting, dict) else ()
            ).items():
                found[limit.code, subject] = limit.unit or subject, Decimal(value) if limit.number else value
    return found
