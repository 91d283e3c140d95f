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
from fix.protocol.tags import Tag
from fix.protocol.values import (
    Boolean,
    ExecTransType,
    ExecType,
    MsgType,
    MultiLegReportingType,
    OrdStatus,
    OrdType,
    SettlType,
    Side,
    TradeReportTransType,
)
from fix.timestamps import trade_date_at
from positions.rules.fills.deals import LEG_FIELDS, SWAP, Deal, deal_legs, fits
from positions.rules.fills.fill_book import Bust, Report
from positions.rules.fills.fill_terms import NewFill
from positions.rules.legs import Legs
from positions.rules.symbols import NotSpot, split_symbol

Fields = Mapping[str, str]  # tag -> its first value
Direction = Literal["buy", "sell"]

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
STATED_ONCE = frozenset({Tag.EXEC_ID, Tag.LAST_PX, Tag.LAST_QTY})
SIDES: dict[str, Direction] = {
    Side.BUY: "buy",
    Side.SELL: "sell",
    Side.SELL_SHORT: "sell",
    Side.SELL_SHORT_EXEMPT: "sell",
}
OPPOSITE: dict[Direction, Direction] = {"buy": "sell", "sell": "buy"}

_NUMBERS = {field: tag.split()[0] for field, tag in TAGS.items()}
# FIX 4.2 says it in ExecTransType (20), 4.4 in ExecType (150), and a trade capture report in 487.
_BY_TRANSACTION_TYPE = {
    ExecTransType.CANCEL: "bust",
    ExecTransType.CORRECT: "correction",
    ExecTransType.STATUS: "status",
}
_BY_EXEC_TYPE = {
    ExecType.TRADE_CANCEL: "bust",
    ExecType.TRADE_CORRECT: "correction",
    ExecType.TRADE: "fill",
    ExecType.PARTIAL_FILL: "fill",
    ExecType.FILL: "fill",
}
_BY_REPORT_TYPE = {
    TradeReportTransType.CANCEL: "bust",
    TradeReportTransType.REPLACE: "correction",
    TradeReportTransType.REVERSE: "bust",
}
_SPOT = {"", SettlType.REGULAR, "SP", "SPOT"}
_PRODUCT_TAGS = frozenset(
    {
        Tag.SECURITY_TYPE,
        Tag.ORDER_QTY_2,
        Tag.SETTL_DATE_2,
        Tag.NO_LEGS,
        Tag.MULTI_LEG_REPORTING_TYPE,
        Tag.CFI_CODE,
        Tag.MATURITY_MONTH_YEAR,
        Tag.PUT_OR_CALL,
        Tag.STRIKE_PRICE,
    }
)
_AN_EXCHANGE = re.compile("|FOR|(FX)?(SPOT|FWD|FORWARD|NDF)?|OUTRIGHT|CASH|CURRENCY|DIGITAL|CRYPTO.*|NONE")
_FORWARD = re.compile("(FX)?(FWD|FORWARD|NDF)|OUTRIGHT")
# CFI codes of options, futures, swaps, shares and debt.
_OTHER_CLASSES = ("O", "H", "F", "S", "E", "D")
# A shared session names the trader in DeliverToCompID or OnBehalfOfCompID. Each has its sub id.
_PARTIES = (
    (Tag.DELIVER_TO_COMP_ID, Tag.DELIVER_TO_SUB_ID),
    (Tag.ON_BEHALF_OF_COMP_ID, Tag.ON_BEHALF_OF_SUB_ID),
    (Tag.TARGET_COMP_ID, Tag.TARGET_SUB_ID),
    (Tag.SENDER_COMP_ID, Tag.SENDER_SUB_ID),
)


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
    exec_type = message.get(Tag.EXEC_TYPE, "")
    if message.get(Tag.MSG_TYPE) == MsgType.TRADE_CAPTURE_REPORT:
        return _BY_REPORT_TYPE.get(message.get(Tag.TRADE_REPORT_TRANS_TYPE, "")) or _BY_EXEC_TYPE.get(
            exec_type or ExecType.TRADE, "other"
        )
    if message.get(Tag.MSG_TYPE) != MsgType.EXECUTION_REPORT:
        return "other"
    kind = _BY_TRANSACTION_TYPE.get(message.get(Tag.EXEC_TRANS_TYPE, "")) or _BY_EXEC_TYPE.get(
        exec_type, "other"
    )
    # A quantity without a type may be a fill, so it is read as one, and refused.
    return "fill" if kind == "other" and not exec_type and message.get(Tag.LAST_QTY, "").strip("0.") else kind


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
    if (
        message[Tag.MSG_TYPE] == MsgType.EXECUTION_REPORT
        and kind == "fill"
        and not message.get(Tag.EXEC_TYPE)
    ):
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
        "client_id": message.get(Tag.CLIENT_ID),
        "seq_num": read_whole_number(message[Tag.MSG_SEQ_NUM], "seq_num")
        if Tag.MSG_SEQ_NUM in message
        else None,
        "taker": {Boolean.YES: True, Boolean.NO: False}.get(message.get(Tag.AGGRESSOR_INDICATOR, "")),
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
    if given := message.get(Tag.EXEC_ID):
        return given
    if message.get(Tag.MSG_TYPE) == MsgType.TRADE_CAPTURE_REPORT and (
        given := message.get(Tag.TRADE_ID) or message.get(Tag.TRADE_REPORT_ID)
    ):
        return given
    # An order reaches each cumulative quantity once.
    if message.get(Tag.ORDER_ID) and message.get(Tag.CUM_QTY):
        return f"{message[Tag.ORDER_ID]}:{plain(parse_number(message[Tag.CUM_QTY], 'exec_id'))}"
    raise Refused("is required, unless there is an OrderID (37) and a CumQty (14)", "exec_id")


