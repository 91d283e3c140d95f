"""From a list's query to the conditions that it stands for."""

from typing import Any

from common.access import Caller
from positions.pools import lookup


def given(query: object, **lookups: str) -> dict[str, Any]:
    """`lookups` maps a parameter to the ORM lookup that it feeds. Those not given are left out."""
    values = {condition: getattr(query, name) for name, condition in lookups.items()}
    for condition in values.keys() & {"user", "user__name", "parent__name"}:
        values[condition] = values[condition] and lookup.stored_name(values[condition])
    return {condition: value for condition, value in values.items() if value is not None}


def scope(pool: str | None, caller: Caller) -> str:
    """The subtree to list: the one asked for, which must be inside the caller's, or else the caller's."""
    return lookup.find(pool, caller.pool).name if pool else caller.pool
