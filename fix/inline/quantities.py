"""How much a report says is filled and left of its order, in the order's own unit."""

from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

from common.amounts import DECIMALS, EXACT, MAX_AMOUNT, ONE, ZERO, rounded
from common.errors import Refused
from fix import execution_reports
from fix.dialects import trade_fields
from fix.dialects.trade_fields import AMENDMENTS
from fix.execution_reports import Dialect, number
from fix.inline import order_terms
from fix.inline.live_orders import LiveOrder
from fix.products import swap_fields
from fix.protocol.messages import Message
from fix.protocol.tags import Tag
from fix.protocol.values import (
    ExecType,
    OrdStatus,
)

PENDING = frozenset({OrdStatus.PENDING_NEW, OrdStatus.PENDING_CANCEL, OrdStatus.PENDING_REPLACE})


class Circumstances(NamedTuple):
    """What a report is read under."""

    dialect: Dialect
    decimals: Mapping[str, int]
    position: int
    has_gap: bool  # earlier messages are missing
    is_new: bool  # its number has not passed before


def cumulative_of(message: Message, order: LiveOrder) -> Decimal:
    if (stated := _of_near_leg(message, order, Tag.CUM_QTY)) is not None:
        return stated
    if _is_of_far_leg(message, order):
        return order.cumulative
    kind, last = execution_reports.kind_of(message.fields), number(message.fields, Tag.LAST_QTY) or ZERO
    if kind in AMENDMENTS:
        # Too little does no harm, since the other fills have passed. Too much would be awaited for ever.
        return max(ZERO, order.cumulative - last) if kind == "bust" and last else ZERO
    return order.cumulative + (last if kind == "fill" and not message.is_replay else ZERO)


def count(message: Message, order: LiveOrder, cumulative: Decimal, at: Circumstances) -> None:
    """Keep up with how much is filled, so that an end never frees what is not booked yet."""
    fields = message.fields
    if cumulative > order.cumulative and execution_reports.kind_of(fields) != "correction":
        order.skipped_fills |= cumulative != order.cumulative + (number(fields, Tag.LAST_QTY) or ZERO)
    if cumulative != order.cumulative or Tag.CUM_QTY in fields:
        order.cumulative, order.notional = trade_fields.progress_after(fields, order.progress, cumulative)
        if not order.is_cash:
            order.filled = _in_units(order, cumulative)
        elif order.notional is None:
            order.filled = order.versions[0].quantity
        else:
            order.filled = rounded(
                _in_units(order, order.notional), at.decimals.get(order.currency, DECIMALS)
            )


def total_of(message: Message, order: LiveOrder, cumulative: Decimal) -> Decimal:
    """What the report says is filled and left, in the order's own unit. 0 if it does not say."""
    if order.is_cash:
        # Venues state what is left of it in either currency.
        return _in_units(order, number(message.fields, Tag.CASH_ORDER_QTY) or ZERO, ONE)
    left, ordered = (_of_near_leg(message, order, tag) for tag in (Tag.LEAVES_QTY, Tag.ORDER_QTY))
    return _in_units(order, max(cumulative + left if left is not None else ZERO, ordered or ZERO))


def take_total(message: Message, order: LiveOrder, cumulative: Decimal) -> bool:
    """Raises the order to what the venue says. Returns whether anything is left of it."""
    first, total = order.versions[0], total_of(message, order, cumulative)
    order.stated_total = total
    if not is_of_a_replace(message, order, total):
        first.quantity = max(first.quantity, total)
    if message.get(Tag.EXEC_TYPE) in (ExecType.RESTATED, ExecType.REPLACED) and not first.far:
        first.price = order_terms.reported_price(message.fields) or first.price if first.price else None
    if message.get(Tag.TIME_IN_FORCE) in order_terms.OUTLASTING and message.get(Tag.EXEC_TYPE) not in PENDING:
        order.outlasts_day = True
    if (left := number(message.fields, Tag.LEAVES_QTY)) is not None and (
        left or message.get(Tag.EXEC_TYPE) != ExecType.RESTATED
    ):
        return left > 0
    return (total or first.quantity) > order.filled


def is_of_a_replace(message: Message, order: LiveOrder, total: Decimal) -> bool:
    """A report may state the quantity of a replace that is still open, and reserved as such."""
    if all(one.quantity != total for one in order.versions[1:]):
        return False
    return (
        message.get(Tag.CL_ORD_ID) != order.order_id or message.get(Tag.EXEC_TYPE) == ExecType.PENDING_REPLACE
    )


def take_lot(message: Message, order: LiveOrder, at: Circumstances) -> None:
    """A report's ContractMultiplier holds for its order as for its fills."""
    lot = number(message.fields, Tag.CONTRACT_MULTIPLIER)
    if not lot or (lot == order.lot and Tag.GROSS_TRADE_AMT not in message.fields):
        return
    fields = order.echo | message.fields
    with suppress(Refused):
        if (named := execution_reports.instrument(fields, at.dialect, at.decimals)[2]) != ONE:
            lot = named
        elif number(fields, Tag.LAST_QTY):
            lot = execution_reports.deal_and_lot(fields, at.dialect, at.decimals)[1]
        elif order.cumulative:
            return
    for version in () if order.is_cash or lot == order.lot else order.versions:
        version.quantity = (
            _in_units(order, EXACT.divide(version.quantity, order.lot), lot) or version.quantity
        )
    order.lot = lot


def is_dealt_otherwise(message: Message, order: LiveOrder, at: Circumstances) -> bool:
    """Whether a fill's stated amount shows that the order's 15 was the currency of its price."""
    if (
        Tag.GROSS_TRADE_AMT not in message.fields
        or order.is_cash
        or order.versions[0].far
        or order.symbol.startswith(f"{order.currency}/")
    ):
        return False
    with suppress(Refused):
        return (
            not order.cumulative
            and execution_reports.deal_and_lot(order.echo | message.fields, at.dialect, at.decimals)[
                0
            ].dealt_in_base
            and message.get(Tag.SIDE) == order.echo.get(Tag.SIDE)
        )
    return False


def _is_of_far_leg(message: Message, order: LiveOrder) -> bool:
    """Whether it reports a swap's far leg alone."""
    far = order.versions[0].far
    return (
        far is not None
        and message.get(Tag.SETTL_DATE) == f"{far.settle_date:%Y%m%d}"
        and not swap_fields.states_far_leg(message.fields)
    )


def _of_near_leg(message: Message, order: LiveOrder, tag: str) -> Decimal | None:
    """A swap is counted by its near leg. A report may count by the far one, whose size may differ."""
    stated, far = number(message.fields, tag), order.versions[0].far
    if not (stated and far) or far.quantity == far.near_quantity:
        return stated
    is_by_far_leg = _is_of_far_leg(message, order) or (
        swap_fields.has_legs(far.terms)
        and (number(message.fields, Tag.ORDER_QTY) or ZERO) * order.lot == far.quantity
    )
    return (
        rounded(EXACT.divide(EXACT.multiply(stated, far.near_quantity), far.quantity), DECIMALS)
        if is_by_far_leg
        else stated
    )


def _in_units(order: LiveOrder, lots: Decimal, lot: Decimal | None = None) -> Decimal:
    return rounded(min(EXACT.multiply(lots, lot or order.lot), MAX_AMOUNT), DECIMALS) if lots else ZERO
