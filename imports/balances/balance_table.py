"""A table of balances: a row for each user and currency, or a column for each currency."""

from collections.abc import Collection, Iterator
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from common.amounts import EXACT, ZERO, parse_amount
from common.errors import Refused
from common.tables import Column, Faults, ReadOptions, Source, Table
from common.tables.cells import read_id
from common.tables.header import Headings
from common.tables.table import find_grid
from common.tables.units import is_sign, split_unit
from positions.rules.fills.fill_terms import check_date

_COLUMNS = [
    Column("user", (), ("account", "trader"), False, ("pool", "client", "account name", "name")),
    Column("currency", ("ccy",), ("asset", "coin")),
    Column(
        "amount",
        ("net position", "net amount", "opening balance"),
        ("net", "balance", "position"),
        True,
        ("quantity",),
    ),
    Column(
        "date", ("as of", "as of date", "as at"), ("position date", "business date", "balance date"), False
    ),
    Column("value_date", ("settle date", "settlement date"), ("maturity", "maturity date"), False),
    Column("side", ("long/short", "l/s", "buy/sell", "direction", "dr/cr"), required=False),
    Column("long", required=False),
    Column("short", required=False),
]
_SIGNS = dict.fromkeys(("long", "l", "buy", "b"), 1) | dict.fromkeys(("short", "s", "sell"), -1)


class Balance(NamedTuple):
    line: int
    user: str  # empty if the table names none
    currency: str
    amount: Decimal
    day: date | None
    value_date: date | None


class BalanceTable:
    def __init__(self, source: Source, currencies: Collection[str], options: ReadOptions) -> None:
        self._currencies = currencies
        grid = find_grid(source, Headings(_COLUMNS, options.columns, others=currencies), options)
        places = Headings(_COLUMNS, options.columns).places(grid.header)
        codes = [heading.upper() for heading in grid.header]
        self._wide = [code for code in codes if code in currencies] if "currency" not in places else []
        if len(set(self._wide)) < len(self._wide):
            raise Refused("two columns are headed by the same currency; remove one")
        self._table = table = Table(grid, places | {code: codes.index(code) for code in self._wide}, options)
        self.headings, self.line_count = table.headings, table.line_count
        if not self._wide:
            table.require(["currency"] if {"long", "short"} <= places.keys() else ["currency", "amount"])
        self._numbers = table.numbers(amounts=["amount", "long", "short", *self._wide])
        self._dates = table.dates(["date", "value_date"])

    @property
    def notes(self) -> list[str]:
        unused = ", ".join(self._table.other_headings)
        return self._table.notes + [f"Columns not used: {unused:.500}."] * bool(unused)

    def balances(self, faults: Faults) -> Iterator[Balance]:
        for line, cells in self._table.rows(faults):
            try:
                user, days = read_id(cells.get("user", ""), "user"), self._days(cells)
                yield from [Balance(line, user, *one, *days) for one in self._amounts(cells)]
            except Refused as refused:
                faults.add(line, refused)

    def _days(self, cells: dict[str, str]) -> tuple[date | None, date | None]:
        def read(name: str) -> date:
            check_date(day := self._dates.read(cells[name], name), name)
            return day

        return read("date") if "date" in cells else None, read("value_date") if cells.get(
            "value_date"
        ) else None

    def _amounts(self, cells: dict[str, str]) -> list[tuple[str, Decimal]]:
        if self._wide:
            return [(code, self._amount(cells, code, code)) for code in self._wide if cells[code]]
        code = cells["currency"].upper()
        if code not in self._currencies:
            raise Refused(f"unknown currency {code:.20}" if code else "is required", "currency")
        if "amount" not in cells:
            long, short = (abs(self._amount(cells, n, code)) if cells[n] else ZERO for n in ("long", "short"))
            return [(code, EXACT.subtract(long, short))]
        amount = self._amount(cells, "amount", code)
        if "side" not in cells or not amount:
            return [(code, amount)]
        sign = _SIGNS.get(cells["side"].lower())
        if sign is None or (sign > 0 and amount < 0):
            raise Refused("must be long or short, and long only with an amount above 0", "side")
        return [(code, amount.copy_sign(Decimal(sign)))]

    def _amount(self, cells: dict[str, str], name: str, code: str) -> Decimal:
        number, unit = split_unit(cells[name], [code])
        if unit and unit != code and not is_sign(unit):
            raise Refused(f"{cells[name]!r:.70} is no amount of {code}", name)
        amount = self._numbers.read_exact(number, name)
        parse_amount(amount.copy_abs(), name, allow_zero=True)
        return amount
