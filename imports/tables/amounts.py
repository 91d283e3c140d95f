"""The amounts in a table's cells, with their units, and the fees among them."""

from decimal import Decimal
from functools import cached_property

from common.amounts import EXACT
from common.errors import Refused
from common.shapes import surely_in_range
from common.tables import Table
from common.tables.grid import StoredNumber
from common.tables.units import is_sign, split_unit
from imports.read_context import ReadContext
from positions.rules import symbols
from positions.rules.fills import deals
from positions.rules.fills.deals import Fee

BLANKS = frozenset({"", "\\N", "NULL", "null"})

is_plain_amount = surely_in_range(8)


class Amounts:
    def __init__(
        self, table: Table, context: ReadContext, prices: list[str], amounts: list[str], *, usual: str = ""
    ) -> None:
        self._table = table
        self._context = context
        self.numbers = table.numbers(prices, amounts=amounts, usual=usual)

    def with_unit(self, text: str, field: str, expected: tuple[str, ...] = ()) -> tuple[Decimal, str]:
        if text in BLANKS:
            raise Refused("is required", field)
        if text.isdigit() or isinstance(text, StoredNumber):
            return deals.check_size(self.numbers.read_exact(text, field), field), ""
        number, unit = split_unit(text, expected)
        amount = deals.check_size(self.numbers.read_exact(number, field), field)
        return amount, unit and symbols.asset(unit, self._context.decimals)

    def of(self, text: str, field: str, currency: str) -> Decimal:
        """An amount that can only be of this currency."""
        amount, unit = self.with_unit(text, field, (currency,))
        if unit and unit != currency and not is_sign(unit):
            raise Refused(f"{text!r:.70} is not in {currency}", field)
        return amount

    def price(self, text: str, quote: str, field: str = "price") -> Decimal:
        if is_plain_amount(text) or isinstance(text, StoredNumber):
            return self.numbers.read_unabridged(text, field)
        return self.of(text, field, quote)

    def fees(self, cells: dict[str, str], pair: tuple[str, str], usual: str = "") -> tuple[Fee, ...]:
        """With the file's own sign. `usual` is the currency where the row names none."""
        if cells.get("fee", "") in BLANKS:
            return ()
        try:
            fee, unit = self.with_unit(cells["fee"], "fee", pair)
        except Refused:
            if self._context.options.fees:
                raise
            return ()
        named = symbols.asset(cells.get("fee_currency", ""), self._context.decimals)
        return (((unit if not is_sign(unit) else "") or named[:20] or usual, fee),)

    def charges(self, cells: dict[str, str], pair: tuple[str, str]) -> tuple[Fee, ...]:
        """For a file of unknown habits."""
        fees = self.fees(cells, pair)
        return negated(fees) if fees and fees[0][1] and self._charges_are_negative else fees

    @cached_property
    def _charges_are_negative(self) -> bool:
        """Rebates are the exception, so the sign that most fees have is that of a charge."""
        fees = (split_unit(cells["fee"])[0] for cells in self._table.look_ahead())
        return sum(1 if fee.startswith("-") else -1 for fee in fees if fee.strip("-0., ")) > 0


def negated(fees: tuple[Fee, ...]) -> tuple[Fee, ...]:
    return tuple((currency, EXACT.minus(fee)) for currency, fee in fees)
