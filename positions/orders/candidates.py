"""Turns priced orders into what lua/check.lua decides."""

from decimal import Decimal

from msgspec.structs import replace

from common.amounts import ZERO
from positions.rules import life, records
from positions.rules.pricing import Market, User
from positions.rules.records import Order
from positions.runtime import layout
from positions.runtime.messages import Candidate, Reason, Replace, to_limbs
from positions.runtime.order_records import OrderRecords

MAX_PENDING_REPLACES = 16


def for_order(order: Order, user: User, market: Market, faults: list[Reason]) -> Candidate:
    if faults:
        return _candidate(order, user, market, ZERO, ZERO, faults)
    return _candidate(order, user, market, order.buy_amt, order.sell_amt, None)


def for_replace(
    order: Order, user: User, market: Market, faults: list[Reason], ledger: OrderRecords
) -> tuple[Candidate, list[Order]]:
    """Also returns the records as they will be if it is accepted."""
    assert order.replaces is not None
    old = ledger.get(user.id, order.replaces)
    if old is None or not old.is_live:
        fault = Reason("UNKNOWN_ORDER", user.name, subject=order.replaces, detail="no such order is live")
        return for_order(order, user, market, [*faults, fault]), []
    holder = ledger.holder_of(old)
    if faults := faults + _replace_faults(holder, order):
        return for_order(order, user, market, faults), []
    order = replace(order, status="pending", holder=holder.order_id, settle_date=holder.settle_date)
    after = life.with_replace(holder, order)
    buying, selling = (
        new - now for new, now in zip(life.reserved(after), life.reserved(holder), strict=True)
    )
    candidate = _candidate(order, user, market, buying, selling, None)
    candidate.replace = Replace(
        layout.order_field(user.id, holder.order_id),
        ledger.text(holder),
        records.encode(after),
        bool(buying or selling),
        *to_limbs(order.buy_amt),
        *to_limbs(order.sell_amt),
    )
    return candidate, [order, after]


def _replace_faults(holder: Order, new: Order) -> list[Reason]:
    same = (new.symbol, new.side, new.currency) == (holder.symbol, holder.side, holder.currency)
    if not same or new.asked_settle_date not in (None, holder.settle_date):
        return [Reason("REPLACE_MISMATCH", new.user, detail="a replace changes only quantity and price")]
    if len(holder.pending) >= MAX_PENDING_REPLACES:
        return [Reason("PENDING_REPLACES", new.user, str(MAX_PENDING_REPLACES), str(len(holder.pending) + 1))]
    return []


def _candidate(
    order: Order, user: User, market: Market, buying: Decimal, selling: Decimal, faults: list[Reason] | None
) -> Candidate:
    buy_ccy, sell_ccy, rates = order.buy_ccy, order.sell_ccy, market.rough_rates
    buy_hi, buy_lo = to_limbs(buying)
    sell_hi, sell_lo = to_limbs(selling)
    return Candidate(
        layout.order_field(user.id, order.order_id), records.encode(order), user.path_text, order.settle_date,
        buy_ccy, buy_hi, buy_lo, rates.get(buy_ccy, 0.0),
        sell_ccy, sell_hi, sell_lo, rates.get(sell_ccy, 0.0),
        faults,
    )  # fmt: skip
