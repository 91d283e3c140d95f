"""The table of limits: which heading is which figure, reading its cells, and writing it."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from common.amounts import plain
from common.errors import Refused
from common.shapes import AmountOrZero
from common.tables import Column, Faults, ReadOptions, Source, Table
from common.tables.cells import inert, read_id, read_whole_number
from common.tables.header import Headings, key
from common.tables.options import column_option, ignore_option
from common.tables.table import find_grid
from common.tables.units import split_unit
from imports.tables.columns import without
from positions.rules.limits import INPUTS, LIMITS, UsdLimit
from positions.rules.pool_definition import PoolDefinition

REMOVE = "remove"
KINDS = ("group", "settlement", "evergreen")

_LABELS = {limit.setting: limit.label for limit in LIMITS}
_COLUMNS = [
    Column("pool", (), ("name", "pool name"), True, ("client", "account", "user", "trader")),
    Column("parent", ("parent pool",), required=False),
    Column("kind", ("expiry",), required=False),
    *(Column(name, (_LABELS.get(name, name),), required=False) for name in INPUTS),
]
_DECORATION = re.compile(r"(?:[\s_]+limit)?(?:[\s_,]*(?:\((?:usd|\$|%)\)|in usd|usd|%))?$", re.IGNORECASE)
_OF_A_CURRENCY = re.compile(r"(?:(?:currency|ccy)[\s:._]+)?(\w+?)(?:[\s_]+limit)?", re.IGNORECASE).fullmatch
_OF_A_BASKET = re.compile(r"baskets?[\s:._]+(.+?)(?: \(([\w ]+)\))?", re.IGNORECASE).fullmatch
_FIGURE = re.compile(r"[^\w]{0,3}[0-9]").match


class Figure(NamedTuple):
    """An input of a limit; or with a `subject`, the limit of a currency or of a basket."""

    name: str
    subject: str = ""
    currencies: tuple[str, ...] = ()  # of a basket, if its heading lists them

    @property
    def heading(self) -> str:
        listed = f" ({' '.join(self.currencies)})" * bool(self.currencies)
        return f"{self.name} {self.subject}".strip() + listed


class Row(NamedTuple):
    line: int
    pool: str
    parent: str
    kind: str
    figures: dict[Figure, Any]  # None removes one


def _key(heading: str) -> str:
    return key(_DECORATION.sub("", heading, count=1) or heading)


class LimitTable:
    def __init__(
        self, source: Source, currencies: Collection[str], options: ReadOptions, ignored: Iterable[str] = ()
    ) -> None:
        of_rows = [f"{word} {code}" for code in currencies for word in ("", "currency")]
        headings = Headings(_COLUMNS, options.columns, key=_key, others=of_rows)
        grid = find_grid(source, headings, options)
        header = without(grid.header, ignored)
        places = headings.places(header)
        self._figures = {name: Figure(name) for name in places if name in INPUTS}
        unused = {}
        for place, heading in enumerate(header):
            if heading and place not in places.values():
                if (figure := _figure_of_row(heading, currencies)) is None:
                    unused[heading] = place
                elif figure in self._figures.values():
                    raise Refused(f"two columns give the {figure.heading:.100}; remove one")
                else:
                    self._figures[figure.heading], places[figure.heading] = figure, place
        self._table = Table(grid, places, options)
        self._table.require(["pool"])
        _require_no_limit(Table(grid, unused, options) if unused else None)
        self.headings = self._table.headings
        self.notes = self._table.notes + [f"Columns not used: {', '.join(unused):.500}."] * bool(unused)
        self._numbers = self._table.numbers(["price_band"], amounts=self._figures.keys() - {"price_band"})

    def rows(self, faults: Faults) -> Iterator[Row]:
        for line, cells in self._table.rows(faults):
            try:
                pool, parent = (read_id(cells.get(name, ""), name) for name in ("pool", "parent"))
                if not pool:
                    raise Refused("is required", "pool")
                if (kind := cells.get("kind", "").lower()) not in ("", *KINDS):
                    raise Refused(f"{kind!r:.70} is not one of {', '.join(KINDS)}", "kind")
                given = {
                    one: self._value(one, name, cells[name])
                    for name, one in self._figures.items()
                    if cells[name]
                }
                yield Row(line, pool, parent, kind, given)
            except Refused as refused:
                faults.add(line, refused)

    def _value(self, figure: Figure, name: str, text: str) -> Any:
        one = INPUTS.get(figure.name)
        kind = one.kind if one else AmountOrZero if figure.name == "currency" else UsdLimit
        if text.lower() == REMOVE:
            return None
        if one and one.is_text:
            return text
        try:
            if kind is None:
                return read_whole_number(text)
            in_unit = figure.subject if figure.name == "currency" else "USD"
            is_percent = name == "price_band" and text.endswith("%")
            number, unit = split_unit(text[:-1].strip() if is_percent else text, [in_unit])
            if unit not in ("", in_unit, *("$", "US$") * (in_unit == "USD")):
                raise Refused(f"{text!r:.70} is no plain amount of {in_unit}; write it out in full")
            return kind.parse(self._numbers.read_exact(number))
        except Refused as refused:
            if type(refused) is not Refused:
                raise
            mend = f"; to lift the limit, write {REMOVE}" * (not any(map(str.isdigit, text)))
            raise Refused(refused.message + mend, name) from None


def _figure_of_row(heading: str, currencies: Collection[str]) -> Figure | None:
    if (found := _OF_A_CURRENCY(heading)) and found[1].upper() in currencies:
        return Figure("currency", found[1].upper())
    if found := _OF_A_BASKET(heading):
        return Figure("basket", found[1], tuple((found[2] or "").upper().split()))
    return None


def _require_no_limit(unused: Table | None) -> None:
    """A limit under a heading that we do not know would be left as it is, while its sender thinks it set."""
    for cells in unused.look_ahead() if unused else ():
        for heading, text in cells.items():
            if _FIGURE(text):
                example = column_option("downside", heading)
                raise Refused(
                    f"the column {heading!r:.70} has figures, and is no limit that we know; name its limit, "
                    f"as in {example}, or give {ignore_option(heading)}"
                )


def figures_of(pool: PoolDefinition) -> dict[Figure, Any]:
    """The lasting ones."""
    limits, found = pool.limits, dict[Figure, Any]()
    for limit in (limit for limit in LIMITS if limit.inputs()):
        names = (Figure(one.name) for one in limit.inputs())
        found |= dict(zip(names, limit.to_inputs(getattr(limits, limit.setting)), strict=True))
    found |= {Figure("currency", code): limit for code, limit in limits.currency.items()}
    return found | {Figure("basket", one.name, tuple(one.currencies)): one.limit for one in limits.baskets}


def written(pools: Sequence[PoolDefinition]) -> Iterator[list[str]]:
    """The header and the rows. A parent that is not among the pools is left out."""
    figures, names = [figures_of(pool) for pool in pools], {pool.name for pool in pools}
    of_rows = {one for found in figures for one in found if one.subject}
    columns = [*map(Figure, INPUTS), *sorted(of_rows, key=lambda one: (one.name == "basket", one))]
    yield ["pool", "parent", "kind", *(one.heading for one in columns)]
    for pool, found in zip(pools, figures, strict=True):
        parent = inert(pool.parent) if pool.parent in names else ""
        yield [inert(pool.name), parent, pool.expiry or KINDS[0], *(_cell(found.get(one)) for one in columns)]


def _cell(figure: Any) -> str:
    text = "" if figure is None else plain(figure) if isinstance(figure, Decimal) else str(figure)
    # With three decimals it could be taken for thousands.
    return f"{text}0" if len(text.partition(".")[2]) == 3 else text
