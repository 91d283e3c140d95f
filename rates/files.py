"""Rate files: the ECB's XML and CSV, our JSON, and a currency,rate table. Nothing here imports Django."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import Any
from xml.etree.ElementTree import ParseError

from defusedxml import ElementTree

from common import strict_json
from common.amounts import parse_number
from common.errors import Refused
from common.shapes import Strict, convert
from common.tables import Column, Faults, NoHeader, ReadOptions, Source, Table, read_table
from common.tables.source import first_bytes, require_size
from rates.fat_finger import RESERVE
from rates.per_euro import usd_rates

# Twice the ECB's whole history as XML.
MAX_BYTES = 16 * 2**20

_RATE_COLUMNS = [
    Column("currency", aliases=("ccy", "currency code"), fallbacks=("code", "asset")),
    Column("rate", aliases=("usd rate", "usd per unit")),
]
_NO_RATE = {"N/A", "#N/A", "NA", "-", ""}
_BEFORE_CONTENT = b"\xef\xbb\xbf\xff\xfe\0 \t\r\n"


@dataclass(frozen=True)
class RateFile:
    rates: Mapping[str, object]  # USD per unit; the fat-finger rules judge the values
    published: date | None  # of an ECB file
    notes: list[str]


class _RatesJson(Strict):
    rates: dict[str, Any]
    # So that what `rates show --json` prints can be loaded again.
    reserve: str = RESERVE
    version: int = 0
    confirmed_at: dict[str, str] = {}


def read_rates(
    source: Source, known: Collection[str], *, on: date | None = None, options: ReadOptions | None = None
) -> RateFile:
    """The rates in a file, whose kind is told by its content.

    Of an ECB file: those of the `known` currencies, on its last day that is not after `on`.
    """
    data = first_bytes(source, MAX_BYTES + 1)
    require_size(len(data), MAX_BYTES)
    opening = data.lstrip(_BEFORE_CONTENT)[:1]
    if opening == b"<":
        return read_ecb_xml(data, known, on=on)
    found = _read_json(data) if opening in (b"{", b"[") else _read_any_table(data, known, on, options)
    if on and not found.published:
        raise Refused("only the ECB's files have dates to choose from", "--date")
    return found


def read_ecb_xml(data: bytes, known: Collection[str], *, on: date | None = None) -> RateFile:
    try:
        root = ElementTree.fromstring(data.lstrip(b" \t\r\n"), forbid_dtd=True)
    except (ParseError, ValueError, LookupError) as error:
        raise Refused(f"not the ECB's XML: {error!s:.100}") from None
    days = {}
    for cube in root.findall(".//{*}Cube[@time]"):
        try:
            day = date.fromisoformat(cube.get("time").strip())
        except ValueError:
            raise Refused(f"{cube.get('time')!r:.70} is not a date", "time") from None
        if day in days:
            raise Refused(f"{day} is repeated", "time")
        days[day] = cube
    day = _chosen_day(days, on)
    texts = _by_code([(quote.get("currency", ""), quote.get("rate", "").strip()) for quote in days[day]])
    per_euro = {
        code: _positive(parse_number(text, code), code)
        for code, text in texts.items()
        if code in {*known, RESERVE} and text.upper() not in _NO_RATE
    }
    return _from_per_euro(per_euro, day, texts, known, [])


def _read_json(data: bytes) -> RateFile:
    body = convert(strict_json.loads(data), _RatesJson)
    if body.reserve != RESERVE:
        raise Refused(f"must be {RESERVE}", "reserve")
    return RateFile(_by_code(list(body.rates.items())), None, [])


def _read_any_table(
    data: bytes, known: Collection[str], on: date | None, options: ReadOptions | None
) -> RateFile:
    try:
        return _read_rate_table(read_table(data, _RATE_COLUMNS, options))
    except NoHeader as no_header:
        if options and options.columns:
            raise
        codes = sorted({*known, RESERVE})
        columns = [Column("date"), *(Column(code, required=code == RESERVE) for code in codes)]
        try:
            table = read_table(data, columns, options)
        except NoHeader:
            raise no_header from None
    return _read_ecb_table(table, known, on)


def _read_rate_table(table: Table) -> RateFile:
    numbers, faults = table.numbers(["rate"]), Faults(table.headings)
    rates: dict[str, Decimal] = {}
    for line, cells in table.rows(faults):
        try:
            code, rate = cells["currency"].upper(), numbers.read(cells["rate"], "rate")
            if not code:
                raise Refused("is required", "currency")
            if rates.setdefault(code, rate) != rate:
                raise Refused(f"{code:.40} is repeated with another rate", "currency")
        except Refused as refused:
            faults.add(line, refused)
    faults.require_none()
    return RateFile(rates, None, table.notes)


def _read_ecb_table(table: Table, known: Collection[str], on: date | None) -> RateFile:
    codes = [name for name in table.headings if name != "date"]
    dates, numbers, faults = table.dates(["date"]), table.numbers(codes), Faults(table.headings)
    days: dict[date, tuple[int, dict[str, str]]] = {}
    for line, cells in table.rows(faults):
        try:
            day = dates.read(cells["date"], "date")
            if days.setdefault(day, (line, cells))[1] != cells:
                raise Refused(f"{day} is repeated with other rates", "date")
        except Refused as refused:
            faults.add(line, refused)
    faults.require_none()
    day = _chosen_day(days, on)
    line, cells = days[day]
    per_euro = {}
    for code in codes:
        try:
            if cells[code].upper() not in _NO_RATE:
                per_euro[code] = _positive(numbers.read(cells[code], code), code)
        except Refused as refused:
            faults.add(line, refused)
    faults.require_none()
    return _from_per_euro(per_euro, day, [*codes, *table.other_headings], known, table.notes)


def _chosen_day(days: Collection[date], on: date | None) -> date:
    if not days:
        raise Refused("the file holds no day's rates")
    if on and on < min(days):
        raise Refused(f"the file begins on {min(days)}, after {on}", "--date")
    return max(day for day in days if not on or day <= on)


def _from_per_euro(
    per_euro: dict[str, Decimal], day: date, listed: Collection[str], known: Collection[str], notes: list[str]
) -> RateFile:
    if RESERVE not in per_euro:
        raise Refused(f"{day} has no {RESERVE} rate, from which all others are computed")
    skipped = {
        f"no rate on {day}": [code for code in listed if code in known and code not in per_euro],
        "not in the reference table": [code for code in listed if code not in known and code not in per_euro],
    }
    skips = [f"Skipped, {cause}: {', '.join(codes):.500}." for cause, codes in skipped.items() if codes]
    rates = {code: rate for code, rate in usd_rates(per_euro).items() if code in known}
    return RateFile(rates, day, notes + skips)


def _positive(units: Decimal, code: str) -> Decimal:
    if units <= 0:
        raise Refused("must be above 0", code)
    return units


def _by_code(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = {}
    for text, value in pairs:
        code = text.strip().upper()
        if code in found:
            raise Refused(f"the currency {code!r:.40} is repeated")
        found[code] = value
    return found
