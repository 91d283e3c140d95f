"""OKX's trading history, which has a row for each leg, and the trade list of its time as OKEx."""

import re
from decimal import Decimal
from typing import NamedTuple

from common.errors import Refused
from imports.tables.amounts import negated
from imports.tables.blotter import SIDES, signed_side
from imports.venues.export import Export
from imports.venues.layout import Cells, Layout, Trade
from positions.rules.fills import deals
from positions.rules.fills.deals import Deal, Fee
from positions.rules.symbols import NotSpot

_OTHER_KIND = re.compile("margin|swap|perp|futur|option|transfer|liquidat")
_ROUNDING = Decimal("0.0000001")
_MAX_WAITING = 100_000


class _Leg(NamedTuple):
    amount: Decimal  # below 0 if it was given
    fees: tuple[Fee, ...]
    cells: Cells


def _read_leg(export: Export, cells: Cells) -> Trade | None:
    _require_spot(export, cells)
    base, quote = pair = export.context.pair(cells["symbol"])
    currency = export.context.asset(cells["currency"], "currency")
    if currency not in pair:
        raise NotSpot(f"fee in {currency}")
    price = export.amounts.price(cells["price"], quote) if "price" in cells else None
    leg, is_base = _leg(export, cells, currency), currency == base
    fill = export.id(cells, "order_id"), pair, price, (leg.amount > 0) == is_base
    others = export.waiting.get((*fill, not is_base), [])
    for place, (_, other) in enumerate(others):
        bought, cost = (leg, other) if is_base else (other, leg)
        quantity, total = bought.amount.copy_abs(), cost.amount.copy_abs()
        if price is None or deals.agrees(total, quantity, price, export.context.decimals[quote]):
            del others[place]
            if not others:
                del export.waiting[*fill, not is_base]
            side = "buy" if bought.amount > 0 else "sell"
            deal = Deal(base, quote, side, quantity, price, total, fees=bought.fees + cost.fees)
            return Trade(deal, export.moment(bought.cells["time"]), export.id(bought.cells))
    if len(export.waiting) > _MAX_WAITING:
        raise Refused("too many legs are without their other; sort the file by time")
    export.waiting.setdefault((*fill, is_base), []).append((export.line, leg))
    return None


def _require_spot(export: Export, cells: Cells) -> None:
    kind, is_trade = export.kind(cells, "kind_of_trade"), cells.get("side", "buy").lower() in SIDES
    if kind == "spot" or ("convert" in kind and is_trade and "-" in cells["symbol"]):
        return
    if is_trade and cells["symbol"].count("-") == 1 and not _OTHER_KIND.search(kind):
        mend = "write Spot if it is a spot trade, or remove the row"
        raise Refused(f"{cells['kind_of_trade']!r:.70} is no kind that we know; {mend}", "kind_of_trade")
    raise NotSpot(cells["kind_of_trade"])


def _leg(export: Export, cells: Cells, currency: str) -> _Leg:
    """`Amount` has been in either currency over the years. The change of the balance is always this leg's."""
    # Even without --fees it must be read, since the balance has changed by it.
    export.amount(cells, "fee", cells.get("fee_currency") or currency)
    fees = negated(export.amounts.fees(cells, (currency, currency), currency))
    moved = export.amount(cells, "change", currency) + sum(fee for code, fee in fees if code == currency)
    stated = export.amount(cells, "quantity", currency).copy_sign(moved)
    return _Leg(stated if abs(stated - moved) <= _ROUNDING else moved, fees, cells)


def _read_trade(export: Export, cells: Cells) -> Trade:
    base, quote = pair = export.context.pair(cells["symbol"])
    quantity = export.amount(cells, "quantity", base)
    deal = Deal(
        base,
        quote,
        signed_side(quantity, "", cancels=False),
        quantity,
        export.amounts.price(cells["price"], quote),
        export.total(cells, quote),
        fees=negated(export.amounts.fees(cells, pair)),
    )
    return Trade(deal, export.moment(cells["time"]), export.id(cells))


LAYOUTS = [
    Layout(
        "OKX's trading history",
        {"exec_id": "id", "order_id": "Order id", "time": "Time", "kind_of_trade": "Trade Type"}
        | {"symbol": "Symbol, Instrument", "quantity": "Amount", "fee": "Fee", "change": "Balance Change"}
        | {"currency": "Balance Unit, Unit"},
        {"side": "Action, Type", "price": "Filled Price", "fee_currency": "Fee Unit"},
        _read_leg,
    ),
    Layout(
        "OKEx's trades",
        {"exec_id": "Trade ID", "time": "Trade Time", "symbol": "Pairs", "quantity": "Amount"}
        | {"price": "Price", "total": "Total", "liquidity": "taker/maker", "fee": "Fee"},
        {"order_id": "Order ID", "base": "unit"},
        _read_trade,
        ids_per_pair=True,
    ),
]
