"""What a NewOrderSingle or a replace asks for, in the terms of the order check."""

import re
from collections.abc import Container
from contextlib import suppress
from decimal import ROUND_UP, Decimal

from common.amounts import DECIMALS, EXACT, MAX_AMOUNT, ONE, parse_number, plain
from common.errors import Refused
from common.shapes import Amount
from fix import execution_reports
from fix.execution_reports import OPPOSITE, Dialect, Fields
from fix.inline.live_orders import LiveOrder, Version
from fix.protocol.messages import Message
from fix.protocol.tags import Tag
from fix.protocol.values import ExecType, OrdType, TimeInForce
from positions.rules.orders.order_messages import Price
from positions.rules.symbols import split_symbol

# If one of these came twice, the venue might act on the value that was not checked.
_READ = frozenset(
    {
        Tag.CL_ORD_ID,
        Tag.CURRENCY,
        Tag.ORDER_ID,
        Tag.ORDER_QTY,
        Tag.ORD_TYPE,
        Tag.ORIG_CL_ORD_ID,
        Tag.POSS_DUP_FLAG,
        Tag.PRICE,
        Tag.SECURITY_ID,
        Tag.SENDER_COMP_ID,
        Tag.SENDER_SUB_ID,
        Tag.SIDE,
        Tag.SYMBOL,
        Tag.TIME_IN_FORCE,
        Tag.SETTL_TYPE,
        Tag.SETTL_DATE,
        Tag.POSS_RESEND,
        Tag.CASH_ORDER_QTY,
        Tag.SECURITY_TYPE,
        Tag.ORDER_QTY_2,
        Tag.SETTL_DATE_2,
        Tag.MULTI_LEG_REPORTING_TYPE,
        Tag.CFI_CODE,
        Tag.NO_LEGS,
        Tag.CONTRACT_MULTIPLIER,
    }
)
_ECHOED = (
    Tag.ACCOUNT,
    Tag.SYMBOL,
    Tag.SECURITY_ID,
    Tag.SECURITY_ID_SOURCE,
    Tag.SIDE,
    Tag.CURRENCY,
    Tag.ORDER_QTY,
    Tag.CASH_ORDER_QTY,
    Tag.SECURITY_TYPE,
    Tag.PRODUCT,
    Tag.CONTRACT_MULTIPLIER,
)
_SPOT_OR_FORWARD = frozenset({"", "FOR", "FXSPOT", "FXFWD", "FXNDF", "SPOT", "CASH", "CURRENCY", "DIGITAL"})
# A maturity, a put or call, a strike.
_OF_DERIVATIVES = frozenset({Tag.MATURITY_MONTH_YEAR, Tag.PUT_OR_CALL, Tag.STRIKE_PRICE, Tag.MATURITY_DATE})
_DERIVATIVE_CLASSES = ("O", "F", "H", "S")
OUTLASTING = (TimeInForce.GOOD_TILL_CANCEL, TimeInForce.GOOD_TILL_DATE)
_LIMIT_TYPES = frozenset({OrdType.LIMIT, OrdType.FOREX_LIMIT})
# Any other type may trade at any price: plain stops and pegs count as market orders.
_PRICED_TYPES = _LIMIT_TYPES | {
    OrdType.STOP_LIMIT,
    OrdType.LIMIT_OR_BETTER,
    OrdType.LIMIT_WITH_OR_WITHOUT,
    OrdType.LIMIT_ON_CLOSE,
    OrdType.PREVIOUSLY_QUOTED,
    OrdType.PREVIOUSLY_INDICATED,
    OrdType.FOREX_PREVIOUSLY_QUOTED,
}
_LEAST = ONE.scaleb(-DECIMALS)
_is_an_id = re.compile(r"[^\x00-\x1f\x7f]{1,100}").fullmatch


class Blocked(Exception):
    def __init__(self, code: str, detail: str) -> None:
        super().__init__(f"{code}: {detail}")
        self.code, self.detail = code, detail


