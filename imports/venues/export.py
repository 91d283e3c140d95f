"""A file in a venue's layout: what the layouts' readers may ask of it, and what becomes of their trades."""

import unicodedata
from collections.abc import Iterator, Mapping
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Any

from common.amounts import DECIMALS, rounded
from common.errors import Refused
from common.tables import Faults, ReadOptions, Table
from common.tables.cells import read_key
from common.tables.grid import Grid
from common.tables.header import key
from imports import times
from imports.fill_file import Bust, Read, RowIdentity
from imports.read_context import ReadContext, new_fill
from imports.tables.amounts import BLANKS, Amounts
from imports.tables.blotter import read_side, signed_side
from imports.times import Times
from imports.venues.layout import Cells, Layout, Trade
from positions.rules.fills import deals
from positions.rules.fills.deals import Deal, Disagrees
from positions.rules.symbols import NotSpot

_AMOUNTS = ["quantity", "total", "fee", "change"]


class Export:
    def __init__(self, layout: Layout, grid: Grid, options: ReadOptions, context: ReadContext) -> None:
        if not context.user:
            raise Refused(f"{layout.name} names no user of ours; name the user with --user")
        if context.options.lot_size:
            raise Refused(f"{layout.name} counts units, not lots", "--lot-size")
        places = layout.places(grid.header) or {}
        self._read, self._table = layout.read, Table(grid, places, options)
        self.context, self.layout = context, layout.name
        self.line_count, self.notes = self._table.line_count, self._table.notes
        self.headings: Mapping[str, str] = self._table.headings
        roles = {place: role.replace("_", " ") for role, place in places.items()}
        self.roles = [(name, roles.get(place, "not used")) for place, name in enumerate(grid.header) if name]
        self.shared_ids = context.options.shared_ids or ("pairs" if layout.ids_per_pair else "")
        if "exec_id" not in places and self.shared_ids != "repeat":
            self.shared_ids = "made"
        self.amounts = Amounts(self._table, context, ["price"], _AMOUNTS, usual="point")
        self.times = Times(self._table.dates(["time", "trade_date", "settle_date"]))
        titles = " ".join(cell for _, cells in grid.above[:-1] for cell in cells if "zone" in cell.lower())
        self._zone = (
            times.zone_in_heading(self.headings.get("time", ""))
            or times.zone_in_title(titles)
            or context.options.zone
            or times.zone_in_title(context.name)
        )
        self.line = 0
        # For layouts with a row for each leg: a key -> the line and the leg of each row without its other.
        self.waiting: dict[Any, list[tuple[int, Any]]] = {}

    def reports(self, faults: Faults) -> Iterator[Read]:
        for line, cells in self._table.rows(faults):
            self.line = line
            try:
                if trade := self._read(self, cells):
                    yield self._report(trade)
            except NotSpot as other:
                self.context.skip(other.kind)
            except Disagrees as refused:
                faults.add(self.line, Refused(f"{refused.message}; export the file afresh", refused.field))
            except Refused as refused:
                self.context.refuse(self.line, refused, faults)
        for line in sorted(line for legs in self.waiting.values() for line, _ in legs):
            faults.add(
                line, Refused("this is one leg of a fill, and no row is its other; export all currencies")
            )
        self.notes += self.context.finish(faults)

    def amount(self, cells: Cells, role: str, currency: str) -> Decimal:
        """With its sign."""
        return self.amounts.of(cells[role], role, currency)

    def total(self, cells: Cells, currency: str) -> Decimal | None:
        return None if cells.get("total", "") in BLANKS else self.amount(cells, "total", currency).copy_abs()

    def deal(self, cells: Cells, symbol: str, *, fee_in_quote: bool = False) -> Deal:
        """Of a row that has a side, a quantity, a price and a total."""
        base, quote = pair = self.context.pair(symbol)
        quantity, price = self.amount(cells, "quantity", base), self.amounts.price(cells["price"], quote)
        side = signed_side(quantity, read_side(cells["side"]), cancels=False)
        fees = self.amounts.fees(cells, pair, quote if fee_in_quote else "")
        return Deal(base, quote, side, quantity, price, self.total(cells, quote), fees=fees)

    def kind(self, cells: Cells, role: str) -> str:
        """In a spelling to compare. A row that says nothing here may be a trade, so it is not skipped."""
        if not (kind := key(unicodedata.normalize("NFKC", cells[role]))):
            raise Refused("is required", role)
        return kind

    def id(self, cells: Cells, role: str = "exec_id") -> str:
        if role in cells and not cells[role]:
            raise Refused("is required", role)
        # OKX puts a byte-order mark before each id.
        text = cells.get(role, "")
        return read_key(text.lstrip("\ufeff") if text.startswith("\ufeff") else text, role)

    def moment(self, text: str) -> datetime | date:
        moment = self.times.read(text, "time")
        if moment is None:
            return self.times.date(text, "time")
        return moment if moment.tzinfo else moment.replace(tzinfo=self._zone or UTC)

    def _report(self, trade: Trade) -> Read:
        deal, when, moment, former_date = trade.deal, trade.when, None, None
        if isinstance(when, datetime):
            moment, as_utc = times.moment_text(when), times.business_date(when.replace(tzinfo=None), "time")
            when = times.business_date(when, "time")
            former_date = None if as_utc == when else as_utc
        if trade.cancels and trade.former_id:
            return self.line, Bust(self.context.user, None, None, trade.former_id[:100], when), RowIdentity()
        deal.quantity = rounded(deal.quantity.copy_abs(), DECIMALS)
        if not deal.quantity:
            raise NotSpot("too small to book")
        fields = {"user": self.context.user, "trade_date": when, "settle_date": trade.settles}
        fields["exec_id"] = trade.exec_id or made_id(trade)
        fill = new_fill(fields, self.context.legs(self.line, deal, when, trusted=True), cancels=trade.cancels)
        return self.line, fill, RowIdentity(moment, trade.former_id[:100] or None, former_date)


def made_id(trade: Trade) -> str:
    deal, when = trade.deal, trade.when
    moment = times.moment_text(when) if isinstance(when, datetime) else when
    quantity = rounded(deal.quantity.copy_abs(), DECIMALS)
    return deals.made_id(moment, deal.base, deal.quote, deal.side, quantity, deal.price or "", "")
