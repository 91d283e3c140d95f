"""What a FIX execution report means. A log, the live gateway and a drop copy all read it here."""

import re
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import suppress
from datetime import date
from decimal import Decimal
from typing import Any, Literal, NamedTuple

from msgspec.structs import replace

from common.amounts import EXACT, ONE, parse_number, plain
from common.errors import Refused
from common.shapes import Name, Strict, convert
from common.tables.cells import read_whole_number
from fix.timestamps import trade_date_at
from positions.rules.fills.deals import LEG_FIELDS, SWAP, Deal, deal_legs, fits
from positions.rules.fills.fill_book import Bust, Report
from positions.rules.fills.fill_terms import NewFill
from positions.rules.legs import Legs
from positions.rules.symbols import NotSpot, split_symbol

Fields = Mapping[str, str]  # tag -> its first value
Side = Literal["buy", "sell"]

TAGS = {
    "exec_id": "17 (ExecID)",
    "corrects": "19 (ExecRefID)",
    "order_id": "11 (ClOrdID)",
    "currency": "15 (Currency)",
    "price": "31 (LastPx)",
    "quantity": "32 (LastQty)",
    "seq_num": "34 (MsgSeqNum)",
    "venue_name": "49 (SenderCompID)",
    "side": "54 (Side)",
    "symbol": "55 (Symbol)",
    "comp_id": "56 (TargetCompID)",
    "transact_time": "60 (TransactTime)",
    "settle_date": "64 (SettlDate)",
    "trade_date": "75 (TradeDate)",
    "client_id": "109 (ClientID)",
    "exec_type": "150 (ExecType)",
    "security_type": "167 (SecurityType)",
    "multiplier": "231 (ContractMultiplier)",
    "fee": "12 (Commission)",
    "total": "1056 or 381 (the stated amount)",
}
# Groups repeat their tags, but these stand in no group: a second value leaves the amount in doubt.
STATED_ONCE = frozenset({"17", "31", "32"})
SIDES: dict[str, Side] = {"1": "buy", "2": "sell", "5": "sell", "6": "sell"}
OPPOSITE: dict[Side, Side] = {"buy": "sell", "sell": "buy"}

_NUMBERS = {field: tag.split()[0] for field, tag in TAGS.items()}
# FIX 4.2 says it in ExecTransType (20), 4.4 in ExecType (150), and a trade capture report in 487.
_BY_TRANSACTION_TYPE = {"1": "bust", "2": "correction", "3": "status"}
_BY_EXEC_TYPE = {"H": "bust", "G": "correction", "F": "fill", "1": "fill", "2": "fill"}
_BY_REPORT_TYPE = {"1": "bust", "2": "correction", "4": "bust"}
_SPOT = {"", "0", "SP", "SPOT"}
_PRODUCT_TAGS = frozenset({"167", "192", "193", "555", "442", "461", "200", "201", "202"})
_AN_EXCHANGE = re.compile("|FOR|(FX)?(SPOT|FWD|FORWARD|NDF)?|OUTRIGHT|CASH|CURRENCY|DIGITAL|CRYPTO.*|NONE")
_FORWARD = re.compile("(FX)?(FWD|FORWARD|NDF)|OUTRIGHT")
# CFI codes of options, futures, swaps, shares and debt.
_OTHER_CLASSES = ("O", "H", "F", "S", "E", "D")
# A shared session names the trader in DeliverToCompID or OnBehalfOfCompID. Each has its sub id.
_PARTIES = (("128", "129"), ("115", "116"), ("56", "57"), ("49", "50"))


class Instrument(NamedTuple):
    symbol: str
    lot: Decimal = ONE


class Dialect(NamedTuple):
    """How one venue states a deal."""

    symbols: Mapping[str, Instrument] = {}
    side_is_of_base: bool = False


class _Reference(Strict):
    corrects: Name
    venue_name: Name | None = None


def kind_of(message: Fields) -> str:
    """One of fill, correction, bust, status and other."""
    exec_type = message.get("150", "")
    if message.get("35") == "AE":
        return _BY_REPORT_TYPE.get(message.get("487", "")) or _BY_EXEC_TYPE.get(exec_type or "F", "other")
    if message.get("35") != "8":
        return "other"
    kind = _BY_TRANSACTION_TYPE.get(message.get("20", "")) or _BY_EXEC_TYPE.get(exec_type, "other")
    # A quantity without a type may be a fill, so it is read as one, and refused.
    return "fill" if kind == "other" and not exec_type and message.get("32", "").strip("0.") else kind


