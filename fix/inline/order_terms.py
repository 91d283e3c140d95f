"""What an order or a replace asks for, in the terms of the order check."""

import re
from collections.abc import Container, Iterator
from contextlib import contextmanager, suppress
from decimal import ROUND_UP, Decimal
from functools import partial

from common.amounts import DECIMALS, EXACT, MAX_AMOUNT, ONE, parse_number, plain
from common.errors import Refused
from common.shapes import Amount
from fix import execution_reports
from fix.execution_reports import OPPOSITE, Dialect
from fix.inline.live_orders import Far, LiveOrder, Version
from fix.products import exchanges, quotes, swap_fields, swaps, value_dates
from fix.products.quotes import Quotes
from fix.protocol.messages import Fields, Message
from fix.protocol.tags import Tag
from fix.protocol.values import ExecType, MsgType, OrdType, TimeInForce
from positions.rules.orders.order_messages import Price
from positions.rules.symbols import NotSpot, split_symbol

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
        Tag.MATURITY_DATE,
        Tag.PRICE_2,
        Tag.SWAP_POINTS,
        Tag.QUOTE_ID,
        Tag.QUOTE_RESP_TYPE,
        Tag.BID_SIZE,
        Tag.OFFER_SIZE,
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
    Tag.SETTL_TYPE,
    Tag.MATURITY_DATE,
    Tag.QUOTE_RESP_ID,
)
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
    OrdType.FOREX_SWAP,
}
_ONLY_EXCHANGES = "only spot, forwards, NDFs and swaps pass: no option or future"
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


def new_order(
    message: Message, quoted: Quotes, dialect: Dialect, currencies: Container[str], logon_id: int
) -> LiveOrder:
    fields = swap_fields.with_legs(message)
    if Tag.QUOTE_ID in fields or message.msg_type == MsgType.QUOTE_RESPONSE:
        with _blocking():
            fields = quoted.completed(fields)
            buys_base = partial(execution_reports.buys_base, dialect=dialect, currencies=currencies)
            fields = quotes.with_quoted_side(fields, dialect.conventions, buys_base)
    return _read(message.number, fields, dialect, currencies, logon_id)


def replacement(
    message: Message, order: LiveOrder, dialect: Dialect, currencies: Container[str], logon_id: int
) -> LiveOrder:
    """The order as it would be. What the replace leaves out is as in the latest version."""
    last, given = order.versions[-1], swap_fields.with_legs(message)
    kept = dict(order.echo)
    for either in ((Tag.SYMBOL, Tag.SECURITY_ID), (Tag.ORDER_QTY, Tag.CASH_ORDER_QTY)):
        if not given.keys().isdisjoint(either):
            kept = {tag: value for tag, value in kept.items() if tag not in either}
    for tag in kept.keys() & {Tag.ORDER_QTY, Tag.CASH_ORDER_QTY}:
        kept[tag] = plain(
            last.quantity if tag == Tag.CASH_ORDER_QTY else EXACT.divide(last.quantity, order.lot)
        )
    if order.settle_date and not (
        value_dates.tenor(given) and kept.get(Tag.SETTL_TYPE) != given[Tag.SETTL_TYPE]
    ):
        kept[Tag.SETTL_DATE] = f"{order.settle_date:%Y%m%d}"
    if last.far:
        kept.pop(Tag.ORDER_QTY, None)
        with _blocking():
            fields = swap_fields.completed(given, kept | last.far.terms)
    elif last.price is None:
        fields = {**kept, Tag.ORD_TYPE: OrdType.MARKET, **given}
    else:
        fields = {**kept, Tag.ORD_TYPE: OrdType.LIMIT, Tag.PRICE: plain(last.price), **given}
    return _read(message.number, fields, dialect, currencies, logon_id)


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
    if is_swap := swap_fields.states_far_leg(fields):
        terms |= swap_fields.of_order(fields)
    else:
        terms[Tag.CASH_ORDER_QTY if is_cash else Tag.ORDER_QTY] = "1"
    order = _read(0, terms | {Tag.CL_ORD_ID: name}, dialect, currencies, logon_id)
    read = order.versions[0]
    price = read.price if is_swap else reported_price(fields)
    order.versions[0] = Version(name, _LEAST, price, 0, logon_id, is_named=True, far=read.far)
    order.venue_id = venue_id
    return order


