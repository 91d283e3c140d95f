"""The figures of a rate table: a row for each currency or pair, or a column for each."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from fractions import Fraction
from typing import NamedTuple

from common.errors import Refused
from common.tables import Column, Faults, NoHeader, ReadOptions, Table
from common.tables.grid import Grid
from common.tables.header import Headings, key
from common.tables.table import find_grid
from rates.files.quotes import NO_RATE, chosen_day, positive

_DATE = Column("date", ("time period", "observation date", "as of"), ("day", "rate date"), required=False)
_IN_ROWS = [
    Column("currency", ("ccy", "currency code"), ("asset",)),
    Column(
        "rate",
        ("usd rate", "usd per unit", "units per usd", "per usd"),
        ("mid", "mid rate", "exchange rate", "fx rate", "obs value"),
        last_resorts=("spot", "spot rate", "close", "last", "price", "value"),
    ),
    Column("code", ("iso code", "iso"), required=False),
    Column("pair", ("currency pair", "ccy pair"), required=False, last_resorts=("symbol", "instrument")),
    Column("base", ("base currency", "base ccy", "from", "from currency", "currency denom"), required=False),
    Column("quote", ("quote currency", "quote ccy", "to", "to currency", "counter currency"), required=False),
    Column("units", ("nominal", "amount", "per"), required=False),
    Column("bid", required=False),
    Column("ask", ("offer",), required=False),
    _DATE,
]
_SAID_BY_HEADING = {"usdperunit": "direct", "unitsperusd": "indirect", "perusd": "indirect"}

_CODE = r"[A-Z0-9]*[A-Z][A-Z0-9]*"
_OF_A_CURRENCY = re.compile(rf"(?:(10*) ?)??({_CODE})(?: ?\((10*)\))?").fullmatch
# As India's central bank writes a price: INR / 100 JPY.
_PRICE_OF_UNITS = re.compile(rf"({_CODE})(?: ?/ ?(10*) | PER (?:(10*) )?)({_CODE})").fullmatch
_BETWEEN = re.compile(r" ?[/.:_\-] ?| ")


class Subject(NamedTuple):
    """What a figure is about: `units` of `code`, and for a pair its second currency."""

    code: str
    counter: str = ""
    units: Fraction = Fraction(1)


class Entry(NamedTuple):
    subject: Subject
    figure: Fraction | None


@dataclass(frozen=True)
class Sheet:
    entries: list[Entry]
    day: date | None
    notes: list[str]
    direction: str = ""  # if a heading says it
    is_ours: bool = False  # it has just a currency and a rate in each row, which we document as USD per unit


def read_sheet(data: bytes, known: Collection[str], on: date | None, options: ReadOptions) -> Sheet:
    if not options.columns.keys() - {"date"}:
        with suppress(NoHeader):
            return _in_columns(data, known, on, options)
    headings = Headings(_IN_ROWS, options.columns)
    grid = find_grid(data, headings, options)
    return _in_rows(Table(grid, headings.places(grid.header), options), known, on)


def _in_rows(table: Table, known: Collection[str], on: date | None) -> Sheet:
    has = table.headings.keys()
    if not (has & {"pair", "code"} or {"base", "quote"} <= has):
        table.require(["currency"])
    prices = ["bid", "ask"] if "rate" not in has and {"bid", "ask"} <= has else ["rate"]
    table.require(prices)
    is_ours = not has & {"pair", "base", "quote", "units"}
    numbers, dates, faults = table.numbers([*prices, "units"]), table.dates(["date"]), Faults(table.headings)
    subjects = [tuple(cells.get(name) for name in ("currency", "code")) for cells in table.look_ahead()]
    is_dated = "date" in has and bool(on or not is_ours or len(set(subjects)) < len(subjects))
    days: dict[date | None, dict[Subject, Fraction | None]] = {}
    for line, cells in table.rows(faults):
        try:
            subject, figure = _subject_of_row(cells, known), None
            if cells.get("units"):
                subject = subject._replace(units=positive(numbers.read(cells["units"], "units"), "units"))
            if (is_ours and not is_dated) or not any(cells[name].upper() in NO_RATE for name in prices):
                figure = sum(positive(numbers.read(cells[n], n), n) for n in prices) / Fraction(len(prices))
            of_day = days.setdefault(dates.read(cells["date"], "date") if is_dated else None, {})
            if of_day.setdefault(subject, figure) != figure:
                name = "/".join(filter(None, subject[:2]))
                raise Refused(f"{name:.40} is repeated with another rate", "currency" if is_ours else "")
        except Refused as refused:
            faults.add(line, refused)
    faults.require_none()
    priced = [day for day in days if day and any(days[day].values())]
    day = chosen_day(priced, on) if is_dated else None
    entries = [Entry(*one) for one in days.get(day, {}).items()]
    said = _SAID_BY_HEADING.get(key(table.headings.get("rate", "")), "")
    return Sheet(entries, day, table.notes, said, is_ours)


def _subject_of_row(cells: dict[str, str], known: Collection[str]) -> Subject:
    # Beside a code, the column Currency holds names.
    column = next((name for name in ("code", "currency") if name in cells), "")
    if "pair" in cells or not cells.keys() & {"base", "quote"}:
        column = "pair" if "pair" in cells else column
        if not cells[column]:
            raise Refused("is required", column)
        subject = _subject(cells[column], known) or Subject(cells[column].upper())
        if column == "pair" and not subject.counter and subject.code not in known:
            raise Refused(f"{cells[column]!r:.70} is no pair of known currencies, such as EUR/USD", column)
        return subject
    columns = [name if name in cells else column for name in ("base", "quote")]
    for name in columns:
        if not cells[name]:
            raise Refused("is required", name)
    return Subject(cells[columns[0]].upper(), cells[columns[1]].upper())


def _subject(text: str, known: Collection[str]) -> Subject | None:
    """Of EUR, 100 JPY, EUR/USD, EURUSD or INR / 100 JPY."""
    text = " ".join(text.upper().split())[:60].removesuffix("=X")
    if text in known:
        return Subject(text)
    if (parts := _OF_A_CURRENCY(text)) and parts[2] in known:
        return Subject(parts[2], "", Fraction(parts[1] or parts[3] or 1))
    if (parts := _PRICE_OF_UNITS(text)) and parts[1] in known and parts[4] in known:
        return Subject(parts[4], parts[1], Fraction(parts[2] or parts[3] or 1))
    halves = _BETWEEN.split(text)
    if (
        len(halves) == 2
        and any(half in known for half in halves)
        and (all(h in known for h in halves) or "/" in text)
    ):
        return Subject(halves[0], halves[1])
    text = text.removeprefix("FX") if len(text) == 8 else text
    pairs = [(text[:cut], text[cut:]) for cut in range(2, len(text) - 1)]
    found = [pair for pair in pairs if pair[0] in known and pair[1] in known]
    if not found and len(text) == 6 and "USD" in (text[:3], text[3:]):
        found = [(text[:3], text[3:])]
    return Subject(*found[0]) if len(found) == 1 else None


def _in_columns(data: bytes, known: Collection[str], on: date | None, options: ReadOptions) -> Sheet:
    def kind(heading: str) -> str:
        """The Federal Reserve's header has the ids of its series, and says above them what each is."""
        is_figure = heading.upper().startswith("RXI") or _subject(heading, known)
        return key("a rate" if is_figure else heading)

    headings = Headings([_DATE, Column("a rate", required=False)], options.columns, key=kind)
    grid = find_grid(data, headings, options)
    date_at = Headings([_DATE], options.columns).places(grid.header)
    subjects = dict(_subjects_of_columns(grid, known))
    table = Table(grid, date_at | {str(place): place for place in subjects}, options)
    columns = {str(place): subject for place, subject in subjects.items()}
    dates, numbers, faults = table.dates(["date"]), table.numbers(columns), Faults(table.headings)
    days: dict[date, tuple[int, dict[str, str]]] = {}
    for line, cells in table.rows(faults):
        try:
            day = dates.read(cells["date"], "date")
            has_rates = any(cells[name].upper() not in NO_RATE for name in columns)
            if has_rates and days.setdefault(day, (line, cells))[1] != cells:
                raise Refused(f"{day} is repeated with other rates", "date")
        except Refused as refused:
            faults.add(line, refused)
    faults.require_none()
    line, cells = days[day := chosen_day(days, on)]
    entries = [Entry(Subject(heading), None) for heading in table.other_headings]
    for name, subject in columns.items():
        try:
            is_blank = cells[name].upper() in NO_RATE
            entries.append(
                Entry(subject, None if is_blank else positive(numbers.read(cells[name], name), name))
            )
        except Refused as refused:
            faults.add(line, refused)
    faults.require_none()
    return Sheet(entries, day, table.notes)


def _subjects_of_columns(grid: Grid, known: Collection[str]) -> Iterator[tuple[int, Subject]]:
    above = {key(cells[0]): cells for _, cells in grid.above[:-1] if len(cells) >= len(grid.header)}
    for place, heading in enumerate(grid.header):
        if {"unit", "currency"} <= above.keys() and heading.upper().startswith("RXI"):
            per = above["unit"][place].upper().rpartition("_PER_")[2]
            yield place, Subject(per, above["currency"][place].upper())
        elif subject := _subject(heading, known):
            yield place, subject
