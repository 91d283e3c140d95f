"""How prices get into the shared graph, and out again. The API and `feeds` both come through here.

A bad item never stops the others: it is listed in the outcome. Any call is safe to repeat.
"""

from collections.abc import Callable, Iterable
from decimal import ROUND_DOWN, Context, Decimal
from typing import NamedTuple, TypeVar

from common.amounts import parse_number
from common.errors import Refused
from routing.prices import Price, make_price
from routing.store import records, writing
from routing.store.records import Withdrawal

__all__ = ["Outcome", "Quote", "Withdrawal", "publish", "publish_quotes", "withdraw"]

T = TypeVar("T")

# Rounded down, so that an ask equal to another exchange's bid makes no gain.
_RECIPROCAL = Context(prec=17, rounding=ROUND_DOWN)


class Quote(NamedTuple):
    """The best bid and ask for one unit of `base`, in `quote`."""

    time_ns: int
    exchange: str
    base: str
    quote: str
    bid: Decimal | float | str
    ask: Decimal | float | str


class Outcome(NamedTuple):
    accepted: int
    ignored: dict[int, str]  # the cause, by position in the input, from 0


def publish_quotes(quotes: Iterable[Quote]) -> Outcome:
    """Each becomes the price forward = bid, backward = 1 / ask."""
    return publish(quotes, price_of)


def withdraw(withdrawals: Iterable[Withdrawal]) -> Outcome:
    """Each market stays out until it gets a price that is newer than its withdrawal."""
    return publish(withdrawals, lambda withdrawal: withdrawal)


def publish(items: Iterable[T], read: Callable[[T], Price | Withdrawal]) -> Outcome:
    """Store what `read` makes of each item. It raises Refused for one that is to be ignored."""
    valid, ignored = {}, {}
    for position, item in enumerate(items):
        try:
            valid[position] = records.encode(read(item))
        except Refused as refusal:
            ignored[position] = str(refusal)
    causes = writing.write(list(valid.values()))
    late = {position: cause for position, cause in zip(valid, causes, strict=True) if cause}
    return Outcome(len(valid) - len(late), dict(sorted((ignored | late).items())))


def price_of(quote: Quote) -> Price:
    bid, ask = parse_number(str(quote.bid), "bid"), parse_number(str(quote.ask), "ask")
    if not 0 < bid < ask:
        raise Refused("the bid must be above 0 and below the ask")
    backward = _RECIPROCAL.divide(1, ask)
    return make_price(quote.time_ns, quote.exchange, quote.base, quote.quote, str(bid), str(backward))
