"""The trades in a report, each as the fields that the standard would have given it.

A venue may leave out the price, the quantity or the type of a fill, and whatever its order has said.
"""

from decimal import Decimal
from typing import NamedTuple

from common.amounts import EXACT, ZERO, plain
from fix import execution_reports
from fix.execution_reports import Dialect, number
from fix.products import swap_fields
from fix.protocol.messages import Fields, Message
from fix.protocol.tags import Tag
from fix.protocol.values import ExecTransType, ExecType, MsgType, MultiLegReportingType

AMENDMENTS = ("bust", "correction")

_OF_EITHER_LEG = (Tag.CURRENCY, Tag.CASH_ORDER_QTY, Tag.CONTRACT_MULTIPLIER)
_OF_THE_ORDER = (*_OF_EITHER_LEG, Tag.SIDE, Tag.SETTL_DATE, Tag.SETTL_TYPE)
_OF_AN_NDF = (Tag.MATURITY_DATE, Tag.SECURITY_TYPE)
_AS_A_FILL = {Tag.EXEC_TYPE: ExecType.TRADE, Tag.EXEC_TRANS_TYPE: ExecTransType.NEW}
_PRICE_DIGITS = 12


class Progress(NamedTuple):
    """How far an order is filled, in the venue's units."""

    cumulative: Decimal = ZERO
    notional: Decimal | None = ZERO  # the sum of quantity times price; None if it is not known


class OrderSoFar(NamedTuple):
    """What is known of an order before a report."""

    terms: Fields = {}  # at least those of `order_terms`, as it was sent
    venue_id: str = ""
    progress: Progress = Progress()


def order_terms(order: Fields) -> dict[str, str]:
    """What the fills of an order may leave out."""
    own = {tag: text for tag in (*_OF_THE_ORDER, *_OF_AN_NDF) if (text := order.get(tag))}
    return own | swap_fields.of_order(order)


def trades_in(message: Message, order: OrderSoFar | None, dialect: Dialect) -> list[dict[str, str]]:
    """For each fill, correction or bust, the fields that are to be laid over the message's own."""
    fields, kind = message.fields, execution_reports.kind_of(message.fields)
    progress = order.progress if order else Progress()
    found: list[dict[str, str]]
    if swap_fields.is_told_twice(fields, dialect.conventions):
        return []
    if kind in AMENDMENTS or message.msg_type != MsgType.EXECUTION_REPORT:
        found = [{}] if kind != "other" else []
    elif dialect.fills_from == "cumulative":
        found = _by_cumulative(fields, progress)
    elif kind == "fill" and (Tag.EXEC_TYPE in fields or dialect.fills_from == "exec_type"):
        is_stated = Tag.LAST_QTY in fields or Tag.LEG_LAST_PX in fields
        found = [_price(fields, progress)] if is_stated or _adds(fields, progress) else []
    elif dialect.fills_from == "last_quantity":
        found = _by_last_quantity(message, progress)
    else:
        return []
    if not found:
        return found
    legs = swap_fields.legs_in(message)
    shared = legs | _of_order(fields | legs if legs else fields, order, dialect) if order else legs
    if dialect.conventions.in_points and swap_fields.is_swap(fields | shared):
        # Points may be 0 or below, so no average tells them.
        found = [{tag: text for tag, text in one.items() if tag != Tag.LAST_PX} for one in found]
    return [shared | one for one in found]


def is_estimate(overlay: Fields) -> bool:
    """Whether its amounts depend on which earlier reports were seen, so that a resend may give others."""
    return Tag.AVG_PX in overlay


def progress_after(fields: Fields, before: Progress, total: Decimal) -> Progress:
    """`total` is the order's new cumulative quantity."""
    last, price = number(fields, Tag.LAST_QTY), number(fields, Tag.LAST_PX)
    is_amended = execution_reports.kind_of(fields) in AMENDMENTS
    if not total:
        return Progress()
    if not is_amended and before.notional is not None:
        if total == before.cumulative:
            return before
        if last and price and total == before.cumulative + last:
            return Progress(total, EXACT.add(before.notional, EXACT.multiply(last, price)))
    average = number(fields, Tag.AVG_PX)
    return Progress(total, EXACT.multiply(total, average) if average else None)


def _adds(fields: Fields, progress: Progress) -> bool:
    total = number(fields, Tag.CUM_QTY)
    return total is None or total > progress.cumulative


