"""Finding the header, and which heading is which column."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from common.errors import Refused
from common.tables.options import column_option

MAX_TITLE_LINES = 50

_NOT_A_LETTER = re.compile(r"[\W_]+")


class NoHeader(Refused):
    """No row near the top names the columns."""


@dataclass(frozen=True)
class Column:
    name: str
    aliases: tuple[str, ...] = ()
    # Vaguer headings, which count only where the file has no better one.
    fallbacks: tuple[str, ...] = ()
    required: bool = True
    # Tried last and in this order, among the headings that no other column has taken.
    last_resorts: tuple[str, ...] = ()


def key(heading: str) -> str:
    """`Buy Ccy`, `buy_ccy` and `BuyCcy` are one heading."""
    return _NOT_A_LETTER.sub("", heading).casefold()


class Headings:
    """The headings that a reader looks for."""

    def __init__(
        self,
        columns: Sequence[Column],
        mapping: Mapping[str, str],
        *,
        key: Callable[[str], str] = key,
        others: Iterable[str] = (),
    ) -> None:
        """`others` are further headings by which a header is known."""
        self.columns = columns
        self._key = key
        names = {key(column.name): column.name for column in columns}
        for name in mapping:
            if key(name) not in names:
                raise Refused(f"{name!r:.70} is not one of {', '.join(names.values())}", "--column")
        self.mapping = {names[key(name)]: heading for name, heading in mapping.items()}
        self._choices = {column.name: self._keys(column) for column in columns}
        self._known = {found for choices in self._choices.values() for keys in choices for found in keys}
        self._known.update(map(key, others), (key(name) for one in columns for name in one.last_resorts))

    def _keys(self, column: Column) -> list[set[str]]:
        key = self._key
        if column.name in self.mapping:
            return [{key(self.mapping[column.name])}]
        taken = set(map(key, self.mapping.values()))
        return [set(map(key, names)) - taken for names in ((column.name, *column.aliases), column.fallbacks)]

    def score(self, cells: Sequence[str]) -> int:
        """How many known headings a row has. One alone could be a title, and counts as none."""
        count = len(self._known.intersection(map(self._key, cells)))
        return count if count >= min(2, len(self.columns)) else 0

    def places(self, header: Sequence[str]) -> dict[str, int]:
        keys = [self._key(heading) for heading in header]
        places = {}
        for name, choices in self._choices.items():
            matches = ([place for place, found in enumerate(keys) if found in choice] for choice in choices)
            best = next(filter(None, matches), [])
            if len(best) > 1 and keys[best[0]] == keys[best[1]]:
                raise Refused(f"two columns are headed {header[best[0]]!r:.40}; remove or rename one")
            if len(best) > 1:
                both = " and ".join(f"{header[place]!r:.40}" for place in best[:2])
                either = " or ".join(column_option(name, header[place]) for place in best[:2])
                raise Refused(f"both {both} could be {name}; give {either}")
            if best:
                places[name] = best[0]
            elif name in self.mapping:
                raise Refused(f"the header has no {self.mapping[name]!r:.70}", "--column")
        for column in self.columns:
            for wanted in map(self._key, column.last_resorts):
                free = (at for at, found in enumerate(keys) if found == wanted and at not in places.values())
                if column.name not in places and (place := next(free, None)) is not None:
                    places[column.name] = place
        return places

    def not_found(self) -> NoHeader:
        names = [column.name for column in self.columns if column.required]
        return NoHeader(
            f"no header in the first {MAX_TITLE_LINES} lines: expected columns such as {', '.join(names)}. "
            "Name other headings with --column NAME=HEADING"
        )
