"""The largest order that would pass now, found by asking the real check."""

from datetime import date

import msgspec

from common.access import Caller
from common.amounts import MAX_AMOUNT, plain
from common.errors import NotFound, Refused
from common.shapes import Amount, CurrencyCode, Number, Strict
from positions.orders import order_check
from positions.rules.orders.order_legs import check_dates
from positions.rules.orders.order_messages import FarTerms, NewOrder, Price, Side, Symbol, check_terms
from positions.rules.orders.reasons import Reason
from positions.runtime import tree_cache


class Question(Strict):
    """With `far_settle_date` it is about a swap, whose legs have one quantity."""

    symbol: Symbol
    side: Side
    price: Price | None = None
    currency: CurrencyCode | None = None
    settle_date: date | None = None
    fixing_date: date | None = None
    far_settle_date: date | None = None
    far_price: Price | None = None
    far_points: Number | None = None
    far_fixing_date: date | None = None

    def order(self, user: str, quantity: Amount) -> NewOrder:
        terms = msgspec.structs.asdict(self)
        far = {name: terms.pop(f"far_{name}") for name in ("settle_date", "price", "points", "fixing_date")}
        if any(far.values()) and not self.far_settle_date:
            raise Refused("is required for a swap", "far_settle_date")
        # No real order has this id, so the check never takes it for a retry.
        return NewOrder(
            user=user,
            order_id="\x01question",
            quantity=quantity,
            far=FarTerms(**far) if self.far_settle_date else None,
            **terms,
        )


class Headroom(msgspec.Struct):
    """`quantity` is in `currency`, in whole minor units. `binding` is what one unit more would be told."""

    pool: str
    symbol: str
    side: str
    currency: str
    quantity: str
    binding: Reason | None


def headroom(pool: str, question: Question, caller: Caller) -> Headroom:
    return tree_cache.retrying(lambda: _search(pool, question, caller))


def _search(name: str, question: Question, caller: Caller) -> Headroom:
    tree, pool = tree_cache.locate(name, caller)
    if pool is None:
        raise NotFound(f"there is no pool named {name!r}")
    dealt = question.currency or question.symbol.partition("/")[0]
    decimals = tree.market.decimals.get(dealt, 0)

    def order_of(units: int) -> NewOrder:
        return question.order(name, Amount(Amount(units).scaleb(-decimals)))

    check_terms([order_of(1)])
    check_dates(order_of(1), tree.market)
    # No value falls as an order grows, so whatever passes lies below whatever fails.
    passes, fails, binding = 0, int(MAX_AMOUNT.scaleb(decimals)) + 1, None
    while fails - passes > 1:
        middle = (passes + fails) // 2
        if reasons := order_check.try_on(tree, pool, order_of(middle)):
            fails, binding = middle, reasons[0]
        else:
            passes = middle
    return Headroom(name, question.symbol, question.side, dealt, plain(order_of(passes).quantity), binding)
