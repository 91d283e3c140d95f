"""Coinbase's retail transaction history, and the fills of its exchange (once Pro and GDAX)."""

import re
from decimal import Decimal

from common.amounts import EXACT, parse_number
from common.errors import Refused
from imports.venues.export import Export, made_id
from imports.venues.layout import Cells, Layout, Trade
from positions.rules.fills import deals
from positions.rules.fills.deals import Deal
from positions.rules.symbols import NotSpot, asset

_TRADE = re.compile(r"(?:advanced?trade)?(buy|sell)")
_CONVERTED = re.compile(r"Converted ([0-9.,]+) (\w+) to ([0-9.,]+) (\w+)", re.IGNORECASE)
_WALLET = re.compile(r"\b([A-Z0-9]{2,10}) (?i:wallet)|(?i:cash) \(([A-Z]{3})\)")
_ON_MARKET = re.compile(r"(?:for ([0-9.,]+) \w+ )?on (\w+-[\w-]+)(?: at ([0-9.,]+))?", re.IGNORECASE)


def _read_fill(export: Export, cells: Cells) -> Trade:
    deal = export.deal(cells, cells["symbol"], fee_in_quote=True)
    return Trade(deal, export.moment(cells["time"]), export.id(cells))


def _read_transaction(export: Export, cells: Cells) -> Trade | None:
    kind = export.kind(cells, "kind_of_trade")
    if kind == "convert" and not cells.get("notes"):
        return _leg_of_conversion(export, cells)
    if kind == "convert":
        deal = _conversion(export, cells)
    elif side := _TRADE.fullmatch(kind):
        deal = _purchase_or_sale(export, cells, side[1])
    else:
        raise NotSpot(cells["kind_of_trade"])
    return _trade(export, cells, deal)


def _trade(export: Export, cells: Cells, deal: Deal) -> Trade:
    trade = Trade(deal, export.moment(cells["time"]), export.id(cells))
    # Older exports of the same trades have no ids.
    trade.former_id = made_id(trade) if trade.exec_id else ""
    return trade


def _purchase_or_sale(export: Export, cells: Cells, side: str) -> Deal:
    """The columns value a trade in the account's own currency. Only the notes name the market."""
    market = _ON_MARKET.search(cells.get("notes", ""))
    base, quote = pair = export.context.pair(market[2] if market else f"{cells['asset']}/{cells['quote']}")
    _require_own_row(export, cells, base)
    quantity = export.amount(cells, "quantity", base).copy_abs()
    wallets = {code for found in _WALLET.findall(cells.get("notes", "")) for code in found if code}
    if not market and (others := wallets - {base, quote}):
        raise Refused(
            f"names the {min(others)} wallet, but the row gives only its value in {quote}; "
            f"export the history with {min(others)} as the account's currency, "
            "or write that amount in Subtotal and Price Currency",
            "notes",
        )
    if not market or quote == cells["quote"].upper():
        fees = tuple((code, fee.copy_abs()) for code, fee in export.amounts.fees(cells, pair, quote))
        # The subtotal includes the spread, so it is not quantity times the price shown.
        return Deal(
            base, quote, side, quantity, None, export.amount(cells, "total", quote).copy_abs(), fees=fees
        )
    paid, price = (_noted(text) if text else None for text in (market[1], market[3]))
    if price is None and paid is None:
        raise Refused(f"says no amount of {quote}; import the exchange's fills instead", "notes")
    gross = EXACT.multiply(quantity, price) if price else paid
    fees = ((quote, abs(paid - gross)),) if paid and gross else ()
    return Deal(base, quote, side, quantity, None, gross, fees=fees)


def _conversion(export: Export, cells: Cells) -> Deal:
    noted = _CONVERTED.search(cells.get("notes", ""))
    if not noted:
        raise Refused("does not say what was converted; write: Converted 1 ETH to 0.05 BTC", "notes")
    base, quote = export.context.pair(f"{noted[2]}/{noted[4]}")
    _require_own_row(export, cells, base)
    return Deal(base, quote, "sell", _noted(noted[1]), None, _noted(noted[3]))


def _leg_of_conversion(export: Export, cells: Cells) -> Trade | None:
    """Without notes it has two rows of one time: what was given is below 0, and what was got above."""
    code = export.context.asset(cells["asset"], "asset")
    amount = export.amount(cells, "quantity", code)
    others = export.waiting.get((cells["time"], amount < 0), [])
    if not others:
        export.waiting.setdefault((cells["time"], amount >= 0), []).append(
            (export.line, (amount, code, cells))
        )
        return None
    same_id = [one for one in others if one[1][2].get("exec_id") == cells.get("exec_id")]
    others.remove(other := (same_id or others)[0])
    (given, base, its_row), (got, quote, _) = sorted(
        [(amount, code, cells), other[1]], key=lambda leg: leg[0]
    )
    base, quote = export.context.pair(f"{base}/{quote}")
    return _trade(export, its_row, Deal(base, quote, "sell", given.copy_abs(), None, got))


def _require_own_row(export: Export, cells: Cells, base: str) -> None:
    if asset(cells["asset"], export.context.decimals) != base:
        raise NotSpot("second row of a trade")


def _noted(text: str) -> Decimal:
    """Notes are in English, whatever a spreadsheet has made of the columns."""
    if not re.fullmatch(r"([0-9]+|[1-9][0-9]{0,2}(,[0-9]{3})+)(\.[0-9]*)?", text):
        raise Refused(f"{text!r:.70} is not a number such as 1,234.5", "notes")
    return deals.check_size(parse_number(text.replace(",", ""), "notes"), "notes")


LAYOUTS = [
    Layout(
        "Coinbase's exchange fills",
        {"exec_id": "trade id", "symbol": "product", "side": "side", "time": "created at"}
        | {"quantity": "size", "base": "size unit", "price": "price", "fee": "fee", "total": "total"},
        {"quote": "price/fee/total unit"},
        _read_fill,
        ids_per_pair=True,
    ),
    Layout(
        "Coinbase's transaction history",
        {"time": "Timestamp", "kind_of_trade": "Transaction Type", "asset": "Asset"}
        | {
            "quantity": "Quantity Transacted",
            "quote": "Price Currency, Spot Price Currency",
            "total": "Subtotal",
        },
        {"exec_id": "ID", "fee": "Fees and/or Spread, Fees", "notes": "Notes"},
        _read_transaction,
    ),
]


def _with_currency_in_headings(code: str) -> Layout:
    """The oldest history has headings such as USD Subtotal."""
    needed = {**LAYOUTS[1].needed, "total": f"{code} Subtotal"}
    del needed["quote"]
    return Layout(
        "Coinbase's older transaction history",
        needed,
        {"fee": f"{code} Fees", "notes": "Notes"},
        lambda export, cells: _read_transaction(export, cells | {"quote": code}),
    )


LAYOUTS += map(_with_currency_in_headings, ("USD", "EUR", "GBP", "CAD", "AUD", "SGD"))
