"""Binance's spot trade history. It has no ids, and two equal rows are two fills."""

import re

from common.tables.units import split_unit
from imports.venues.export import Export
from imports.venues.layout import Cells, Layout, Trade

_SHORT_YEAR = re.compile(r"\d\d-\d\d-\d\d ")


def _read(export: Export, cells: Cells) -> Trade:
    deal = export.deal(cells, _symbol(cells))
    time = cells["time"]
    is_short = export.headings["time"].lower() == "time" and _SHORT_YEAR.match(time)
    return Trade(deal, export.moment(f"20{time}" if is_short else time))


def _symbol(cells: Cells) -> str:
    """The row says where its symbol is cut, which USDTUSD alone does not."""
    symbol = cells["symbol"].upper()
    quote = cells.get("quote", "").upper() or split_unit(cells["total"])[1]
    return (
        f"{symbol.removesuffix(quote)}/{quote}"
        if quote and symbol.isalnum() and symbol.endswith(quote)
        else symbol
    )


_BOTH = {"time": "Date, Time", "price": "Price", "fee": "Fee"}

LAYOUTS = [
    Layout(
        "Binance's trade history",
        _BOTH | {"symbol": "Pair", "side": "Side", "quantity": "Executed", "total": "Amount"},
        {},
        _read,
    ),
    Layout(
        "Binance's older trade history",
        _BOTH
        | {"symbol": "Market, Pair", "side": "Type", "quantity": "Amount", "total": "Total"}
        | {"fee_currency": "Fee Coin"},
        {"base": "Base Asset", "quote": "Quote Asset"},
        _read,
    ),
]