def is_trade(message: Fields) -> bool:
    return kind_of(message) in ("fill", "correction", "bust")


def read_trade(
    message: Fields,
    owner: dict[str, Any],
    dialect: Dialect,
    decimals: Mapping[str, int],
    checked_legs: Callable[[Deal, date], Legs] | None = None,
) -> Report:
    """For a message that `is_trade`. `owner` has a fill's user, credential_id, venue_name and comp_id.

    A file can be mended and read again, so it brings `checked_legs`. A live fill is booked as best it can be.
    """
    kind = kind_of(message)
    if message["35"] == "8" and kind == "fill" and not message.get("150"):
        raise Refused("is required in a report with a quantity", "exec_type")
    check_product(message)
    traded = trade_date(message)
    corrects = None if kind == "fill" else _referred_to(message)
    if kind == "bust":
        named = convert({"corrects": corrects, "venue_name": owner["venue_name"]}, _Reference)
        return Bust(owner["user"], owner["credential_id"], named.venue_name, named.corrects, traded)
    fields = {
        "exec_id": exec_id(message),
        "trade_date": traded,
        "settle_date": settle_date(message),
        "corrects": corrects,
        "order_id": order_id(message),
        "client_id": message.get("109"),
        "seq_num": read_whole_number(message["34"], "seq_num") if "34" in message else None,
        "taker": {"Y": True, "N": False}.get(message.get("1057", "")),
    }
    deal = _deal(message, dialect, decimals)
    if checked_legs:
        legs = checked_legs(deal, traded)
    else:
        legs = deal_legs(deal if fits(deal, decimals[deal.other]) else replace(deal, total=None), decimals)
    return convert(owner | dict(zip(LEG_FIELDS, legs, strict=True)) | fields, NewFill)


def comp_ids(message: Fields) -> Iterator[str]:
    """The names by which a report may know its trader, the most telling first."""
    for tag, sub_tag in _PARTIES:
        if name := message.get(tag):
            if sub_id := message.get(sub_tag):
                yield f"{name}/{sub_id}"
            yield name


def exec_id(message: Fields) -> str:
    if given := message.get("17"):
        return given
    if message.get("35") == "AE" and (given := message.get("1003") or message.get("571")):
        return given
    # An order reaches each cumulative quantity once.
    if message.get("37") and message.get("14"):
        return f"{message['37']}:{plain(parse_number(message['14'], 'exec_id'))}"
    raise Refused("is required, unless there is an OrderID (37) and a CumQty (14)", "exec_id")


def order_id(message: Fields) -> str | None:
    """While a cancel is pending, a fill may bear the cancel's id."""
    return (message.get("39") == "6" and message.get("41")) or message.get("11")


def instrument(message: Fields, dialect: Dialect, currencies: Container[str]) -> tuple[str, str, Decimal]:
    """Base, quote and lot size."""
    symbol, security_id = message.get("55", ""), message.get("48", "")
    found = (
        dialect.symbols.get(security_id) or dialect.symbols.get(symbol) or Instrument(symbol or security_id)
    )
    return *split_symbol(found.symbol, currencies), found.lot


def side_of_dealt(message: Fields, dialect: Dialect, *, dealt_in_base: bool) -> Side:
    if (side := SIDES.get(_required(message, "side"))) is None:
        raise Refused(f"{message['54']!r:.70} is neither buy (1) nor sell (2)", "side")
    return OPPOSITE[side] if dialect.side_is_of_base and not dealt_in_base else side


