"""Turns priced orders into what lua/check.lua decides."""

from datetime import date
from decimal import Decimal

from msgspec.structs import replace

from common.amounts import EXACT, ZERO
from positions.rules.dates.forwards import ends_on
from positions.rules.legs import Amounts, larger_leg
from positions.rules.orders import order_lifecycle, records, reservation
from positions.rules.orders.order_legs import Market, User, far_leg_after
from positions.rules.orders.products import products_of
from positions.rules.orders.reasons import Reason
from positions.rules.orders.records import Order
from positions.runtime.formats import layout
from positions.runtime.formats.messages import LIMB, Candidate, FarPart, Replace, Steps, Swap, to_limbs
from positions.runtime.moves import PoolAmounts
from positions.runtime.order_records import OrderRecords

_MILLION = 10**6


def for_order(order: Order, user: User, faults: list[Reason], market: Market) -> Candidate:
    if faults:
        return _candidate(order, user, market, ZERO, ZERO, faults)
    candidate = _candidate(order, user, market, order.buy_amt, order.sell_amt, None)
    if order.far:
        added = PoolAmounts()
        added.add_order(order, 1)
        _reserve(candidate, added, order, order, market)
    elif market.all_dates:
        candidate.steps = _steps_of_outright(order, candidate)
    return candidate


def _steps_of_outright(order: Order, new: Candidate) -> Steps:
    """As `PoolAmounts` would give them, which is too slow for the path of most orders."""
    steps = {
        order.buy_ccy: [("", new.buy_hi, new.buy_lo, 0, 0)],
        order.sell_ccy: [("", 0, 0, new.sell_hi, new.sell_lo)],
    }
    if not order.is_evergreen:
        end = ends_on(order.settle_date, order.fixing_date).isoformat()
        steps[order.buy_ccy].append((end, *divmod(-new.buy_hi * LIMB - new.buy_lo, LIMB), 0, 0))
        steps[order.sell_ccy].append((end, 0, 0, *divmod(-new.sell_hi * LIMB - new.sell_lo, LIMB)))
    return steps


def for_replace(
    order: Order, user: User, faults: list[Reason], market: Market, found: OrderRecords
) -> tuple[Candidate, list[Order]]:
    """Also returns the records as they will be if it is accepted."""
    assert order.replaces is not None
    old = found.get(user.id, order.replaces)
    if old is None or not order_lifecycle.may_replace(old, order.sender):
        fault = Reason("UNKNOWN_ORDER", user.name, subject=order.replaces, detail="no such order is live")
        return for_order(order, user, [*faults, fault], market), []
    current = found.current_of(old)
    if faults := faults + order_lifecycle.replace_faults(current, order):
        return for_order(order, user, faults, market), []
    if order.far:
        order = replace(order, far=far_leg_after(order, current.settle_date, market))
    waiting, after = order_lifecycle.with_replace(
        current if current.is_live else records.as_live(current), order
    )
    added = PoolAmounts()
    added.add_order(after, 1)
    added.add_order(current, -1)
    candidate = _candidate(waiting, user, market, ZERO, ZERO, None)
    _reserve(candidate, added, waiting, after, market)
    if _prices(order) == _prices(current) and added.is_nothing:
        # It can always be made smaller, wherever the market has gone since.
        candidate.price = None
        if candidate.swap:
            candidate.swap.far.price = None
    bought, sold = _larger_leg(order)
    candidate.replace = Replace(
        layout.order_field(user.id, current.order_id),
        found.text(current),
        records.encode(after),
        not added.is_nothing,
        added.live > 0,
        *to_limbs(bought),
        *to_limbs(sold),
    )
    return candidate, [waiting, after]


def _candidate(
    order: Order, user: User, market: Market, buying: Decimal, selling: Decimal, faults: list[Reason] | None
) -> Candidate:
    buy_hi, buy_lo = to_limbs(buying)
    sell_hi, sell_lo = to_limbs(selling)
    pair, last_date = market.pair(order.symbol), order.far_date if order.far else order.settle_date
    buys_base = order.buy_ccy == (pair.base if pair else order.symbol.partition("/")[0])
    candidate = Candidate(
        layout.order_field(user.id, order.order_id), records.encode(order), user.path_text, order.settle_date,
        order.buy_ccy, buy_hi, buy_lo, order.sell_ccy, sell_hi, sell_lo,
        order.price, buys_base, last_date.toordinal() - market.today.toordinal(), faults,
    )  # fmt: skip
    if pair and (order.settle_date > pair.spot or order.fixing_date or order.far):
        candidate.products = products_of(order, pair.spot, market)
        candidate.allowance = _in_millionths(order, pair.spot, order.settle_date, market)
        candidate.is_cash_settled = order.fixing_date is not None
    return candidate


def _reserve(candidate: Candidate, added: PoolAmounts, asked: Order, after: Order, market: Market) -> None:
    """`added` is what the order adds to a pool, and `after` the record that would have the reservation."""
    candidate.buy_hi, candidate.buy_lo = divmod(added.holdings[asked.buy_ccy][2], LIMB)
    candidate.sell_hi, candidate.sell_lo = divmod(added.holdings[asked.sell_ccy][3], LIMB)
    if market.all_dates:
        candidate.steps = added.all_steps()
    if asked.far:
        candidate.swap = _swap(added, asked, after, market)


def _swap(added: PoolAmounts, asked: Order, after: Order, market: Market) -> Swap:
    buy, sell, pair = asked.buy_ccy, asked.sell_ccy, market.pair(asked.symbol)
    assert asked.far is not None
    assert pair is not None
    far = FarPart(
        asked.far_date,
        *divmod(added.holdings[sell][2], LIMB),
        *divmod(added.holdings[buy][3], LIMB),
        *divmod(added.days[asked.far_date, buy], LIMB),
        asked.far.price,
        _in_millionths(asked, pair.spot, asked.far_date, market),
    )
    far_buys, far_sells = reservation.far_amounts(asked)
    excess = {buy: far_sells - asked.buy_amt, sell: far_buys - asked.sell_amt}
    bought, sold = _larger_leg(asked)
    return Swap(
        far,
        *to_limbs(bought),
        *to_limbs(sold),
        *divmod(added.days[asked.settle_date, sell], LIMB),
        offsets={code: divmod(added.holdings[code][4], LIMB) for code in (buy, sell)},
        near=[to_limbs(amount) for amount in reservation.unfilled(after)],
        points={code: to_limbs(amount) for code, amount in excess.items() if amount > 0},
        may_close=_is_far_no_larger(asked, market),
    )


def _is_far_no_larger(swap: Order, market: Market) -> bool:
    """In the currency that is not dealt, it may be larger by its points."""
    assert swap.far is not None
    near = swap.sell_amt if swap.side == "buy" else swap.buy_amt
    most = EXACT.fma(near, market.allowance(swap, swap.settle_date, swap.far_date), near)
    return swap.far.quantity <= swap.quantity and (swap.far.price is None or swap.far.amount <= most)


def _larger_leg(order: Order) -> Amounts:
    near = order.buy_amt, order.sell_amt
    return larger_leg(near, reservation.far_amounts(order)) if order.far else near


def _prices(order: Order) -> object:
    return order.price, order.far and order.far.asked_price


def _in_millionths(order: Order, spot: date, settles: date, market: Market) -> int:
    return int(EXACT.multiply(market.allowance(order, spot, settles), _MILLION))
