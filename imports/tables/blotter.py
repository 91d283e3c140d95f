"""A blotter's row as a deal, with each heading that can mean two things settled or refused."""

import re
from collections.abc import Mapping
from contextlib import suppress
from decimal import Context, Decimal
from functools import cached_property

from msgspec.structs import replace

from common.amounts import EXACT, ONE, plain, rounded, with_commas
from common.errors import Refused
from common.tables import Table
from common.tables.header import key
from common.tables.options import column_option, ignore_option
from common.tables.units import split_unit
from imports.read_context import ReadContext
from imports.tables.amounts import BLANKS, Amounts
from imports.tables.row_qualifiers import RowFlag
from positions.rules import symbols
from positions.rules.dates.settlement_days import is_national
from positions.rules.fills import deals
from positions.rules.fills.deals import Deal

FIELDS = (
    *("symbol", "side", "quantity", "filled", "price", "average_price", "total"),
    *("currency", "price_currency", "unit", "multiplier"),
)
SIDES = dict.fromkeys(["buy", "b", "bought", "bot", "1"], "buy") | dict.fromkeys(
    ["sell", "s", "sold", "sld", "2"], "sell"
)
# A swap's side may name both legs, the near one first.
_SWAP_SIDES = {"b/s": "buy", "buy/sell": "buy", "s/b": "sell", "sell/buy": "sell"}
CANCEL_MARK = "(ca.)"
# Without a quantity beside it, such a column may be the amount of either currency.
OF_EITHER_LEG = {"notional", "notionalamount", "value"}

_IN_LOTS = re.compile(
    r"\blots?\b|contracts|\b(mio|mm|mn|millions?|thousands?|000s?)\b|\([mk]\)", re.IGNORECASE
)
_MAYBE_LOTS = {"size", "volume", "vol"}
_METALS = {"XAU", "XAG", "XPT", "XPD"}
_OF_THIS_FILL = re.compile("last|fill|exec", re.IGNORECASE)
# Nobody deals less than a micro lot of a national currency, and hardly anyone as many lots.
_FEWEST_UNITS = 1000
_MOST_USD_IN_COINS = 5_000_000

Cells = dict[str, str]


def read_side(text: str) -> str:
    side = SIDES.get(text.lower()) or SIDES.get(text.lower().removesuffix(CANCEL_MARK).strip())
    if side is None:
        raise Refused(f"{text!r:.70} is neither buy nor sell" if text else "is required", "side")
    return side


def near_side(text: str) -> str:
    return _SWAP_SIDES.get(text.lower().replace(" ", ""), text)


def signed_side(quantity: Decimal, stated: str, *, cancels: bool) -> str:
    """A cancel has the side of the fill that it undoes, and may have the opposite sign."""
    if not stated:
        return "buy" if (quantity > 0) != cancels else "sell"
    side = read_side(stated)
    if quantity < 0 and side == "buy" and not cancels:
        raise Refused(
            "is below 0 in a buy; if the row undoes a fill, write its side as BUY (Ca.)", "quantity"
        )
    return side


