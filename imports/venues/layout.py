"""What a venue's module says of one layout."""

from collections.abc import Callable, Mapping
from datetime import date, datetime
from typing import TYPE_CHECKING, NamedTuple

from msgspec import Struct

from imports.tables.columns import heading_key
from positions.rules.fills.deals import Deal

if TYPE_CHECKING:
    from imports.venues.export import Export

Cells = dict[str, str]


class Trade(Struct):
    deal: Deal
    when: datetime | date  # a date is the trade date
    exec_id: str = ""
    settles: date | None = None
    cancels: bool = False
    former_id: str = ""  # under which another layout would have booked it


class Layout(NamedTuple):
    name: str
    # A column's role -> its headings, the best first, with commas between.
    needed: Mapping[str, str]
    optional: Mapping[str, str]
    # None for a row that makes no trade by itself. It raises NotSpot for what is counted and skipped.
    read: Callable[["Export", Cells], Trade | None]
    ids_per_pair: bool = False

    @property
    def headings(self) -> list[str]:
        return [
            name for names in (*self.needed.values(), *self.optional.values()) for name in names.split(", ")
        ]

    def places(self, header: list[str]) -> dict[str, int] | None:
        """None if the header is not of this layout."""
        keys, places = list(map(heading_key, header)), {}
        for role, names in {**self.needed, **self.optional}.items():
            found = [keys.index(key) for key in map(heading_key, names.split(", ")) if key in keys]
            if found:
                places[role] = found[0]
            elif role in self.needed:
                return None
        return places
