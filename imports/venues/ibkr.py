"""Interactive Brokers' trades and trade confirmations. Only those of currencies are booked."""

import re
from datetime import date, datetime
from zoneinfo import ZoneInfo

from common.errors import Refused
from common.tables.cells import read_key
from imports.tables.amounts import negated
from imports.tables.blotter import CANCEL_MARK, signed_side
from imports.venues.export import Export
from imports.venues.layout import Cells, Layout, Trade
from positions.rules.fills.deals import Deal
from positions.rules.symbols import NotSpot

# Unless an account is set otherwise, its statements are in this zone.
_ZONE = ZoneInfo("America/New_York")
_PACKED_TIME = re.compile(r"[;, ]+(\d\d):?(\d\d):?(\d\d)")


def _read(export: Export, cells: Cells) -> Trade:
    if export.kind(cells, "asset_class") not in ("cash", "forex"):
        raise NotSpot(cells["asset_class"])
    if cells.get("detail", "").upper() not in ("", "EXECUTION"):
        raise NotSpot(f"{cells['detail']} summary")
    base, quote = pair = export.context.pair(cells["symbol"])
    kind, side = cells.get("kind_of_trade", "").lower(), cells.get("side", "")
    cancels = "cancel" in kind or side.lower().endswith(CANCEL_MARK)
    quantity = export.amount(cells, "quantity", base)
    # A commission is below 0, and its refund with a cancel above.
    fees = export.amounts.fees(cells, pair)
    deal = Deal(
        base,
        quote,
        signed_side(quantity, side, cancels=cancels),
        quantity,
        export.amounts.price(cells["price"], quote),
        export.total(cells, quote),
        fees=fees if cancels else negated(fees),
    )
    ids = [read_key(cells.get(role, ""), role) for role in ("exec_id", "execution_id", "original_id")]
    settles = export.times.date(cells["settle_date"], "settle_date") if cells.get("settle_date") else None
    if cancels:
        return Trade(deal, _when(export, cells), ids[0], settles, True, ids[2].strip("0") and ids[2])
    if "exec_id" in cells and not (ids[0] or ids[1]):
        raise Refused("is required", "exec_id")
    return Trade(deal, _when(export, cells), ids[0] or ids[1], settles, former_id=ids[0] and ids[1])


def _when(export: Export, cells: Cells) -> datetime | date:
    if cells.get("trade_date"):
        return export.times.date(cells["trade_date"], "trade_date")
    text = _PACKED_TIME.sub(r" \1:\2:\3", cells.get("time", ""), count=1)
    moment = export.times.read(text, "time")
    if moment is None:
        return export.times.date(text, "time")
    return moment if moment.tzinfo else moment.replace(tzinfo=export.context.options.zone or _ZONE)


FLEX_CSV = Layout(
    "Interactive Brokers' Flex CSV",
    {"asset_class": "AssetClass, Asset Category", "symbol": "Symbol", "quantity": "Quantity"}
    | {"price": "TradePrice, T. Price, Price"},
    {"exec_id": "TradeID, IBExecID, ExecID, TransactionID", "execution_id": "ExecID, IBExecID"}
    | {"trade_date": "TradeDate", "time": "DateTime", "settle_date": "SettleDateTarget, SettleDate"}
    | {"side": "Buy/Sell", "total": "Proceeds, TradeMoney, Amount", "kind_of_trade": "TransactionType"}
    | {"fee": "IBCommission, Commission", "fee_currency": "IBCommissionCurrency, CommissionCurrency"}
    | {"original_id": "OrigTradeID", "detail": "LevelOfDetail"},
    _read,
)
FLEX_XML = FLEX_CSV._replace(name="Interactive Brokers' Flex XML")
ACTIVITY = FLEX_CSV._replace(name="Interactive Brokers' activity statement")
HISTORY = FLEX_CSV._replace(name="Interactive Brokers' transaction history")