class Blotter:
    def __init__(self, table: Table, context: ReadContext, mapped: set[str]) -> None:
        """`mapped` are the columns that the user has named."""
        self._table = table
        self._context = context
        self._decimals = context.decimals
        self._headings = has = table.headings
        keys = {name: key(heading) for name, heading in has.items()}
        per_fill = "quantity" in has and _OF_THIS_FILL.search(has["quantity"])
        self.size = "filled" if "filled" in has and not per_fill else "quantity" if "quantity" in has else ""
        by_average = "average_price" in has and (self.size == "filled" or "price" not in has)
        self._price = "average_price" if by_average else "price"
        table.require(["symbol"])
        if not self.size and not {"total", self._price} <= has.keys():
            table.require(["quantity"])
        if "total" not in has:
            table.require([self._price])
        self.amounts = Amounts(
            table, context, [self._price, "far_price"], ["quantity", "filled", "total", "fee", "far_quantity"]
        )
        if "side" not in has and not self._has_signs():
            table.require(["side"])
        self._shows_fills = self.size == "filled" or bool(per_fill)
        self._in_lots = bool(_IN_LOTS.search(has.get(self.size, "").replace("_", " ")))
        if self._in_lots and not (context.options.lot_size or "multiplier" in has):
            raise Refused(
                f"the column {has[self.size]!r:.70} counts no units; give --lot-size, such as 100000"
            )
        self._maybe_lots = keys.get(self.size) in _MAYBE_LOTS
        self._is_amount = keys.get("quantity") == "amount" and "quantity" not in mapped
        is_vague = keys.get("quantity") in OF_EITHER_LEG and "quantity" not in mapped
        self._either_leg = keys["quantity"] if is_vague else ""
        # Beside our own heading exec_id, `currency` is ours too.
        is_ours = "currency" in mapped or keys.get("exec_id") == "execid"
        self._surely_dealt = is_ours or keys.get("currency", "").startswith(("dealt", "notional"))
        self._is_simple = self.size == "quantity" and not (
            has.keys() & {"total", "currency", "unit", "multiplier", "fee"}
            or context.options.lot_size
            or self._maybe_lots
            or self._is_amount
            or self._either_leg
        )

    def roles(self) -> dict[str, str]:
        """Those that differ from the column's name."""
        roles = {
            "currency": "dealt currency, or that of the price",
            "total": "total, checked against the price",
        }
        if self.size == "filled":
            roles |= {"filled": "quantity", "quantity": "size of the order, or total"}
        else:
            roles["filled"] = "not used"
        if self._surely_dealt:
            roles["currency"] = "dealt currency"
        unused = "price" if self._price == "average_price" else "average_price"
        return roles | {self._price: "price", unused: "not used"}

    def deal(self, cells: Cells, signs: RowFlag, shown_by: str) -> Deal | None:
        """None for an order of which nothing was filled. `shown_by` is the column of its status."""
        base, quote = pair = self._context.pair(cells["symbol"])
        size = self.size or "total"
        if size == "filled" and cells[size] in BLANKS and RowFlag.NOT_FILLED in signs:
            return None
        quantity, unit = self.amounts.with_unit(cells[size], size, pair)
        if size == "filled" and not quantity:
            return None
        if signs:
            self._check_status(cells, signs, shown_by, abs(quantity))
        if "side" in cells and not cells["side"]:
            raise Refused("is required", "side")
        side = signed_side(quantity, cells.get("side", ""), cancels=bool(signs) and RowFlag.CANCELS in signs)
        has_price = cells.get(self._price, "") not in BLANKS or "total" not in cells
        price = self.amounts.price(cells[self._price], quote, self._price) if has_price else None
        deal = Deal(base, quote, side, quantity.copy_abs(), price)
        return deal if self._is_simple and not unit else self._settled(deal, unit, cells)

    def check_amount(self, deal: Deal, cells: Cells) -> None:
        """`Amount` alone is a quantity in FX. On an exchange it may be the cost, which shows in its size."""
        if not self._is_amount or self.size != "quantity" or deal.total or is_national(deal.base):
            return
        if cells.get("currency") or cells.get("unit") or split_unit(cells["quantity"])[1]:
            return
        worth = deal.quantity * self._context.references[deal.base].rate
        if worth > _MOST_USD_IN_COINS and (deal.price or ONE) > 2:
            raise self._of_either_leg(deal)

    def mend_of_total(self, deal: Deal) -> str:
        """For a total that is not quantity times price. A round factor between them is a lot size."""
        if deal.total and deal.price and deal.dealt_in_base and not self._context.options.lot_size:
            lot = Context(prec=1).plus(deal.total / deal.price / deal.quantity)
            if lot != 1 and deals.fits(
                replace(deal, quantity=deal.quantity * lot), self._decimals[deal.other]
            ):
                return f"mend the row, or give --lot-size {plain(lot)} if its quantity counts lots"
        ignore = ignore_option(self._headings.get("total") or self._headings["quantity"])
        return f"mend the row, or give {ignore} if that column is something else"

    def _of_either_leg(self, deal: Deal) -> Refused:
        first, second = (column_option(name, self._headings["quantity"]) for name in ("quantity", "total"))
        doubt = f"{with_commas(deal.quantity)} may be {deal.base} or {deal.quote}"
        return Refused(f"{doubt}; give {first} for the first, or {second}", "quantity")

    def _is_cost(self, deal: Deal, cells: Cells) -> bool:
        """In FX a notional is of the dealt currency. On an exchange it is mostly the cost."""
        if cells.get("total", "") not in BLANKS or (self._either_leg != "value" and is_national(deal.base)):
            return False
        if not is_national(deal.base) and self._has_too_many_coins:
            return True
        raise self._of_either_leg(deal)

    @cached_property
    def _has_too_many_coins(self) -> bool:
        for cells in self._table.look_ahead():
            with suppress(Refused):
                base = self._context.pair(cells["symbol"])[0]
                rate, count = (
                    self._context.references[base].rate,
                    self.amounts.of(cells["quantity"], "", base),
                )
                if not is_national(base) and rate > 2 and abs(count) * rate > _MOST_USD_IN_COINS:
                    return base not in _METALS
        return False

    def _settled(self, deal: Deal, unit: str, cells: Cells) -> Deal:
        unit = unit or symbols.asset(cells.get("unit", ""), self._decimals)
        deal.fees = self.amounts.charges(cells, (deal.base, deal.quote))
        if unit not in ("", deal.base, deal.quote):
            raise Refused(f"is in {unit:.20}, which is neither {deal.base} nor {deal.quote}", "quantity")
        dealt = self._currency(cells)
        is_cost = self._either_leg and not (unit or dealt) and self._is_cost(deal, cells)
        if is_cost or not self.size or (unit == deal.quote and dealt != unit):
            return self._from_total(deal)
        total_unit = ""
        if cells.get("total", "") not in BLANKS:
            total, total_unit = self.amounts.with_unit(cells["total"], "total", (deal.base, deal.quote))
            deal.total = total.copy_abs()
        if dealt and unit != deal.base:
            deal.dealt_in_base = self._is_dealt_in_base(deal, dealt)
        if total_unit in self._decimals and total_unit != deal.other:
            mend = f"give {ignore_option(self._headings['total'])}"
            raise Refused(f"is in {total_unit}, not in {deal.other}; {mend}", "total")
        if not unit:
            deal.quantity = EXACT.multiply(deal.quantity, self._lot(deal, cells))
        if (
            deal.total is None
            and self._is_amount
            and self.size == "filled"
            and cells["quantity"] not in BLANKS
        ):
            self._settle_amount(deal, cells)
        if deal.total is not None and deal.price is not None:
            self._settle_total(deal)
        return deal

    def _currency(self, cells: Cells) -> str:
        text = cells.get("currency", "")
        return "" if text in BLANKS else symbols.asset(text, self._decimals)

    def _from_total(self, deal: Deal) -> Deal:
        """The row gives only what it paid or got. Its side is still that of the base."""
        if deal.price is None:
            raise Refused("is required", "price")
        quantity = EXACT.divide(deal.quantity, deals.check_price(deal.price))
        quantity = rounded(deals.check_size(quantity, "total"), self._decimals[deal.base])
        return replace(deal, quantity=quantity, price=None, total=deal.quantity)

    def _is_dealt_in_base(self, deal: Deal, currency: str) -> bool:
        if currency == deal.base:
            return True
        if currency != deal.quote:
            raise Refused(f"{currency!r:.70} is neither {deal.base} nor {deal.quote}", "currency")
        as_base = deals.fits(deal, self._decimals[deal.quote])
        as_quote = deals.fits(replace(deal, dealt_in_base=False), self._decimals[deal.base])
        if as_base != as_quote:
            return as_base
        if self._surely_dealt or self._names_a_base:
            return False
        first, second = (
            column_option(name, self._headings["currency"]) for name in ("currency", "price_currency")
        )
        raise Refused(
            f"{currency} may be the currency of the quantity or of the price; "
            f"give {first} for the first, or {second}",
            "currency",
        )

    def _lot(self, deal: Deal, cells: Cells) -> Decimal:
        if lot := self._context.options.lot_size:
            return lot
        text = cells.get("multiplier", "")
        stated = ONE if text in BLANKS else self.amounts.numbers.read(text, "multiplier")
        decimals = self._decimals[deal.other]
        if self._in_lots and text in BLANKS:
            raise Refused("is required, unless --lot-size is given", "multiplier")
        if self._in_lots or deals.fits(replace(deal, quantity=deal.quantity * stated), decimals):
            return stated
        if deals.fits(deal, decimals):
            return ONE
        if stated != ONE:
            mend = f"give --lot-size {stated} if the quantity counts contracts, or --lot-size 1"
            raise Refused(f"is {stated}; {mend}", "multiplier")
        is_fx = is_national(deal.quote) and (is_national(deal.base) or deal.base in _METALS)
        if self._maybe_lots and is_fx and deal.quantity < _FEWEST_UNITS:
            mend = "give --lot-size, such as 100000, or --lot-size 1 for units"
            raise Refused(f"{with_commas(deal.quantity)} may be lots; {mend}", self.size)
        return ONE

    def _settle_amount(self, deal: Deal, cells: Cells) -> None:
        """Beside what was filled, `Amount` is what that cost, or else the size of the order."""
        amount, unit = self.amounts.with_unit(cells["quantity"], "quantity", (deal.quote,))
        stated = replace(deal, total=amount.copy_abs())
        is_order = unit != deal.quote and abs(amount) >= deal.quantity
        if deals.fits(stated, self._decimals[deal.other]) or not is_order:
            deal.total = stated.total

    def _settle_total(self, deal: Deal) -> None:
        decimals = self._decimals[deal.other]
        if deal.total == deal.quantity and not deals.fits(deal, decimals):
            deal.total = None  # a notional in the dealt currency
        elif deal.fees and not deal.fees[0][0] and not deals.fits(replace(deal, fees=()), decimals):
            # The total includes the fee, so both are in one currency.
            deal.fees = ((deal.other, deal.fees[0][1]),)

    def _check_status(self, cells: Cells, signs: RowFlag, shown_by: str, filled: Decimal) -> None:
        if RowFlag.NOT_FILLED in signs and RowFlag.CANCELS not in signs:
            ordered = cells.get("quantity", "") if self.size == "filled" and not self._is_amount else ""
            # An order that ended early keeps what it had filled.
            if ordered in BLANKS or filled >= abs(self.amounts.with_unit(ordered, "quantity")[0]):
                raise no_trade(cells, shown_by, self._headings)
        elif RowFlag.PARTLY_FILLED in signs and not self._shows_fills:
            ignore = ignore_option(self._headings[shown_by])
            mend = f"give --column filled=HEADING, or {ignore} if each row is a fill"
            raise Refused(
                f"{cells[shown_by]!r:.70}, and no column says how much was filled; {mend}", shown_by
            )

    def _has_signs(self) -> bool:
        return any(cells.get(self.size, "").startswith(("-", "(")) for cells in self._table.look_ahead())

    @cached_property
    def _names_a_base(self) -> bool:
        """A column that does is not the price's currency."""
        for cells in self._table.look_ahead():
            with suppress(Refused):
                if self._currency(cells) == self._context.pair(cells["symbol"])[0]:
                    return True
        return False


def no_trade(cells: Cells, column: str, headings: Mapping[str, str]) -> Refused:
    mend = f"remove the row, or give {ignore_option(headings[column])} if every row is a trade"
    return Refused(f"{cells[column]!r:.70} may be no trade; {mend}", column)


def as_one(first: Deal, second: Deal, decimals: int) -> Deal | None:
    """If one row is a deal's base and the other what that cost, the deal. Both have one price."""
    if first.side == second.side or (first.base, first.quote) != (second.base, second.quote):
        return None
    if first.price is None or first.quantity == second.quantity or first.total or second.total:
        return None
    for deal, cost in ((first, second), (second, first)):
        if deals.agrees(cost.quantity, deal.quantity, first.price, decimals):
            return replace(deal, total=cost.quantity, fees=first.fees + second.fees)
    return None
