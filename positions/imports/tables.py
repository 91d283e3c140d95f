"""Tables of fills: with two legs, or as a blotter with symbol, side, quantity and price."""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from operator import call, itemgetter
from typing import Any

import msgspec

from common.errors import Refused
from common.shapes import convert
from common.tables import Column, Faults, Table
from common.tables.cells import read_flag, read_id, read_key, read_whole_number
from positions.imports.deals import LEG_FIELDS, SWAP, deal_legs
from positions.imports.reports import Report
from positions.imports.times import trade_date_at
from positions.rules.fills import NewFill


def _optional(name: str, *aliases: str, fallbacks: tuple[str, ...] = ()) -> Column:
    return Column(name, aliases, fallbacks, required=False)


COLUMNS = [
    Column("exec_id", ("execution id",), fallbacks=("fill id", "trade id", "deal id")),
    _optional("user"),
    _optional("credential_id"),
    _optional("venue_name", fallbacks=("venue",)),
    _optional("trade_date", fallbacks=("date", "deal date")),
    _optional("transact_time", "transaction time"),
    _optional("settle_date", "settlement date", "value date", "settl date"),
    _optional("buy_ccy", "buy currency"),
    _optional("buy_amt", "buy amount"),
    _optional("sell_ccy", "sell currency"),
    _optional("sell_amt", "sell amount"),
    _optional("symbol", fallbacks=("pair", "ccy pair", "currency pair", "instrument")),
    _optional("side", fallbacks=("buy/sell", "b/s", "direction")),
    _optional("quantity", "qty", "last qty", "filled qty", "filled quantity", fallbacks=("amount",)),
    _optional("price", "last px", "fill price", fallbacks=("rate",)),
    _optional("currency", "dealt currency", "dealt ccy", fallbacks=("ccy",)),
    _optional("product", fallbacks=("product type", "deal type", "security type")),
    _optional("status"),
    _optional("order_id", fallbacks=("cl ord id",)),
    *map(_optional, ("corrects", "internal", "validity", "expires_at_settlement", "expiry")),
    *map(_optional, ("seq_num", "comp_id", "taker", "client_id")),
]

_DEAL = ("symbol", "side", "quantity", "price")
_SIDES = dict.fromkeys(["buy", "b", "bought", "bot", "1"], "buy") | dict.fromkeys(
    ["sell", "s", "sold", "sld", "2"], "sell"
)
_BLANKS = {"", "\\N", "NULL", "null"}
_DEFAULTS = {field.name: field.default for field in msgspec.structs.fields(NewFill) if not field.required}
_SELDOM_REPEATED = {
    "exec_id",
    "order_id",
    "seq_num",
    "transact_time",
    "buy_amt",
    "sell_amt",
    "quantity",
    "price",
}
_REMEMBERED = 10_000
_NO_TRADE = re.compile("cancel|reject|bust|void|delet", re.IGNORECASE)

CellReader = Callable[[str, str], Any]