def order_id(message: Fields) -> str | None:
    """While a cancel is pending, a fill may bear the cancel's id."""
    return (
        message.get(Tag.ORD_STATUS) == OrdStatus.PENDING_CANCEL and message.get(Tag.ORIG_CL_ORD_ID)
    ) or message.get(Tag.CL_ORD_ID)


def instrument(message: Fields, dialect: Dialect, currencies: Container[str]) -> tuple[str, str, Decimal]:
    """Base, quote and lot size."""
    symbol, security_id = message.get(Tag.SYMBOL, ""), message.get(Tag.SECURITY_ID, "")
    found = (
        dialect.symbols.get(security_id) or dialect.symbols.get(symbol) or Instrument(symbol or security_id)
    )
    return *split_symbol(found.symbol, currencies), found.lot


def side_of_dealt(message: Fields, dialect: Dialect, *, dealt_in_base: bool) -> Direction:
    if (side := SIDES.get(_required(message, "side"))) is None:
        raise Refused(f"{message[Tag.SIDE]!r:.70} is neither buy (1) nor sell (2)", "side")
    return OPPOSITE[side] if dialect.side_is_of_base and not dealt_in_base else side


def check_product(message: Fields) -> None:
    if message.get(Tag.ORD_TYPE) != OrdType.FOREX_SWAP and _PRODUCT_TAGS.isdisjoint(message):
        return
    security_type = message.get(Tag.SECURITY_TYPE, "").upper()
    signs = {
        "40=G": message.get(Tag.ORD_TYPE) == OrdType.FOREX_SWAP,
        f"167={security_type:.20}": "SWAP" in security_type,
        "a second quantity in 192": message.get(Tag.ORDER_QTY_2, "").strip("0."),
        "a second settlement date in 193": message.get(Tag.SETTL_DATE_2),
        "several legs in 555": message.get(Tag.NO_LEGS, "").lstrip("0") not in ("", "1"),
        "a leg of several in 442": message.get(Tag.MULTI_LEG_REPORTING_TYPE)
        in (MultiLegReportingType.INDIVIDUAL_LEG, MultiLegReportingType.MULTI_LEG),
    }
    if sign := next((sign for sign, shown in signs.items() if shown), ""):
        raise NotSpot("swap", "", f"{SWAP} (it has {sign})")
    cause = "an option, a future or a security is no exchange of two currencies"
    if not _AN_EXCHANGE.fullmatch(security_type):
        raise NotSpot(f"167={security_type}", "security_type", cause)
    # FIX 4.4 has no class for a forward, so venues give it a future's, and a maturity.
    is_forward = security_type not in ("", "NONE") and message.get(Tag.SETTL_DATE)
    category = message.get(Tag.CFI_CODE, "").upper()
    signs = {
        f"461={category:.20}": category.startswith(_OTHER_CLASSES)
        and not (is_forward and category[0] == "F"),
        "a maturity in 200": message.get(Tag.MATURITY_MONTH_YEAR) and not is_forward,
        "a put or call in 201": message.get(Tag.PUT_OR_CALL),
        "a strike in 202": message.get(Tag.STRIKE_PRICE, "").strip("0."),
    }
    if sign := next((sign for sign, shown in signs.items() if shown), ""):
        raise NotSpot(sign, "", f"{cause} (it has {sign})")


