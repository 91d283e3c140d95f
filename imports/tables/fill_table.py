"""Tables of fills in no venue's layout: with two legs, or as a blotter."""

from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from functools import lru_cache
from operator import call
from typing import Any, NamedTuple

import msgspec

from common.amounts import parse_amount
from common.errors import Refused
from common.shapes import convert
from common.tables import Faults, ReadOptions, Table
from common.tables.cells import read_flag, read_id, read_key, read_whole_number
from common.tables.grid import Grid
from common.tables.options import ignore_option
from imports.fill_file import NO_IDENTITY, Bust, Cancel, CheckedFill, Read, RowIdentity
from imports.read_context import ReadContext, new_fill
from imports.tables import blotter, columns, far_legs, row_qualifiers
from imports.tables.amounts import BLANKS, Amounts, is_plain_amount, negated
from imports.tables.blotter import Blotter, Cells
from imports.tables.column_inference import add_qualifiers, infer_columns, require_no_positions
from imports.tables.row_qualifiers import RowFlag
from imports.tables.trade_dates import TradeDates
from positions.rules.fills import deals
from positions.rules.fills.deals import LEG_FIELDS, Deal, Disagrees
from positions.rules.fills.fill_terms import NewFill
from positions.rules.symbols import NotSpot, UnknownAssets

_DEAL = ("symbol", "side", "quantity", "price")
_DEFAULTS = {field.name: field.default for field in msgspec.structs.fields(NewFill) if not field.required}
_SELDOM_REPEATED = {"exec_id", "order_id", "seq_num", "buy_amt", "sell_amt"}
_REMEMBERED = 10_000
_HALF_A_SWAP = "this is a swap, which is never booked as one leg; add the columns Far Date and Far Rate"
_ROLES = {
    "exec_id": "id",
    "transact_time": "time",
    "other_time": "second time",
    "settle_date": "value date",
    "far_settle_date": "far value date",
    "original_id": "id of the fill that a cancel undoes",
}

CellReader = Callable[[str, str], Any]


class _Row(NamedTuple):
    line: int
    cells: Cells
    fields: dict[str, Any]
    origin: RowIdentity
    deal: Deal
    cancels: bool
    original_id: str