def reported_price(fields: Fields) -> Decimal | None:
    with suppress(Refused):
        return _price({Tag.ORD_TYPE: OrdType.LIMIT, **fields})
    return None


def _read(
    number: int, fields: Fields, dialect: Dialect, currencies: Container[str], logon_id: int
) -> LiveOrder:
    is_swap, conventions = swap_fields.is_swap(fields), dialect.conventions
    if not exchanges.may_be_ordered(fields, is_swap=is_swap):
        raise Blocked("UNSUPPORTED", _ONLY_EXCHANGES)
    try:
        exchanges.check(fields, is_swap=is_swap)
        swap = swaps.as_ordered(fields, conventions) if is_swap else None
        near = swap.near if swap else fields
        base, quote, lot = _instrument(near, dialect, currencies)
        dealt = execution_reports.dealt_currency(near, dialect, base, quote)
        side = execution_reports.side_of_dealt(near, dialect, dealt_in_base=dealt == base)
        # The amount is in the quote currency, while the side, and the fills, stay those of the base.
        if is_cash := Tag.CASH_ORDER_QTY in fields:
            dealt, side = quote, OPPOSITE[side]
        if lot == ONE and Tag.CONTRACT_MULTIPLIER in fields:
            lot = _positive(fields[Tag.CONTRACT_MULTIPLIER], "multiplier")
        price = _leg_price(near) if swap else _price(fields)
        version = Version(fields[Tag.CL_ORD_ID], _quantity(near, lot), price, number, logon_id)
        version.far = swap and _far(swap, fields, version, lot, dialect)
        settles, fixes = value_dates.settle_date(near), value_dates.fixing_date(near, conventions)
    except Refused as refused:
        raise _blocked(refused) from None
    echo = {tag: text for tag in _ECHOED if (text := fields.get(tag))}
    if swap:
        echo = {tag: near[tag] for tag in (Tag.SYMBOL, Tag.SECURITY_ID, Tag.CURRENCY) if tag in near} | echo
    outlasts_day = fields.get(Tag.TIME_IN_FORCE) in OUTLASTING
    version.outlasts_day = outlasts_day if Tag.TIME_IN_FORCE in fields else None
    order = LiveOrder(
        version.order_id, f"{base}/{quote}", side, dealt, settles, lot, is_cash, outlasts_day, echo, [version]
    )
    order.tenor, order.fixing_date = value_dates.tenor(near), fixes
    return order


def _far(swap: swaps.Swap, fields: Fields, near: Version, lot: Decimal, dialect: Dialect) -> Far:
    settles, is_priced = value_dates.settle_date(swap.far), fields.get(Tag.ORD_TYPE) in _PRICED_TYPES
    assert settles is not None
    return Far(
        settles,
        _positive(swap.far[Tag.ORDER_QTY], "192 (OrderQty2) or 687 (LegQty)", lot),
        near.quantity,
        _leg_price(swap.far),
        swap.points if is_priced else None,
        value_dates.fixing_date(swap.far, dialect.conventions),
        swap_fields.of_order(fields),
    )


def _leg_price(leg: Fields) -> Decimal | None:
    """A swap may be limited by its points alone."""
    return _price(leg) if Tag.PRICE in leg else None


def _blocked(refused: Refused) -> Blocked:
    if isinstance(refused, NotSpot):
        return Blocked("UNSUPPORTED", f"{_ONLY_EXCHANGES} ({execution_reports.explain(refused)})")
    code = "UNKNOWN_SYMBOL" if refused.field == "symbol" else "INVALID_ORDER"
    return Blocked(code, execution_reports.explain(refused))


@contextmanager
def _blocking() -> Iterator[None]:
    try:
        yield
    except Refused as refused:
        raise _blocked(refused) from None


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
