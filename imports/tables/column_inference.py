"""Columns that their headings alone do not settle, told by the first rows."""

import re
from collections.abc import Callable
from decimal import Decimal
from functools import lru_cache
from itertools import islice

from common.errors import Refused
from common.tables import ReadOptions, Table
from common.tables.grid import Grid
from common.tables.header import key
from common.tables.units import split_unit
from imports import times
from imports.tables import blotter, columns, row_qualifiers
from imports.tables.amounts import BLANKS
from imports.tables.blotter import Cells
from imports.tables.trade_dates import is_time_of_fill

_REMEMBERED = 10_000
_ROWS_LOOKED_AT = 20
_NUMBER = re.compile(r"[-+]?[0-9.,' \u00a0\u202f\u2019]+([eE][-+]?[0-9]+)?").fullmatch
_ORDER_NUMBER = re.compile("order(id|no|number)").fullmatch
_LIKE_A_TIME = re.compile(
    r"(?!val|settl|matur|deliv|expir|fix|far|export|report).*(time|stamp|date|at|updated?)"
)


def require_no_positions(header: list[str]) -> None:
    """MetaTrader lists a position with the time and price of its opening, and again of its closing."""
    keys = list(map(key, header))
    if keys.count("price") > 1 and (keys.count("time") > 1 or "profit" in keys):
        raise Refused(
            "this is a list of closed positions, each of which was two trades; export the deals instead"
        )


def infer_columns(
    places: dict[str, int], header: list[str], grid: Grid, options: ReadOptions
) -> dict[str, list[str]]:
    """Some headings are a column only if their cells look like it. Gives the first cells of the others."""
    everything = Table(
        grid, {str(place): place for place in range(len(header)) if grid.header[place]}, options
    )
    top = list(islice(everything.look_ahead(), _ROWS_LOOKED_AT))

    def cells(place: int) -> list[str]:
        return [text for row in top if (text := row[str(place)]) not in BLANKS]

    for name in places.keys() & {"filled", "total", "multiplier"} - options.columns.keys():
        texts = cells(places[name])
        if texts and not any(_NUMBER(split_unit(text)[0]) for text in texts):
            place = places.pop(name)
            if name == "filled" and texts[0].isalpha():
                places.setdefault("status", place)
    free = {key(heading): place for place, heading in enumerate(header) if place not in places.values()}
    if (
        "side" not in places
        and "type" in free
        and any(t.lower() in blotter.SIDES for t in cells(free["type"]))
    ):
        places["side"] = free["type"]
    if "symbol" not in places and "product" in places and "buy_ccy" not in places:
        places["symbol"] = places.pop("product")
    if not places.keys() & {"quantity", "filled", "buy_amt"} and "total" not in options.columns:
        vague = [place for place, heading in enumerate(header) if key(heading) in blotter.OF_EITHER_LEG]
        if vague:
            places["quantity"] = vague[0]
            if places.get("total") == vague[0]:
                del places["total"]
    if {"quantity", "price"} <= places.keys() and not places.keys() & {"filled", "currency", "buy_amt"}:
        amount = places["quantity"]
        if key(header[amount]) == "amount" and "quantity" not in options.columns:
            for place in free.values():
                if header[place] and _is_cost_of(
                    everything, top, *map(str, (amount, place, places["price"]))
                ):
                    places |= {"quantity": place, "total": amount}
    if "exec_id" not in places and {"filled", "status"} <= places.keys():
        # One row for each order. Under an id made of its terms, it would be booked again as it fills.
        numbers = [place for place, heading in enumerate(header) if _ORDER_NUMBER(key(heading))]
        if numbers:
            places["exec_id"] = numbers[0]
    _find_other_time(places, header, cells, options)
    return {heading: cells(at) for at, heading in enumerate(header) if heading and at not in places.values()}


def _find_other_time(
    places: dict[str, int], header: list[str], cells: Callable[[int], list[str]], options: ReadOptions
) -> None:
    """A row may have the time of its order and that of its fill."""
    taken = places.get("transact_time", places.get("trade_date"))
    if taken is None or options.columns.keys() & {"trade_date", "transact_time"}:
        return
    for place, heading in enumerate(header) if not is_time_of_fill(header[taken]) else ():
        is_free = place not in places.values() and _LIKE_A_TIME.fullmatch(columns.heading_key(heading))
        is_better = "other_time" not in places or is_time_of_fill(heading)
        if is_free and is_better and any(map(times.has_date_and_time, cells(place))):
            places["other_time"] = place


def _is_cost_of(table: Table, rows: list[Cells], cost: str, quantity: str, price: str) -> bool:
    """Roughly, since a cost may include fees. Each row is checked exactly later."""
    numbers, margin = table.numbers([price], amounts=[cost]), Decimal("0.02")
    try:
        figures = [
            [abs(numbers.read(split_unit(row[name])[0])) for name in (cost, quantity, price)] for row in rows
        ]
    except Refused:
        return False
    fit = all(abs(paid - count * each) <= paid * margin for paid, count, each in figures)
    return fit and any(paid != count for paid, count, _ in figures)


def add_qualifiers(
    places: dict[str, int], header: list[str]
) -> tuple[dict[str, row_qualifiers.Qualifier], dict[str, str]]:
    """Adds each column that has a meaning to `places`. Gives their readers and their roles."""
    readers, roles = {}, {}
    named = {places[name]: name for name in ("product", "status") if name in places}
    for place, heading in enumerate(header):
        if place in named or place not in places.values():
            name = named.get(place, f"column {place}")
            if found := row_qualifiers.of_heading(named.get(place) or columns.heading_key(heading)):
                places[name] = place
                roles[name], readers[name] = found[0], lru_cache(_REMEMBERED)(found[1])
    return dict(readers), roles