def check_product(message: Fields) -> None:
    if message.get("40") != "G" and _PRODUCT_TAGS.isdisjoint(message):
        return
    security_type = message.get("167", "").upper()
    signs = {
        "40=G": message.get("40") == "G",
        f"167={security_type:.20}": "SWAP" in security_type,
        "a second quantity in 192": message.get("192", "").strip("0."),
        "a second settlement date in 193": message.get("193"),
        "several legs in 555": message.get("555", "").lstrip("0") not in ("", "1"),
        "a leg of several in 442": message.get("442") in ("2", "3"),
    }
    if sign := next((sign for sign, shown in signs.items() if shown), ""):
        raise NotSpot("swap", "", f"{SWAP} (it has {sign})")
    cause = "an option, a future or a security is no exchange of two currencies"
    if not _AN_EXCHANGE.fullmatch(security_type):
        raise NotSpot(f"167={security_type}", "security_type", cause)
    # FIX 4.4 has no class for a forward, so venues give it a future's, and a maturity.
    is_forward = security_type not in ("", "NONE") and message.get("64")
    category = message.get("461", "").upper()
    signs = {
        f"461={category:.20}": category.startswith(_OTHER_CLASSES)
        and not (is_forward and category[0] == "F"),
        "a maturity in 200": message.get("200") and not is_forward,
        "a put or call in 201": message.get("201"),
        "a strike in 202": message.get("202", "").strip("0."),
    }
    if sign := next((sign for sign, shown in signs.items() if shown), ""):
        raise NotSpot(sign, "", f"{cause} (it has {sign})")


def trade_date(message: Fields) -> date:
    if message.get("75"):
        return _date(message, "trade_date")
    # A resend has a new SendingTime, which could fall on another day and make it a second fill.
    resent = "Y" in (message.get("43"), message.get("97"))
    if time := message.get("60") or message.get("122" if resent else "52"):
        return trade_date_at(time, "transact_time")
    raise Refused("is required, unless there is a TransactTime (60)", "trade_date")


def settle_date(message: Fields) -> date | None:
    if message.get("64"):
        return _date(message, "settle_date")
    if (
        message.get("63", "").upper() not in _SPOT
        or _FORWARD.fullmatch(message.get("167", "").upper())
        or message.get("461", "").upper().startswith("J")
        or message.get("195", "").strip("+-0.")
        or message.get("541")
    ):
        raise Refused("is required, since the trade is not for spot", "settle_date")
    return None


def explain(refused: Refused) -> str:
    """A refusal, with its field named by its tag."""
    field = TAGS.get(refused.field, refused.field)
    return f"{field}: {refused.message}" if field else refused.message


def _deal(message: Fields, dialect: Dialect, decimals: Mapping[str, int]) -> Deal:
    if message.get("552", "1") != "1":
        raise Refused("the report has several sides (552), and does not say which is the trader's", "side")
    base, quote, lot = instrument(message, dialect, decimals)
    dealt = message.get("15", "").upper() or base
    side = side_of_dealt(message, dialect, dealt_in_base=dealt == base)
    lots, price = (parse_number(_required(message, name), name) for name in ("quantity", "price"))
    if dealt not in (base, quote):
        raise Refused(f"{dealt!r:.70} is neither {base} nor {quote}", "currency")
    deal = Deal(base, quote, side, lots, price, _stated_amount(message), dealt == base)
    places = decimals[deal.other]
    if lot == ONE and message.get("231") and not fits(deal, places):
        lot = parse_number(message["231"], "multiplier")
    if lot != ONE:
        deal.quantity = EXACT.multiply(lots, lot)
    if deal.total and "1056" not in message and not fits(deal, places):
        # GrossTradeAmt may also be the dealt amount, or that of the whole order so far.
        is_cumulative = _number(message, "14") not in (None, lots)
        if is_cumulative or deal.total == deal.quantity or fits(replace(deal, dealt_in_base=True), places):
            deal.total = None
    return deal


def _stated_amount(message: Fields) -> Decimal | None:
    return _number(message, "1056") or _number(message, "381") or None


def _number(message: Fields, tag: str) -> Decimal | None:
    if tag in message:
        with suppress(Refused):
            return parse_number(message[tag]).copy_abs()
    return None


def _referred_to(message: Fields) -> str:
    # A trade capture report may amend a trade under the trade's own id.
    tags = ("19", "17", "1126", "1003", "572") if message["35"] == "AE" else ()
    return next(filter(None, map(message.get, tags)), "") or _required(message, "corrects")


def _date(message: Fields, field: str) -> date:
    text = _required(message, field)
    if re.fullmatch("[0-9]{8}", text):
        with suppress(ValueError):
            return date.fromisoformat(text)
    raise Refused(f"{text!r:.70} is not a date such as 20170124", field)


def _required(message: Fields, field: str) -> str:
    if not (value := message.get(_NUMBERS[field])):
        raise Refused("is required", field)
    return value
