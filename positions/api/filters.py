"""From a list's query to the conditions that it stands for."""

from typing import Any

import msgspec

from common import periods
from common.access import Caller
from common.api import PageQuery
from common.shapes import Name
from positions.pools import lookup


class PeriodQuery(PageQuery):
    """Each is a time with its zone, or a date, which stands for that whole day in UTC."""

    start: Name | None = msgspec.field(default=None, name="from")
    end: Name | None = msgspec.field(default=None, name="to")

    def period(self, column: str) -> dict[str, Any]:
        return periods.between(column, self.start, self.end)


def given(query: object, **lookups: str) -> dict[str, Any]:
    """`lookups` maps a parameter to the ORM lookup that it feeds. Those not given are left out."""
    values = {condition: getattr(query, name) for name, condition in lookups.items()}
    for condition in values.keys() & {"user", "user__name", "parent__name"}:
        values[condition] = values[condition] and lookup.stored_name(values[condition])
    return {condition: value for condition, value in values.items() if value is not None}


def scope(pool: str | None, caller: Caller) -> str:
    """The subtree to list: the one asked for, which must be inside the caller's, or else the caller's."""
    return lookup.find(pool, caller.pool).name if pool else caller.pool