class FillTable:
    def __init__(self, table: Table, user: str, decimals: Mapping[str, int]) -> None:
        self._table = table
        self._user = user
        self._decimals = decimals
        self.line_count = table.line_count
        self.headings: Mapping[str, str] = table.headings
        self.notes = table.notes
        has = table.headings.keys()
        self._is_blotter = len(has & set(_DEAL)) > len(has & set(LEG_FIELDS))
        self._required = {"exec_id", *(_DEAL if self._is_blotter else LEG_FIELDS)}
        table.require(_DEAL if self._is_blotter else LEG_FIELDS)
        if "transact_time" not in has:
            table.require(["trade_date"])
            self._required.add("trade_date")
        if not (user or has & {"user", "credential_id"}):
            raise Refused("the file has no column user or credential_id; name the user with --user")
        readers = self._cell_readers()
        self._readers = {name: self._column_reader(name, readers[name]) for name in has if name in readers}
        unused = [table.headings[name] for name in has if name not in readers] + table.other_headings
        if unused:
            self.notes.append(f"Columns not used: {', '.join(unused):.500}.")

    def reports(self, faults: Faults) -> Iterator[tuple[int, Report]]:
        names, readers = list(self._readers), list(self._readers.values())
        texts = itemgetter(*names)
        for line, cells in self._table.rows(faults):
            try:
                yield line, self._fill(dict(zip(names, map(call, readers, texts(cells)), strict=True)))
            except Refused as first:
                for refused in list(self._bad_cells(cells)) or [first]:
                    faults.add(line, refused)

    def _bad_cells(self, cells: dict[str, str]) -> Iterator[Refused]:
        for name, read in self._readers.items():
            try:
                read(cells[name])
            except Refused as refused:
                yield refused

    def _column_reader(self, name: str, read: CellReader) -> Callable[[str], Any]:
        required, default = name in self._required, _DEFAULTS.get(name)

        def read_cell(text: str) -> Any:
            if text not in _BLANKS:
                return read(text, name)
            if required:
                raise Refused("is required", name)
            return default

        # Typed, since a workbook's number 1.234 need not be what the text 1.234 is.
        return read_cell if name in _SELDOM_REPEATED else lru_cache(_REMEMBERED, typed=True)(read_cell)

    def _fill(self, fields: dict[str, Any]) -> NewFill:
        fields.pop("product", None)
        fields.pop("status", None)
        if self._user:
            if fields.get("user") not in (None, self._user):
                raise Refused(f"is {fields['user']!r:.70}, but --user is {self._user}", "user")
            fields["user"] = self._user
        time = fields.pop("transact_time", None)
        if not fields.get("trade_date"):
            if not time:
                raise Refused("is required, unless the row has a trade date", "transact_time")
            fields["trade_date"] = trade_date_at(time, "transact_time")
        if self._is_blotter:
            symbol, side, quantity, price = map(fields.pop, _DEAL)
            dealt = fields.pop("currency", None) or ""
            fields.update(deal_legs(symbol, side, quantity, price, dealt, self._decimals))
        return convert(fields, NewFill)

    def _cell_readers(self) -> dict[str, CellReader]:
        readers: dict[str, CellReader] = {
            **dict.fromkeys(("exec_id", "order_id", "corrects"), read_key),
            **dict.fromkeys(("user", "venue_name", "comp_id", "client_id"), read_id),
            **dict.fromkeys(("credential_id", "seq_num"), read_whole_number),
            **dict.fromkeys(("internal", "validity", "expires_at_settlement", "taker"), read_flag),
            **dict.fromkeys(
                ("trade_date", "settle_date"), self._table.dates(["trade_date", "settle_date"]).read
            ),
            "transact_time": lambda text, _: text,
            "expiry": lambda text, _: text.lower(),
            "product": _check_product,
            "status": _check_status,
        }
        if self._is_blotter:
            numbers = self._table.numbers(["price"], amounts=["quantity"])
            return readers | {
                **dict.fromkeys(("symbol", "currency"), _read_code),
                "side": _read_side,
                "quantity": numbers.read_exact,
                "price": numbers.read_unabridged,
            }
        numbers = self._table.numbers(amounts=["buy_amt", "sell_amt"])
        return readers | {
            **dict.fromkeys(("buy_ccy", "sell_ccy"), _read_code),
            **dict.fromkeys(("buy_amt", "sell_amt"), numbers.read_exact),
        }


def _read_code(text: str, field: str) -> str:
    return text.upper()


def _read_side(text: str, field: str) -> str:
    if text.lower() not in _SIDES:
        raise Refused(f"{text!r:.70} is neither buy nor sell", field)
    return _SIDES[text.lower()]


def _check_product(text: str, field: str) -> None:
    if "swap" in text.lower():
        raise Refused(SWAP, field)


def _check_status(text: str, field: str) -> None:
    if _NO_TRADE.search(text):
        raise Refused(f"{text!r:.70} may be no trade; remove the row, or this column", field)
