"""The limits that a pool's fills alone will break at a coming roll."""

from collections.abc import Callable
from datetime import date
from typing import Any

from msgspec.structs import replace

from positions.rules import limits
from positions.rules.limits import BY_CODE, Usage
from positions.rules.measures import Valued


def ahead(position: Valued, limits_on: Callable[[date | None], Any]) -> list[Usage]:
    """For each limit, the first date on which it goes over. `limits_on(None)` gives those in force now."""
    found: dict[tuple[str, str], Usage] = {}
    was_over = _over(limits_on(None), position._replace(ahead=()))
    for day, holdings in position.ahead:
        over = _over(limits_on(day), Valued(holdings, position.weights))
        found = {key: replace(over[key], peak_date=day) for key in over.keys() - was_over.keys()} | found
        was_over = over
    return [found[key] for key in sorted(found)]


def _over(given: Any, position: Valued) -> dict[tuple[str, str], Usage]:
    return {
        (one.code, one.subject): one
        for one in limits.usage(given, position)
        if BY_CODE[one.code].has_peak and one.is_over
    }
