"""What a FIX execution report means. A log, the live gateway and a drop copy all read it here."""

import re
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal
from typing import Any, Literal, NamedTuple

from msgspec.structs import replace

from common.amounts import DECIMALS, EXACT, MAX_AMOUNT, ONE, parse_number, plain, rounded
from common.errors import Refused
from common.shapes import Name, Strict, convert
from common.tables.cells import read_whole_number
from fix.protocol.messages import Message
from fix.protocol.tags import Tag
from fix.protocol.values import (
    Boolean,
    ExecTransType,
    ExecType,
    MsgType,
    MultiLegReportingType,
    OrdStatus,
    OrdType,
    PartyRole,
    SettlType,
    Side,
    TradeReportTransType,
)
from fix.timestamps import moment_of, trade_date_at
from positions.rules.fills.deals import LEG_FIELDS, SWAP, Deal, deal_legs, fits, made_id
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
_OTHER_SIDE = frozenset(
    {
        PartyRole.CONTRA_FIRM,
        PartyRole.CONTRA_CLEARING_FIRM,
        PartyRole.CONTRA_TRADER,
        PartyRole.CONTRA_INVESTOR_ID,
        PartyRole.ACCEPTABLE_COUNTERPARTY,
    }
)
_NO_ORDER_ID = ("", "NONE", "0", "UNKNOWN", "N/A")
_is_an_id = re.compile(r"[^\x00-\x1f\x7f]{1,100}").fullmatch


class Instrument(NamedTuple):
    symbol: str
    lot: Decimal = ONE


class Dialect(NamedTuple):
    """How one venue states a deal."""

    symbols: Mapping[str, Instrument] = {}
    side_is_of_base: bool = False
    currency_is: str | None = None  # "dealt" or "price"; None: dealt, unless a stated amount shows otherwise
    fills_from: str = "exec_type"


class _Reference(Strict):
    corrects: Name
    venue_name: Name | None = None


def is_capture(message: Fields) -> bool:
    return message.get(Tag.MSG_TYPE) == MsgType.TRADE_CAPTURE_REPORT


def kind_of(message: Fields) -> str:
    """One of fill, correction, bust, status and other, by the standard. A dialect may see more fills."""
    exec_type, quantity = message.get(Tag.EXEC_TYPE, ""), message.get(Tag.LAST_QTY, "")
    if is_capture(message):
        stated = _BY_REPORT_TYPE.get(message.get(Tag.TRADE_REPORT_TRANS_TYPE, ""))
        kind = stated or _BY_EXEC_TYPE.get(exec_type or ExecType.TRADE, "other")
    elif message.get(Tag.MSG_TYPE) == MsgType.EXECUTION_REPORT:
        stated = _BY_TRANSACTION_TYPE.get(message.get(Tag.EXEC_TRANS_TYPE, ""))
        # A quantity without a type may be a fill, so it is read as one, and refused.
        kind = stated or _BY_EXEC_TYPE.get(exec_type, "other" if exec_type or not quantity else "fill")
    else:
        return "other"
    if quantity and not quantity.strip("0."):
        return {"fill": "other", "correction": "bust"}.get(kind, kind)
    is_acknowledgement = not quantity and exec_type in (ExecType.PARTIAL_FILL, ExecType.FILL)
    return "other" if kind == "fill" and is_acknowledgement else kind