class FillTable:
    def __init__(self, grid: Grid, options: ReadOptions, context: ReadContext) -> None:
        self._context = context
        header, named = (
            columns.without(grid.header, context.options.ignored),
            columns.headings(options.columns),
        )
        require_no_positions(header)
        places, mapped = named.places(header), set(named.mapping)
        others = infer_columns(places, header, grid, options)
        self._qualifiers, roles = add_qualifiers(places, header)
        self._table = table = Table(grid, places, options)
        has = table.headings.keys()
        self.line_count, self.notes = table.line_count, table.notes
        self._trade_dates = TradeDates(table, context.options.zone, mapped)
        self._blotter: Blotter | None = None
        if len(has & {*_DEAL, "filled"}) > len(has & set(LEG_FIELDS)):
            self._blotter = Blotter(table, context, mapped)
            self._amounts = self._blotter.amounts
            roles |= self._blotter.roles() | dict.fromkeys((*LEG_FIELDS, *far_legs.OF_TWO_LEGS), "not used")
        else:
            table.require(LEG_FIELDS)
            self._amounts = Amounts(table, context, [], ["buy_amt", "sell_amt", *far_legs.OF_TWO_LEGS])
            roles |= dict.fromkeys((*blotter.FIELDS, *far_legs.OF_A_DEAL), "not used")
        self._far_legs = (
            far_legs.FarLegs(context, self._amounts, self._trade_dates.times)
            if has & {*far_legs.COLUMNS}
            else None
        )
        if not (context.user or has & {"user", "credential_id"}):
            raise Refused("the file has no column user or credential_id; name the user with --user")
        self.layout = "a blotter" if self._blotter else "a table with two legs"
        self.shared_ids = context.options.shared_ids
        if "exec_id" not in has:
            columns.require_no_id({name: others[name] for name in others if name in table.other_headings})
            self.shared_ids = "repeat" if self.shared_ids == "repeat" else "made"
            self.notes.append("The file has no ids, so each fill gets one made of its time and terms.")
        self.headings: Mapping[str, str] = self._headings()
        by_place = {
            at: roles.get(name) or _ROLES.get(name, name.replace("_", " ")) for name, at in places.items()
        }
        self.roles = [
            (heading, by_place.get(at, "not used")) for at, heading in enumerate(grid.header) if heading
        ]
        if unused := [heading for heading, role in self.roles if role == "not used"]:
            self.notes.append(f"Columns not used: {', '.join(unused):.500}.")
        readers = self._cell_readers()
        self._names = [name for name in has if name in readers]
        self._readers = [self._column_reader(name, readers[name]) for name in self._names]

    def reports(self, faults: Faults) -> Iterator[Read]:
        yield from self._deals(self._blotter, faults) if self._blotter else self._two_legs(faults)
        self.notes += self._context.finish(faults)

    def _two_legs(self, faults: Faults) -> Iterator[Read]:
        check_price, has_fees = self._context.check_price, "fee" in self._table.headings
        for line, cells in self._table.rows(faults):
            try:
                signs, shown_by = self._signs(cells) if self._qualifiers else (None, "")
                fields, origin = self._fields(cells)
                if signs and signs & (RowFlag.NOT_FILLED | RowFlag.CANCELS):
                    raise blotter.no_trade(cells, shown_by, self._table.headings)
                if self._far_legs:
                    fields["far"] = self._far_legs.of_two_legs(cells)
                if "exec_id" not in fields:
                    fields["exec_id"] = _made_id(fields, origin, *map(fields.get, LEG_FIELDS))
                fill: NewFill = convert(fields, CheckedFill)
                buy_ccy, bought, sell_ccy, sold = legs = (
                    fill.buy_ccy,
                    fill.buy_amt,
                    fill.sell_ccy,
                    fill.sell_amt,
                )
                if not fill.internal:
                    check_price(line, buy_ccy, bought, sell_ccy, sold, fill.trade_date, trusted=True)
                if has_fees and (fees := self._amounts.charges(cells, (buy_ccy, sell_ccy))):
                    charged = self._context.charge(legs, fees)
                    fill = fill if charged == legs else new_fill(fields, charged)
                yield line, fill, origin
            except Refused as refused:
                self._refuse(line, cells, refused, faults)

    def _deals(self, reader: Blotter, faults: Faults) -> Iterator[Read]:
        """Each row waits for the next, which may be its other leg."""
        held: _Row | None = None
        for line, cells in self._table.rows(faults):
            try:
                row = self._row(reader, line, cells)
                if held and row and row.deal.price == held.deal.price and (both := self._joined(held, row)):
                    held, row = both, None
            except Refused as refused:
                self._refuse(line, cells, refused, faults)
                continue
            if held and (read := self._read(reader, held, faults)):
                yield read
            held = row
        if held and (read := self._read(reader, held, faults)):
            yield read

    def _row(self, reader: Blotter, line: int, cells: Cells) -> _Row | None:
        signs, shown_by = self._signs(cells) if self._qualifiers else (RowFlag.NONE, "")
        if cells.get("side", "").endswith(")") and cells["side"].lower().endswith(blotter.CANCEL_MARK):
            signs |= RowFlag.CANCELS
        if self._far_legs and "side" in cells and far_legs.is_swap(cells):
            cells = cells | {"side": blotter.near_side(cells["side"])}
        deal = reader.deal(cells, signs, shown_by)
        if deal is None:
            self._context.skip("unfilled order")
            return None
        fields, origin = self._fields(cells)
        if self._far_legs:
            fields["far"] = self._far_legs.of_deal(line, cells, deal, fields)
        cancels = bool(signs) and RowFlag.CANCELS in signs
        if cancels and deal.fees and deal.fees[0][1] < 0:
            deal.fees = negated(deal.fees)
        original_id = read_key(cells.get("original_id", ""), "original_id") if cancels else ""
        return _Row(line, cells, fields, origin, deal, cancels, original_id.strip("0") and original_id)

    def _joined(self, first: _Row, second: _Row) -> _Row | None:
        said = self._context.options.shared_ids
        if said == "partial" or first.cancels or second.cancels or first.origin != second.origin:
            return None
        deal = blotter.as_one(first.deal, second.deal, self._context.decimals[first.deal.quote])
        if deal is None or {**first.fields, "exec_id": ""} != {**second.fields, "exec_id": ""}:
            return None
        if said != "legs" and first.fields.get("exec_id", 1) != second.fields.get("exec_id", 2):
            # At a price near 1 and with no time, two round amounts do that by chance.
            if not first.origin.moment and Decimal("0.5") < (deal.price or 1) < 2:
                return None
            mend = "give --shared-ids legs if so, or --shared-ids partial to book both"
            raise Refused(f"this row and line {first.line} look like the two legs of one fill; {mend}")
        self._context.remark(first.line, "this row and the next are taken for the two legs of one fill")
        return (first if deal.side == first.deal.side else second)._replace(deal=deal)

    def _read(self, reader: Blotter, row: _Row, faults: Faults) -> Read | None:
        line, cells, fields, origin, deal, cancels, original_id = row
        try:
            reader.check_amount(deal, cells)
            legs = self._context.legs(line, deal, fields["trade_date"])
            if not fields.get("exec_id"):
                if "exec_id" in fields and not cancels:
                    raise Refused("is required", "exec_id")
                terms = deal.base, deal.quote, deal.side, deal.quantity, deal.price or deal.total
                fields["exec_id"] = _made_id(fields, origin, *terms)
            fill = new_fill(
                fields | {"exec_id": original_id} if original_id else fields, legs, cancels=cancels
            )
        except Disagrees as refused:
            faults.add(line, Refused(f"{refused.message}; {reader.mend_of_total(deal)}", refused.field))
        except Refused as refused:
            faults.add(line, refused)
        else:
            if original_id and isinstance(fill, Cancel):
                bust = Bust(fill.user, fill.credential_id, fill.venue_name, fill.exec_id, fill.trade_date)
                return line, bust, origin
            return line, fill, origin
        return None

    def _fields(self, cells: Cells) -> tuple[dict[str, Any], RowIdentity]:
        names = self._names
        fields = dict(zip(names, map(call, self._readers, map(cells.__getitem__, names)), strict=True))
        if user := self._context.user:
            if fields.get("user") not in (None, user):
                raise Refused(f"is {fields['user']!r:.70}, but --user is {user}", "user")
            fields["user"] = user
        if "trade_date" in fields and ":" not in cells["trade_date"]:
            return fields, NO_IDENTITY
        fields["trade_date"], origin = self._trade_dates.read(cells)
        return fields, origin

    def _signs(self, cells: Cells) -> tuple[RowFlag, str]:
        """What the row's other columns say of it, and which of them says that it may be no whole fill."""
        signs, shown_by = RowFlag.NONE, ""
        for name, read in self._qualifiers.items():
            if sign := read(cells[name], name):
                if RowFlag.FORWARD in sign and cells.get("settle_date", "") in BLANKS:
                    mend = "add a column Value Date, or give --column settle_date=HEADING"
                    raise Refused(f"{cells[name]!r:.70} is not for spot, and has no value date; {mend}", name)
                if RowFlag.SWAP in sign and not far_legs.is_swap(cells):
                    ignore = ignore_option(self._table.headings[name])
                    raise NotSpot("swap", name, f"{_HALF_A_SWAP}, or give {ignore} if each leg has a row")
                if sign not in (RowFlag.FORWARD, RowFlag.SWAP) and RowFlag.NOT_FILLED not in signs:
                    shown_by = name
                signs |= sign
        return signs, shown_by

    def _refuse(self, line: int, cells: Cells, first: Refused, faults: Faults) -> None:
        """With every bad cell of the row."""
        bad = []
        for name, read in zip(self._names, self._readers, strict=True):
            try:
                read(cells[name])
            except Refused as refused:
                bad.append(refused)
        if not any(one.field == first.field for one in bad):
            is_skipped = self._context.options.spot_only or isinstance(first, UnknownAssets)
            bad = [first] if is_skipped else [first, *bad]
        for one in bad:
            self._context.refuse(line, one, faults)

    def _headings(self) -> dict[str, str]:
        has = self._table.headings
        # The rules of a fill name a far leg's fields as the API does.
        has = has | {name.replace("_", ".", 1): has[name] for name in far_legs.COLUMNS if name in has}
        if self._blotter is None:
            return has
        quantity = has.get(self._blotter.size) or has["total"]
        stand_ins = {"total": has.get("quantity", ""), "price": has.get("average_price", "")}
        return {**stand_ins, **dict.fromkeys(("buy_amt", "sell_amt", "quantity"), quantity), **has}

    def _column_reader(self, name: str, read: CellReader) -> Callable[[str], Any]:
        default = _DEFAULTS.get(name)
        # A cancel may have no id of its own.
        required = name not in _DEFAULTS and not (name == "exec_id" and self._blotter)

        def read_cell(text: str) -> Any:
            if text not in BLANKS:
                return read(text, name)
            if required:
                raise Refused("is required", name)
            return default

        # Typed, since a workbook's number 1.234 need not be what the text 1.234 is.
        return read_cell if name in _SELDOM_REPEATED else lru_cache(_REMEMBERED, typed=True)(read_cell)

    def _cell_readers(self) -> dict[str, CellReader]:
        readers: dict[str, CellReader] = {
            **dict.fromkeys(("exec_id", "order_id", "corrects"), read_key),
            **dict.fromkeys(("user", "venue_name", "comp_id", "client_id"), read_id),
            **dict.fromkeys(("credential_id", "seq_num"), read_whole_number),
            **dict.fromkeys(("internal", "validity", "expires_at_settlement", "taker"), read_flag),
            **dict.fromkeys(("settle_date", "fixing_date"), self._trade_dates.times.date),
            "expiry": _read_expiry,
        }
        if self._trade_dates.is_plain:
            readers["trade_date"] = self._trade_dates.times.date
        if self._blotter is None:
            readers |= dict.fromkeys(("buy_ccy", "sell_ccy"), self._context.asset)
            readers |= dict.fromkeys(("buy_amt", "sell_amt"), self._read_leg)
        return readers

    def _read_leg(self, text: str, field: str) -> Decimal:
        amount = self._amounts.numbers.read_exact(text, field)
        return amount if is_plain_amount(text) else parse_amount(amount, field, allow_zero=True)


def _read_expiry(text: str, field: str) -> str | None:
    """Ours says how fills expire. Anyone else's is the last day of an option or a future."""
    if text.lower() in ("settlement", "evergreen"):
        return text.lower()
    row_qualifiers.derivative(text, field)
    return None


def _made_id(fields: dict[str, Any], origin: RowIdentity, *terms: object) -> str:
    far = fields.get("far") or {}
    return deals.made_id(
        origin.moment or fields["trade_date"], *terms, fields.get("settle_date") or "", *far.values()
    )