def order_id(message: Message) -> str:
    if not message.repeated.isdisjoint(_READ):
        raise Blocked("INVALID_ORDER", f"tag {min(message.repeated & _READ)} is repeated")
    if not _is_an_id(given := message.get(Tag.CL_ORD_ID)):
        raise Blocked("INVALID_ORDER", "11 (ClOrdID): must be 1 to 100 printable characters")
    return given


def new_order(message: Message, dialect: Dialect, currencies: Container[str], logon_id: int) -> LiveOrder:
    return _read(message.number, message.fields, dialect, currencies, logon_id)


def replacement(
    message: Message, order: LiveOrder, dialect: Dialect, currencies: Container[str], logon_id: int
) -> LiveOrder:
    """The order as it would be. What the replace leaves out is as in the latest version."""
    last, given = order.versions[-1], message.fields
    kept = dict(order.echo)
    for either in ((Tag.SYMBOL, Tag.SECURITY_ID), (Tag.ORDER_QTY, Tag.CASH_ORDER_QTY)):
        if not given.keys().isdisjoint(either):
            kept = {tag: value for tag, value in kept.items() if tag not in either}
    for tag in kept.keys() & {Tag.ORDER_QTY, Tag.CASH_ORDER_QTY}:
        kept[tag] = plain(
            last.quantity if tag == Tag.CASH_ORDER_QTY else EXACT.divide(last.quantity, order.lot)
        )
    kept |= (
        {Tag.ORD_TYPE: OrdType.MARKET}
        if last.price is None
        else {Tag.ORD_TYPE: OrdType.LIMIT, Tag.PRICE: plain(last.price)}
    )
    if order.settle_date:
        kept[Tag.SETTL_DATE] = f"{order.settle_date:%Y%m%d}"
    return _read(message.number, kept | given, dialect, currencies, logon_id)


def reported_order(fields: Fields, dialect: Dialect, currencies: Container[str], logon_id: int) -> LiveOrder:
    """An order that is known only from a venue's report. Its quantity is still to be set."""
    venue_id, is_cash = (
        execution_reports.venue_order_id(fields),
        execution_reports.number(fields, Tag.CASH_ORDER_QTY),
    )
    is_answer = fields.get(Tag.EXEC_TYPE) in (
        ExecType.CANCELED,
        ExecType.PENDING_CANCEL,
        ExecType.PENDING_REPLACE,
    )
    name = (is_answer and fields.get(Tag.ORIG_CL_ORD_ID)) or execution_reports.order_id(fields) or venue_id
    if not _is_an_id(name):
        raise Blocked("INVALID_ORDER", "it has no id")
    terms = {tag: fields[tag] for tag in (*_ECHOED, Tag.TIME_IN_FORCE, Tag.SETTL_DATE) if tag in fields}
    terms.pop(Tag.ORDER_QTY if is_cash else Tag.CASH_ORDER_QTY, None)
    terms |= {Tag.CL_ORD_ID: name, Tag.CASH_ORDER_QTY if is_cash else Tag.ORDER_QTY: "1"}
    order = _read(0, terms, dialect, currencies, logon_id)
    order.versions[0] = Version(name, _LEAST, reported_price(fields), 0, logon_id, is_named=True)
    order.venue_id = venue_id
    return order


def reported_price(fields: Fields) -> Decimal | None:
    with suppress(Refused):
        return _price({Tag.ORD_TYPE: OrdType.LIMIT, **fields})
    return None