def trade_date(message: Fields) -> date:
    if message.get(Tag.TRADE_DATE):
        return _date(message, "trade_date")
    # A resend has a new SendingTime, which could fall on another day and make it a second fill.
    resent = Boolean.YES in (message.get(Tag.POSS_DUP_FLAG), message.get(Tag.POSS_RESEND))
    if time := message.get(Tag.TRANSACT_TIME) or message.get(
        Tag.ORIG_SENDING_TIME if resent else Tag.SENDING_TIME
    ):
        return trade_date_at(time, "transact_time")
    raise Refused("is required, unless there is a TransactTime (60)", "trade_date")


def settle_date(message: Fields) -> date | None:
    if message.get(Tag.SETTL_DATE):
        return _date(message, "settle_date")
    if (
        message.get(Tag.SETTL_TYPE, "").upper() not in _SPOT
        or _FORWARD.fullmatch(message.get(Tag.SECURITY_TYPE, "").upper())
        or message.get(Tag.CFI_CODE, "").upper().startswith("J")
        or message.get(Tag.LAST_FORWARD_POINTS, "").strip("+-0.")
        or message.get(Tag.MATURITY_DATE)
    ):
        raise Refused("is required, since the trade is not for spot", "settle_date")
    return None


def explain(refused: Refused) -> str:
    """A refusal, with its field named by its tag."""
    field = TAGS.get(refused.field, refused.field)
    return f"{field}: {refused.message}" if field else refused.message


def _deal(message: Fields, dialect: Dialect, decimals: Mapping[str, int]) -> Deal:
    if message.get(Tag.NO_SIDES, "1") != "1":
        raise Refused("the report has several sides (552), and does not say which is the trader's", "side")
    base, quote, lot = instrument(message, dialect, decimals)
    dealt = message.get(Tag.CURRENCY, "").upper() or base
    side = side_of_dealt(message, dialect, dealt_in_base=dealt == base)
    lots, price = (parse_number(_required(message, name), name) for name in ("quantity", "price"))
    if dealt not in (base, quote):
        raise Refused(f"{dealt!r:.70} is neither {base} nor {quote}", "currency")
    deal = Deal(base, quote, side, lots, price, _stated_amount(message), dealt == base)
    places = decimals[deal.other]
    if lot == ONE and message.get(Tag.CONTRACT_MULTIPLIER) and not fits(deal, places):
        lot = parse_number(message[Tag.CONTRACT_MULTIPLIER], "multiplier")
    if lot != ONE:
        deal.quantity = EXACT.multiply(lots, lot)
    if deal.total and Tag.CALCULATED_CCY_LAST_QTY not in message and not fits(deal, places):
        # GrossTradeAmt may also be the dealt amount, or that of the whole order so far.
        is_cumulative = _number(message, Tag.CUM_QTY) not in (None, lots)
        if is_cumulative or deal.total == deal.quantity or fits(replace(deal, dealt_in_base=True), places):
            deal.total = None
    return deal


def _stated_amount(message: Fields) -> Decimal | None:
    return _number(message, Tag.CALCULATED_CCY_LAST_QTY) or _number(message, Tag.GROSS_TRADE_AMT) or None


def _number(message: Fields, tag: str) -> Decimal | None:
    if tag in message:
        with suppress(Refused):
            return parse_number(message[tag]).copy_abs()
    return None


def _referred_to(message: Fields) -> str:
    # A trade capture report may amend a trade under the trade's own id.
    tags = (
        (Tag.EXEC_REF_ID, Tag.EXEC_ID, Tag.ORIG_TRADE_ID, Tag.TRADE_ID, Tag.TRADE_REPORT_REF_ID)
        if message[Tag.MSG_TYPE] == MsgType.TRADE_CAPTURE_REPORT
        else ()
    )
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