def read_trade(
    message: Fields,
    owner: dict[str, Any],
    dialect: Dialect,
    decimals: Mapping[str, int],
    checked_legs: Callable[[Deal, date], Legs] | None = None,
) -> Report:
    """For one of `trade_fields.trades_in`. `owner` has a fill's user, credential_id, venue_name and comp_id.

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
        ids = (
            owner.get("comp_id"),
            _if_an_id(order_id(message)),
            venue_order_id(message),
            transact_time(message),
        )
        return Bust(
            owner["user"], owner["credential_id"], named.venue_name, named.corrects, traded, True, True, *ids
        )
    fields = {
        "exec_id": _own_id(message, corrects),
        "trade_date": traded,
        # An order may rest past its date, and a fill after the roll may be for that day's value.
        "settle_date": (settles := settle_date(message)) and max(settles, traded),
        "corrects": corrects,
        "order_id": order_id(message),
        "venue_order_id": venue_order_id(message) or None,
        "transact_time": transact_time(message),
        "capture_id": ("exec_id" if message.get(Tag.EXEC_ID) else "trade_id")
        if is_capture(message)
        else None,
        "client_id": message.get(Tag.CLIENT_ID),
        "seq_num": read_whole_number(message[Tag.MSG_SEQ_NUM], "seq_num")
        if Tag.MSG_SEQ_NUM in message
        else None,
        "taker": {Boolean.YES: True, Boolean.NO: False}.get(message.get(Tag.AGGRESSOR_INDICATOR, "")),
    }
    deal, _ = deal_and_lot(message, dialect, decimals)
    if checked_legs:
        legs = checked_legs(deal, traded)
    else:
        legs = deal_legs(deal if fits(deal, decimals[deal.other]) else replace(deal, total=None), decimals)
    return convert(owner | dict(zip(LEG_FIELDS, legs, strict=True)) | fields, NewFill)


def comp_ids(message: Message) -> Iterator[str]:
    """The names by which a report may know its trader, the most telling first."""
    for tag, sub_tag in _PARTIES:
        if name := message.get(tag):
            if sub_id := message.get(sub_tag):
                yield f"{name}/{sub_id}"
            yield name
    if account := message.get(Tag.ACCOUNT):
        yield account
    for party in message.group(Tag.PARTY_ID, Tag.PARTY_ROLE):
        if party.get(Tag.PARTY_ROLE) not in _OTHER_SIDE:
            yield party[Tag.PARTY_ID]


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
    """The trader's id. 11 may be that of a pending cancel, or the venue's own."""
    given = message.get(Tag.CL_ORD_ID)
    is_another = message.get(Tag.ORD_STATUS) == OrdStatus.PENDING_CANCEL or given == message.get(Tag.ORDER_ID)
    return (is_another and message.get(Tag.ORIG_CL_ORD_ID)) or given


def venue_order_id(message: Fields) -> str:
    given = message.get(Tag.ORDER_ID, "")
    return "" if given.upper() in _NO_ORDER_ID else _if_an_id(given)


def instrument(message: Fields, dialect: Dialect, currencies: Container[str]) -> tuple[str, str, Decimal]:
    """Base, quote and lot size."""
    symbol, security_id = message.get(Tag.SYMBOL, ""), message.get(Tag.SECURITY_ID, "")
    found = dialect.symbols.get(security_id) or dialect.symbols.get(symbol)
    if not found and dialect.currency_is == "price" and symbol.upper() in currencies:
        symbol = f"{symbol}/{_required(message, 'currency')}"
    found = found or Instrument(symbol or security_id)
    return *split_symbol(found.symbol, currencies), found.lot


def dealt_currency(message: Fields, dialect: Dialect, base: str, quote: str) -> str:
    """The one that the quantities of fills are in. Beside a cash quantity, 15 names the cash."""
    named = message.get(Tag.CURRENCY, "").upper() or base
    if named not in (base, quote):
        raise Refused(f"{named!r:.70} is neither {base} nor {quote}", "currency")
    return base if dialect.currency_is == "price" or number(message, Tag.CASH_ORDER_QTY) else named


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
    if time := _time(message):
        return trade_date_at(time, "transact_time")
    raise Refused("is required, unless there is a TransactTime (60)", "trade_date")


def transact_time(message: Fields) -> datetime | None:
    with suppress(Refused):
        return moment_of(_time(message))
    return None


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


def deal_and_lot(message: Fields, dialect: Dialect, decimals: Mapping[str, int]) -> tuple[Deal, Decimal]:
    if message.get(Tag.NO_SIDES, "1") != "1":
        raise Refused("the report has several sides (552), and does not say which is the trader's", "side")
    base, quote, lot = instrument(message, dialect, decimals)
    in_base = dealt_currency(message, dialect, base, quote) == base
    side = side_of_dealt(message, dialect, dealt_in_base=in_base)
    lots, price = (parse_number(_required(message, name), name) for name in ("quantity", "price"))
    stated = number(message, Tag.CALCULATED_CCY_LAST_QTY) or number(message, Tag.GROSS_TRADE_AMT) or None
    deal = Deal(base, quote, side, lots, price, stated, in_base)
    if lot == ONE and message.get(Tag.CONTRACT_MULTIPLIER) and not fits(deal, decimals[deal.other]):
        lot = parse_number(message[Tag.CONTRACT_MULTIPLIER], "multiplier")
    deal.quantity = EXACT.multiply(lots, lot)
    if deal.total and Tag.CALCULATED_CCY_LAST_QTY not in message and not fits(deal, decimals[deal.other]):
        deal = _by_gross_amount(
            deal, dialect, decimals, is_later=number(message, Tag.CUM_QTY) not in (None, lots)
        )
    if abs(deal.quantity) <= MAX_AMOUNT and (shorter := rounded(deal.quantity, DECIMALS)) != deal.quantity:
        deal.quantity = shorter
    return deal, lot


def number(message: Fields, tag: str) -> Decimal | None:
    """Without its sign. None unless the tag holds a number of a size that can be stored."""
    if text := message.get(tag):
        with suppress(Refused):
            return found if (found := parse_number(text).copy_abs()) <= MAX_AMOUNT else None
    return None


def _by_gross_amount(deal: Deal, dialect: Dialect, decimals: Mapping[str, int], *, is_later: bool) -> Deal:
    """For a GrossTradeAmt that is not the other leg. It may be the dealt amount, or the order's so far."""
    if deal.total == deal.quantity:
        return replace(deal, total=None)
    if fits(in_base := replace(deal, dealt_in_base=True), decimals[deal.quote]):
        # It is quantity times price, so 15 names the price's currency, unless the settings say otherwise.
        return replace(deal, total=None) if dialect.currency_is or dialect.side_is_of_base else in_base
    return replace(deal, total=None) if is_later else deal


