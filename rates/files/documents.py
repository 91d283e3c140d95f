"""Rate files that say which way round they are: the ECB's XML, our JSON, and that of rate services."""

from collections.abc import Container, Iterable, Mapping
from datetime import date
from typing import Any
from xml.etree.ElementTree import ParseError

from defusedxml import ElementTree

from common import strict_json
from common.amounts import parse_number
from common.errors import Refused
from common.shapes import Strict, convert
from rates.fat_finger import RESERVE
from rates.files.quotes import NO_RATE, Quote, RateFile, chosen_day, positive, rate_file


class _OurJson(Strict):
    rates: dict[str, Any]
    # So that what `rates show --json` prints can be loaded again.
    reserve: str = RESERVE
    version: int = 0
    confirmed_at: dict[str, str] = {}


def read_ecb_xml(data: bytes, known: Container[str], *, on: date | None = None) -> RateFile:
    try:
        root = ElementTree.fromstring(data.lstrip(b" \t\r\n"), forbid_dtd=True)
    except (ParseError, ValueError, LookupError) as error:
        raise Refused(f"not the ECB's XML: {error!s:.100}") from None
    days = {}
    for cube in root.findall(".//{*}Cube[@time]"):
        if (day := _day(cube.get("time"), "time")) in days:
            raise Refused(f"{day} is repeated", "time")
        days[day] = cube
    day = chosen_day(days, on)
    figures = _by_code((quote.get("currency", ""), quote.get("rate", "").strip()) for quote in days[day])
    return _per_base("EUR", 1, figures, known, day)


def read_json(data: bytes, known: Container[str], on: date | None) -> RateFile:
    body = strict_json.loads(data)
    if isinstance(body, dict) and body.keys() & {"base", "base_code"}:
        return _read_service(body, known, on)
    ours = convert(body, _OurJson)
    if ours.reserve != RESERVE:
        raise Refused(f"must be {RESERVE}", "reserve")
    return RateFile(_by_code(ours.rates.items()), None, [], f"Read as {RESERVE} per unit, as the file says.")


def _read_service(body: dict[str, Any], known: Container[str], on: date | None) -> RateFile:
    """What an `amount` of the `base` buys of each currency, on one day or on several."""
    base, figures = body.get("base", body.get("base_code")), body.get("rates", body.get("conversion_rates"))
    if not isinstance(base, str) or not base.isalnum():
        raise Refused("is no currency code", "base")
    if not isinstance(figures, dict):
        raise Refused("must give a figure for each currency", "rates")
    days = {_day(body["date"], "date"): figures} if body.get("date") else {}
    if figures and all(isinstance(one, dict) for one in figures.values()):
        days = {_day(day, "rates"): one for day, one in figures.items()}
    day = chosen_day(days, on) if days else None
    figures = _by_code((days[day] if day else figures).items())
    return _per_base(base.upper(), body.get("amount", 1), figures, known, day)


def _per_base(
    base: str, amount: object, figures: Mapping[str, Any], known: Container[str], day: date | None
) -> RateFile:
    units = positive(parse_number(amount, "amount"), "amount")
    quotes = [
        Quote(base, code, positive(parse_number(figure, code), code) / units)
        for code, figure in figures.items()
        if (code in known or code == RESERVE) and figure is not None and str(figure).upper() not in NO_RATE
    ]
    return rate_file(
        quotes, known, f"Read as units per {base:.20}, as the file says.", day=day, blank=figures
    )


def _day(text: object, field: str) -> date:
    try:
        return date.fromisoformat(str(text).strip()[:10])
    except ValueError:
        raise Refused(f"{text!r:.70} is not a date", field) from None


def _by_code(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    found = {}
    for text, value in pairs:
        code = text.strip().upper()
        if code in found:
            raise Refused(f"the currency {code!r:.40} is repeated")
        found[code] = value
    return found
