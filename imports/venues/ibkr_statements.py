"""The trades in Interactive Brokers' files, which have many sections, as one table."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

from common.errors import Refused
from common.tables.grid import Grid, Row
from common.tables.header import key
from common.tables.markup import elements
from common.tables.source import Source
from imports.venues import ibkr
from imports.venues.layout import Layout

_ITS_OWN = (
    "ClientAccountID",
    "CurrencyPrimary",
    "IBCommission",
    "IBExecID",
    "IBOrderID",
    "Conid",
    "TradeMoney",
)
HEADINGS = (*_ITS_OWN, "LevelOfDetail", "DataDiscriminator", "Field Name", "Field Value")

_OWN_KEYS = set(map(key, HEADINGS))
_OF_A_HEADER = {"clientaccountid", "currencyprimary", "assetclass", "symbol", "conid"}
_MARKERS = {"BOF", "BOA", "BOS", "EOS", "EOA", "EOF"}
_IN_A_HISTORY = {"date": "TradeDate", "transactiontype": "AssetClass"}
_FEE_HEADING = re.compile(r"Comm in (\w+)", re.IGNORECASE)

Record = tuple[int, list[str], list[str]]  # the line, its section's header, and its cells


def recognise(grid: Grid) -> tuple[Layout, Grid] | None:
    keys = {key(cell) for _, cells in grid.above for cell in cells}
    if not keys & _OWN_KEYS:
        return None
    is_activity = bool(keys & {"datadiscriminator", "fieldname"})
    if not (is_activity or "assetclass" in keys) and "quantity" in map(key, grid.header):
        return None  # Without it, this is a blotter like any other.
    kinds = [(ibkr.ACTIVITY, _activity_records), (ibkr.HISTORY, _history_records)]
    for layout, records in kinds if is_activity else [(ibkr.FLEX_CSV, _flex_records)]:
        if found := _as_one_table(partial(_records_of, records, grid), grid):
            return layout, found
    return None


def _records_of(records: Callable[[Iterator[Row]], Iterator[Record]], grid: Grid) -> Iterator[Record]:
    return records(chain(grid.above, grid.body()))


def flex_grid(source: Source) -> Grid:
    def records() -> Iterator[Record]:
        found = elements(source)
        if next(found).name != "FlexQueryResponse":
            raise Refused("the only XML that is read is a Flex statement of Interactive Brokers")
        for line, name, attributes in found:
            if name in ("Trade", "TradeConfirm"):
                yield line, list(attributes), list(attributes.values())

    empty = Grid(
        [names.split(", ")[0] for names in ibkr.FLEX_XML.needed.values()], lambda: iter(()), 0, ",", []
    )
    return _as_one_table(records, empty) or empty


def _as_one_table(records: Callable[[], Iterator[Record]], grid: Grid) -> Grid | None:
    """Sections differ in their columns. None if there are no trades."""
    known: dict[tuple[str, ...], dict[str, int]] = {}
    headings: dict[str, str] = {}

    def places(line: int, header: list[str]) -> dict[str, int]:
        if (found := known.get(tuple(header))) is None:
            if (found := ibkr.FLEX_CSV.places(header)) is None:
                needed = "Asset Class, Symbol, Quantity and Trade Price"
                raise Refused(f"line {line}: a trade needs {needed}; add them to the Flex query")
            if len(known) < 100:
                known[tuple(header)] = found
        return found

    for line, header, _ in records():
        for role, place in places(line, header).items():
            headings.setdefault(role, header[place])

    def body() -> Iterator[Row]:
        for line, header, cells in records():
            if len(cells) < len(header) and grid.separator:
                raise Refused(f"line {line}: has only {len(cells)} of the header's {len(header)} cells")
            if any(cells[len(header) :]):
                raise Refused(f"line {line}: has more cells than the header's {len(header)}")
            at, padded = places(line, header), [*cells, *[""] * len(header)]
            yield line, [padded[at[role]] if role in at else "" for role in headings]

    return replace(grid, header=list(headings.values()), body=body, above=[]) if headings else None


def _flex_records(rows: Iterator[Row]) -> Iterator[Record]:
    header: list[str] = []
    for line, cells in rows:
        if sum(map(bool, cells)) < 2 or cells[0].strip() in _MARKERS:
            continue
        if cells[0].strip().upper() == "HEADER" or len(_OF_A_HEADER.intersection(map(key, cells))) > 1:
            keys = set(map(key, cells))
            # Positions, transfers and lots have a symbol and a quantity too.
            is_trades = "quantity" in keys and keys & {"tradeprice", "price"} and "direction" not in keys
            header = _trimmed(cells) if is_trades else []
        elif header:
            yield line, header, cells


def _activity_records(rows: Iterator[Row]) -> Iterator[Record]:
    """Each order is one row, which its executions and lots may follow."""
    header: list[str] = []
    fee_currency, has_orders = "", False
    for line, cells in rows:
        start = [key(cell) for cell in cells[:3]]
        if start[:2] == ["trades", "header"]:
            fee_currency = next(
                (found[1] for cell in cells if (found := _FEE_HEADING.match(cell.strip()))), ""
            )
            named = ["Commission" if _FEE_HEADING.match(cell.strip()) else cell for cell in _trimmed(cells)]
            header = ["CommissionCurrency", *named]
        elif start == ["trades", "data", "order"]:
            has_orders = True
            yield line, header, [fee_currency, *cells]
        elif "Forex" in cells and _may_be_a_trade(start, has_orders):
            raise Refused(f"line {line}: this may be a trade, but does not begin with Trades, Data, Order")


def _history_records(rows: Iterator[Row]) -> Iterator[Record]:
    """Its amounts are in the account's base currency, so only quantity and price give the legs."""
    header: list[str] = []
    fee_currency = ""
    for line, cells in rows:
        start = [key(cell) for cell in cells[:3]]
        if start == ["summary", "data", "basecurrency"]:
            fee_currency = "".join(cells[3:4]).strip()
        elif start[:2] == ["transactionhistory", "header"]:
            named = [_IN_A_HISTORY.get(key(cell), cell) for cell in _trimmed(cells)]
            header = ["CommissionCurrency", *named]
        elif start[:2] == ["transactionhistory", "data"] and header:
            values = ["Forex" if key(cell) == "forextradecomponent" else cell for cell in cells]
            yield line, header, [fee_currency, *("" if cell.strip() == "-" else cell for cell in values)]


def _may_be_a_trade(start: list[str], has_orders: bool) -> bool:
    if start[0] != "trades":
        # Other sections list currencies too.
        return ("data" not in start[1:2] and not {"total", "subtotal"} & set(start)) or "order" in start
    is_detail = start[1:] in (["data", "trade"], ["data", "closedlot"]) and has_orders
    return not (is_detail or start[1] in ("subtotal", "total"))


def _trimmed(header: list[str]) -> list[str]:
    width = max(place for place, heading in enumerate(header, 1) if heading.strip())
    return [heading.strip() for heading in header[:width]]
