"""The far leg of a swap that a table states in one row."""

from decimal import Decimal
from typing import Any

from msgspec.structs import replace

from common.amounts import EXACT, plain
from common.errors import Refused
from imports.read_context import ReadContext
from imports.tables.amounts import BLANKS, Amounts
from imports.tables.blotter import Cells
from imports.times import Times
from positions.rules.fills.deals import Deal
from positions.rules.symbols import NotSpot

OF_A_DEAL = ("far_quantity", "far_price")
OF_TWO_LEGS = ("far_buy_amt", "far_sell_amt")
COLUMNS = ("far_settle_date", "far_fixing_date", *OF_A_DEAL, *OF_TWO_LEGS)


class FarLegs:
    """Gives a fill's `far`, as the API takes it; or None for a row that is no swap."""

    def __init__(self, context: ReadContext, amounts: Amounts, times: Times) -> None:
        self._context, self._amounts, self._times = context, amounts, times

    def of_deal(self, line: int, cells: Cells, near: Deal, fields: dict[str, Any]) -> dict[str, Any] | None:
        """The row's side is the near leg's."""
        if not (dates := self._dates(cells, ["far_price"])):
            return None
        far = replace(near, side="sell" if near.side == "buy" else "buy", total=None, fees=())
        far.price = self._amounts.price(cells["far_price"], near.quote, "far_price")
        if _is_stated(cells, "far_quantity"):
            # It is in the lots that the near leg's is in.
            stated, as_near = (self._size(cells, name, near) for name in ("far_quantity", "quantity"))
            far.quantity = EXACT.divide(EXACT.multiply(stated, near.quantity), as_near)
        try:
            _, bought, _, sold = self._context.legs(line, far, fields["trade_date"])
        except Refused as refused:
            raise Refused(refused.message, f"far_{refused.field}") from None
        return dates | {"buy_amt": plain(bought), "sell_amt": plain(sold)}

    def of_two_legs(self, cells: Cells) -> dict[str, Any] | None:
        if not (dates := self._dates(cells, list(OF_TWO_LEGS))):
            return None
        read = self._amounts.numbers.read_exact
        return dates | {name.removeprefix("far_"): plain(read(cells[name], name)) for name in OF_TWO_LEGS}

    def _size(self, cells: Cells, name: str, deal: Deal) -> Decimal:
        if not _is_stated(cells, name):
            raise Refused("is required beside a far quantity", name)
        return self._amounts.with_unit(cells[name], name, (deal.base, deal.quote))[0].copy_abs()

    def _dates(self, cells: Cells, needed: list[str]) -> dict[str, Any]:
        if not is_swap(cells):
            return {}
        if self._context.options.spot_only:
            raise NotSpot("swap")
        for name in ("far_settle_date", *needed):
            if not _is_stated(cells, name):
                raise Refused(f"is required for a swap; fill it in, or give --column {name}=HEADING", name)
        names = (name for name in ("far_settle_date", "far_fixing_date") if _is_stated(cells, name))
        return {name.removeprefix("far_"): self._times.date(cells[name], name) for name in names}


def is_swap(cells: Cells) -> bool:
    return any(_is_stated(cells, name) for name in COLUMNS)


def _is_stated(cells: Cells, name: str) -> bool:
    """Exports write 0 where there is no far leg."""
    return cells.get(name, "") not in BLANKS and bool(cells[name].strip("0.,"))
