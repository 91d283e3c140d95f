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
from fix.products import exchanges, swap_fields, swaps, value_dates
from fix.products.conventions import Conventions
from fix.protocol.messages import Fields, Message
from fix.protocol.tags import Tag
from fix.protocol.values import (
    Boolean,
    ExecTransType,
    ExecType,
    MsgType,
    OrdStatus,
    PartyRole,
    Side,
    TradeReportTransType,
)
from fix.timestamps import date_of, moment_of, trade_date_at
from positions.rules.fills.deals import LEG_FIELDS, Deal, deal_legs, fits, made_id
from positions.rules.fills.fill_book import Bust, Report
from positions.rules.fills.fill_terms import FarFill, NewFill
from positions.rules.legs import Legs
from positions.rules.symbols import split_symbol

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
    "fixing_date": "541 (MaturityDate)",
    "far.settle_date": "193 (SettlDate2) or 588 (LegSettlDate)",
    "far.fixing_date": "611 (LegMaturityDate)",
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
    conventions: Conventions = Conventions()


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
    # A report by legs may have its quantities in them alone.
    if message.get(Tag.LEG_LAST_PX, "").strip("0."):
        return kind
    if quantity and not quantity.strip("0."):
        return {"fill": "other", "correction": "bust"}.get(kind, kind)
    is_acknowledgement = not quantity and exec_type in (ExecType.PARTIAL_FILL, ExecType.FILL)
    return "other" if kind == "fill" and is_acknowledgement else kind


def read_trade(
    message: Fields,
    owner: dict[str, Any],
    dialect: Dialect,
    decimals: Mapping[str, int],
    checked_legs: Callable[[Deal, date, bool], Legs] | None = None,
) -> Report:
    """For one of `trade_fields.trades_in`. `owner` has a fill's user, credential_id, venue_name and comp_id.

    A file can be mended and read again, so it brings `checked_legs`, which is told whether a deal is a
    swap's far leg. A live fill is booked as best it can be.
    """
    kind = kind_of(message)
    if (
        message[Tag.MSG_TYPE] == MsgType.EXECUTION_REPORT
        and kind == "fill"
        and not message.get(Tag.EXEC_TYPE)
    ):
        raise Refused("is required in a report with a quantity", "exec_type")
    is_swap, conventions = swap_fields.is_swap(message), dialect.conventions
    exchanges.check(message, is_swap=is_swap)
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

    def read_leg(leg: Fields, *, is_far: bool = False) -> dict[str, Any]:
        dates, (deal, _) = _value_dates(leg, traded, conventions), deal_and_lot(leg, dialect, decimals)
        if checked_legs:
            legs = checked_legs(deal, traded, is_far)
        else:
            legs = deal_legs(
                deal if fits(deal, decimals[deal.other]) else replace(deal, total=None), decimals
            )
        return dict(zip(LEG_FIELDS, legs, strict=True)) | dates

    if is_swap and swap_fields.is_single_leg(message, conventions):
        swaps.check_single_leg(message, conventions)
    elif is_swap:
        message, far_leg, _ = swaps.as_filled(message, conventions)
        far = read_leg(far_leg, is_far=True)
        fields["far"] = {name: far[name] for name in FarFill.__struct_fields__}
    return convert(owner | read_leg(message) | fields, NewFill)


def _value_dates(message: Fields, traded: date, conventions: Conventions) -> dict[str, Any]:
    settles, fixes = value_dates.settle_date(message), value_dates.fixing_date(message, conventions)
    # An order may rest past its date, and a fill after the roll may be for that day's value.
    settles = settles and max(settles, traded)
    return {
        "settle_date": settles,
        "tenor": value_dates.tenor(message),
        # A date that cannot be its fixing leaves it a forward, which only counts for longer.
        "fixing_date": fixes if fixes and fixes <= (settles or fixes) else None,
    }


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


def buys_base(message: Fields, dialect: Dialect, currencies: Container[str]) -> bool:
    base, quote, _ = instrument(message, dialect, currencies)
    in_base = dealt_currency(message, dialect, base, quote) == base
    return (side_of_dealt(message, dialect, dealt_in_base=in_base) == "buy") == in_base


def side_of_dealt(message: Fields, dialect: Dialect, *, dealt_in_base: bool) -> Direction:
    if (side := SIDES.get(_required(message, "side"))) is None:
        raise Refused(f"{message[Tag.SIDE]!r:.70} is neither buy (1) nor sell (2)", "side")
    return OPPOSITE[side] if dialect.side_is_of_base and not dealt_in_base else side


def trade_date(message: Fields) -> date:
    if message.get(Tag.TRADE_DATE):
        return date_of(message[Tag.TRADE_DATE], "trade_date")
    if time := _time(message):
        return trade_date_at(time, "transact_time")
    raise Refused("is required, unless there is a TransactTime (60)", "trade_date")


def transact_time(message: Fields) -> datetime | None:
    with suppress(Refused):
        return moment_of(_time(message))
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


def _required(message: Fields, field: str) -> str:
    if not (value := message.get(_NUMBERS[field])):
        raise Refused("is required", field)
    return value