def _by_last_quantity(message: Message, progress: Progress) -> list[dict[str, str]]:
    if fills := message.group(Tag.FILL_EXEC_ID, Tag.FILL_PX, Tag.FILL_QTY):
        tags = {Tag.EXEC_ID: Tag.FILL_EXEC_ID, Tag.LAST_PX: Tag.FILL_PX, Tag.LAST_QTY: Tag.FILL_QTY}
        own = message.fields if len(fills) == 1 else {}
        # The report's amounts are those of all its fills.
        totals = {} if own else {Tag.GROSS_TRADE_AMT: "", Tag.CALCULATED_CCY_LAST_QTY: ""}
        return [
            _AS_A_FILL | totals | {tag: one.get(source) or own.get(tag, "") for tag, source in tags.items()}
            for one in fills
        ]
    # A later report may repeat the last quantity under another ExecID.
    if not number(message.fields, Tag.LAST_QTY) or not (message.is_replay or _adds(message.fields, progress)):
        return []
    by_total = {Tag.EXEC_ID: ""} if message.get(Tag.ORDER_ID) and message.get(Tag.CUM_QTY) else {}
    return [_AS_A_FILL | by_total | _price(message.fields, progress)]


def _by_cumulative(fields: Fields, progress: Progress) -> list[dict[str, str]]:
    if (total := number(fields, Tag.CUM_QTY)) is None or total <= progress.cumulative:
        return []
    added = total - progress.cumulative
    overlay = _AS_A_FILL | {Tag.LAST_QTY: plain(added), Tag.AVG_PX: fields.get(Tag.AVG_PX, "")}
    if execution_reports.kind_of(fields) != "fill" and fields.get(Tag.ORDER_ID):
        overlay[Tag.EXEC_ID] = ""
    # The report's amounts may be the whole order's. So may its last price be another fill's.
    overlay |= {Tag.GROSS_TRADE_AMT: "", Tag.CALCULATED_CCY_LAST_QTY: ""}
    if number(fields, Tag.LAST_QTY) != added and number(fields, Tag.AVG_PX):
        overlay[Tag.LAST_PX] = ""
    return [overlay | _price({**fields, **overlay}, progress)]


def _price(fields: Fields, progress: Progress) -> dict[str, str]:
    """For a fill without one: what its part of the order must have cost, to give the new average."""
    average = None if number(fields, Tag.LAST_PX) else number(fields, Tag.AVG_PX)
    if not average:
        return {}
    last, total = number(fields, Tag.LAST_QTY), number(fields, Tag.CUM_QTY)
    if not (last and total) or last == total:
        return {Tag.LAST_PX: plain(average)}
    price = average
    if progress.notional is not None and total - last == progress.cumulative:
        price = EXACT.divide(EXACT.multiply(total, average) - progress.notional, last)
    # A rounded average says little of a small fill after large ones.
    price = price if average / 2 <= price <= average * 2 else average
    return {Tag.LAST_PX: plain(Decimal(f"{price:.{_PRICE_DIGITS}g}")), Tag.AVG_PX: fields[Tag.AVG_PX]}


def _of_order(fields: Fields, order: OrderSoFar, dialect: Dialect) -> dict[str, str]:
    terms, tags, overlay = order.terms, list(_OF_THE_ORDER), {}
    if Tag.MATURITY_DATE in terms and fields.get(Tag.SETTL_DATE) in (None, terms.get(Tag.SETTL_DATE)):
        tags += _OF_AN_NDF
    if swap_fields.states_far_leg(terms):
        if swap_fields.is_single_leg(fields, dialect.conventions):
            tags, overlay = (
                [*_OF_EITHER_LEG],
                {Tag.MULTI_LEG_REPORTING_TYPE: MultiLegReportingType.INDIVIDUAL_LEG},
            )
        else:
            overlay = swap_fields.left_to_order(fields, terms)
    overlay |= {tag: text for tag in tags if (text := terms.get(tag)) and not fields.get(tag)}
    if order.venue_id and not fields.get(Tag.ORDER_ID):
        overlay[Tag.ORDER_ID] = order.venue_id
    # On the order's own side, a fill is dealt as the order was, and its 15 can only be the price's currency.
    is_same_side = order.terms and fields.get(Tag.SIDE) == order.terms.get(Tag.SIDE)
    if is_same_side and dialect.currency_is != "price":
        overlay[Tag.CURRENCY] = order.terms.get(Tag.CURRENCY, "")
    return overlay
