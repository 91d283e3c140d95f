"""The largest order that would pass now, found by asking the real check."""

from datetime import date

import msgspec

from common.access import Caller
from common.amounts import MAX_AMOUNT, plain
from common.errors import NotFound
from common.shapes import Amount, CurrencyCode, Strict
from positions.orders import order_check
from positions.rules.orders.order_messages import NewOrder, Price, Side, Symbol, check_terms
from positions.rules.orders.reasons import Reason
from positions.runtime import tree_cache


class Question(Strict):
    symbol: Symbol
    side: Side
    price: Price | None = None
    currency: CurrencyCode | None = None
    settle_date: date | None = None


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
        # No real order has this id, so the check never takes it for a retry.
        quantity = Amount(Amount(units).scaleb(-decimals))
        return NewOrder(
            user=name, order_id="\x01headroom", quantity=quantity, **msgspec.structs.asdict(question)
        )

    check_terms([order_of(1)])
    # No value falls as an order grows, so whatever passes lies below whatever fails.
    passes, fails, binding = 0, int(MAX_AMOUNT.scaleb(decimals)) + 1, None
    while fails - passes > 1:
        middle = (passes + fails) // 2
        if reasons := order_check.try_on(tree, pool, order_of(middle)):
            fails, binding = middle, reasons[0]
        else:
            passes = middle
    return Headroom(name, question.symbol, question.side, dealt, plain(order_of(passes).quantity), binding)