def _time(message: Fields) -> str:
    # A resend has a new SendingTime, which could fall on another day and make it a second fill.
    resent = Boolean.YES in (message.get(Tag.POSS_DUP_FLAG), message.get(Tag.POSS_RESEND))
    return message.get(Tag.TRANSACT_TIME) or message.get(
        Tag.ORIG_SENDING_TIME if resent else Tag.SENDING_TIME, ""
    )


def _if_an_id(text: str | None) -> str:
    return text if text and _is_an_id(text) else ""


def _own_id(message: Fields, corrects: str | None) -> str:
    """A correction under the id of its trade needs one of its own."""
    if (given := exec_id(message)) != corrects:
        return given
    terms = (
        number(message, Tag.LAST_QTY),
        number(message, Tag.LAST_PX),
        message.get(Tag.SETTL_DATE),
        _time(message),
    )
    report_id = message.get(Tag.TRADE_REPORT_ID, given)
    return f"{given[:59]}+{(made_id(*terms) if report_id == given else report_id)[-40:]}"


def _referred_to(message: Fields) -> str:
    # A trade capture report may amend a trade under the trade's own id.
    tags = (Tag.EXEC_REF_ID, Tag.EXEC_ID, Tag.ORIG_TRADE_ID, Tag.TRADE_ID, Tag.TRADE_REPORT_REF_ID)
    named = next(filter(None, map(message.get, tags)), "") if is_capture(message) else ""
    return named or _required(message, "corrects")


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
