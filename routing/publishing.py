"""How prices get into the shared graph, and out again. The API and `feeds` both come through here.

A bad item never stops the others: it is listed in the outcome. Any call is safe to repeat.
"""

from collections.abc import Callable, Iterable
from decimal import ROUND_DOWN, Context, Decimal
from typing import NamedTuple, TypeVar

from common.amounts import parse_number
from common.errors import Refused
from routing.engine.paths import ONE
from routing.prices import DOUBTS, SAME_CURRENCY, Doubt, Price, Terms
from routing.store import price_updates, records
from routing.store.records import Withdrawal

__all__ = ["Outcome", "Quote", "Withdrawal", "publish", "publish_quotes", "withdraw"]

T = TypeVar("T")

# Rounded down, so that an ask equal to another exchange's bid makes no gain.
_RECIPROCAL = Context(prec=17, rounding=ROUND_DOWN)
_SIZE = Context(prec=34, rounding=ROUND_DOWN)


class Quote(NamedTuple):
    """The best bid and ask for one unit of `base`, in `quote`. Sizes are in the base; 0 is unknown."""

    time_ns: int
    exchange: str
    base: str
    quote: str
    bid: Decimal | float | str
    ask: Decimal | float | str
    bid_size: Decimal | float | str = 0
    ask_size: Decimal | float | str = 0
    doubt: Doubt | None = None  # why routes should leave the market out
    base_apart: bool = False  # whether routes should not carry the base to or from this exchange
    quote_apart: bool = False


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
    causes = price_updates.write(list(valid.values()))
    late = {position: cause for position, cause in zip(valid, causes, strict=True) if cause}
    return Outcome(len(valid) - len(late), dict(sorted((ignored | late).items())))


def price_of(quote: Quote) -> Price:
    time_ns, exchange, base, counter, bid, ask, bid_size, ask_size, doubt, base_apart, quote_apart = quote
    bid, ask = _number(bid, "bid"), _number(ask, "ask")
    if not 0 < bid < ask:
        raise Refused("the bid must be above 0 and below the ask")
    if base == counter:
        raise Refused(SAME_CURRENCY)
    if doubt not in DOUBTS:
        raise Refused(f"must be one of {', '.join(filter(None, DOUBTS))}", "doubt")
    sizes = _size(bid_size, ONE, "bid_size"), _size(ask_size, ask, "ask_size")
    terms = Terms(*sizes, doubt, base_apart, quote_apart)
    # Such factors are in range, and their product is below 1.
    forward, backward = str(bid), str(_RECIPROCAL.divide(ONE, ask))
    return Price(time_ns, exchange, base, counter, float(forward), float(backward), forward, backward, terms)


def _size(value: Decimal | float | str, unit: Decimal, field: str) -> str:
    if not value:
        return ""
    if (size := _number(value, field)) < 0:
        raise Refused("must not be below 0", field)
    return str(_SIZE.multiply(size, unit)) if size else ""


def _number(value: Decimal | float | str, field: str) -> Decimal:
    # A heartbeat brings thousands of floats, whose text needs no checking.
    if type(value) is float and 1e-30 <= value <= 1e30:
        return Decimal(repr(value))
    return parse_number(str(value), field)
