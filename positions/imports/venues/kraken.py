"""Kraken's trades. A trade on margin exchanges the currencies all the same."""

import re

from positions.imports.blotter import read_side
from positions.imports.deals import Deal
from positions.imports.symbols import NotSpot
from positions.imports.venues.export import Export
from positions.imports.venues.layout import Cells, Layout, Trade

_OTHER_CLASS = re.compile("equit|token|stock|deriv|futur", re.IGNORECASE)


def _read(export: Export, cells: Cells) -> Trade:
    if _OTHER_CLASS.search(cells.get("asset_class", "")):
        raise NotSpot(cells["asset_class"])
    base, quote = pair = export.reading.pair(cells["symbol"])
    deal = Deal(
        base,
        quote,
        read_side(cells["side"]),
        export.amount(cells, "quantity", base),
        export.amounts.price(cells["price"], quote),
        export.total(cells, quote),
        fees=export.amounts.fees(cells, pair, quote),
    )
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
