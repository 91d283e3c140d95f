"""Kraken's trades. A trade on margin exchanges the currencies all the same."""

import re

from imports.venues.export import Export
from imports.venues.layout import Cells, Layout, Trade
from positions.rules.symbols import NotSpot

_OTHER_CLASS = re.compile("equit|token|stock|deriv|futur", re.IGNORECASE)


def _read(export: Export, cells: Cells) -> Trade:
    if _OTHER_CLASS.search(cells.get("asset_class", "")):
        raise NotSpot(cells["asset_class"])
    deal = export.deal(cells, cells["symbol"], fee_in_quote=True)
    return Trade(deal, export.moment(cells["time"]), export.id(cells))


LAYOUTS = [
    Layout(
        "Kraken's trades",
        {"exec_id": "txid", "symbol": "pair", "time": "time", "side": "type"}
        | {"price": "price", "total": "cost", "quantity": "vol"},
        {"fee": "fee", "asset_class": "aclass"},
        _read,
    )
]