def _read(
    number: int, fields: Fields, dialect: Dialect, currencies: Container[str], logon_id: int
) -> LiveOrder:
    _check_product(fields)
    base, quote, lot = _instrument(fields, dialect, currencies)
    try:
        dealt = execution_reports.dealt_currency(fields, dialect, base, quote)
        side = execution_reports.side_of_dealt(fields, dialect, dealt_in_base=dealt == base)
        # The amount is in the quote currency, while the side, and the fills, stay those of the base.
        if is_cash := Tag.CASH_ORDER_QTY in fields:
            dealt, side = quote, OPPOSITE[side]
        if lot == ONE and Tag.CONTRACT_MULTIPLIER in fields:
            lot = _positive(fields[Tag.CONTRACT_MULTIPLIER], "multiplier")
        version = Version(fields[Tag.CL_ORD_ID], _quantity(fields, lot), _price(fields), number, logon_id)
        settles = execution_reports.settle_date(fields)
    except Refused as refused:
        raise Blocked("INVALID_ORDER", execution_reports.explain(refused)) from None
    echo = {tag: fields[tag] for tag in _ECHOED if fields.get(tag)}
    outlasts_day = fields.get(Tag.TIME_IN_FORCE) in OUTLASTING
    version.outlasts_day = outlasts_day if Tag.TIME_IN_FORCE in fields else None
    return LiveOrder(
        version.order_id, f"{base}/{quote}", side, dealt, settles, lot, is_cash, outlasts_day, echo, [version]
    )


def _check_product(fields: Fields) -> None:
    try:
        execution_reports.check_product(fields)
        is_plain = (
            fields.get(Tag.SECURITY_TYPE, "").upper() in _SPOT_OR_FORWARD
            and _OF_DERIVATIVES.isdisjoint(fields)
            and not fields.get(Tag.CFI_CODE, "").upper().startswith(_DERIVATIVE_CLASSES)
        )
    except Refused:
        is_plain = False
    if not is_plain:
        raise Blocked("UNSUPPORTED", "only spot and forward exchanges pass: no swap, option or future")


def _instrument(fields: Fields, dialect: Dialect, currencies: Container[str]) -> tuple[str, str, Decimal]:
    try:
        found = execution_reports.instrument(fields, dialect, currencies)
        # The venue may go by either tag, so both must mean the same.
        if (symbol := fields.get(Tag.SYMBOL)) and (security_id := fields.get(Tag.SECURITY_ID)):
            pairs = {
                found[:2],
                execution_reports.instrument({Tag.SECURITY_ID: security_id}, dialect, currencies)[:2],
            }
            with suppress(Refused):
                named = dialect.symbols.get(symbol)
                pairs.add(split_symbol(named.symbol if named else symbol, currencies))
            if len(pairs) > 1:
                raise Refused("55 (Symbol) and 48 (SecurityID) name different pairs")
    except Refused as refused:
        raise Blocked("UNKNOWN_SYMBOL", execution_reports.explain(refused)) from None
    return found


def _quantity(fields: Fields, lot: Decimal) -> Decimal:
    if (Tag.ORDER_QTY in fields) == (Tag.CASH_ORDER_QTY in fields):
        raise Refused("either 38 (OrderQty) or 152 (CashOrderQty) is required, and not both")
    if Tag.CASH_ORDER_QTY in fields:
        return _positive(fields[Tag.CASH_ORDER_QTY], "152 (CashOrderQty)")
    return _positive(fields[Tag.ORDER_QTY], "38 (OrderQty)", lot)


def _positive(text: str, field: str, lot: Decimal = ONE) -> Decimal:
    """More decimals than can be stored are rounded up."""
    try:
        if lot == ONE:
            with suppress(Refused):
                return Decimal(Amount.parse(text))
        quantity = EXACT.multiply(parse_number(text), lot)
        if _LEAST <= quantity <= MAX_AMOUNT:
            quantity = quantity.quantize(_LEAST, ROUND_UP, EXACT).normalize(EXACT)
        return Decimal(plain(Amount.parse(quantity)))
    except Refused as refused:
        raise Refused(refused.message, field) from None


def _price(fields: Fields) -> Decimal | None:
    order_type = fields.get(Tag.ORD_TYPE)
    if order_type not in _PRICED_TYPES or (Tag.PRICE not in fields and order_type not in _LIMIT_TYPES):
        return None
    if Tag.PRICE not in fields:
        raise Refused("is required in a limit order", "44 (Price)")
    try:
        return Decimal(Price.parse(fields[Tag.PRICE]))
    except Refused as refused:
        raise Refused(refused.message, "44 (Price)") from None
