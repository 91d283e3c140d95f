"""A price: what one exchange gives for each side of one pair, and the rules that make it valid."""

import re
import sys
from collections.abc import Sequence
from decimal import MAX_EMAX, MAX_PREC, MIN_EMIN, Context, Decimal
from typing import Literal, NamedTuple

from common.errors import Refused
from routing.times import parse_time

Node = tuple[str, str]  # exchange, currency
Pair = tuple[str, str]  # two currencies, sorted, so that both directions are one pair
Market = tuple[str, Pair]

Doubt = Literal["dead", "off_reference"]
Omission = Literal[Doubt, "priced_apart", "too_small"]
DOUBTS: tuple[Doubt | None, ...] = None, "dead", "off_reference"

SAME_CURRENCY = "the two currencies must differ"
NOT_NEWER = "not newer than what is held for this exchange and pair"

# Never rounds a product, so equal rates compare equal.
multiply = Context(prec=MAX_PREC, Emax=MAX_EMAX, Emin=MIN_EMIN).multiply

# float() alone also takes "nan", "1_0" and digits of other scripts.
_FACTOR = re.compile(r"\+?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_SMALLEST, _LARGEST = sys.float_info.min, sys.float_info.max
_CLEARLY_BELOW_ONE = 1 - 1e-9


class Terms(NamedTuple):
    """What a price's publisher knows of its market. Only routes heed it."""

    forward_size: str = ""  # how much of the base it takes; empty if that is not known
    backward_size: str = ""  # and of the quote
    doubt: Doubt | None = None
    base_apart: bool = False  # whether this exchange prices the base unlike the others
    quote_apart: bool = False


NO_TERMS = Terms()


class Price(NamedTuple):
    """Factors are held twice: floats to search with, and the text, which decides."""

    time_ns: int
    exchange: str
    base: str
    quote: str
    forward: float
    backward: float
    forward_text: str
    backward_text: str
    terms: Terms = NO_TERMS

    def factor(self, sold: str) -> Decimal:
        """How much of the other currency one unit of `sold` buys."""
        return Decimal(self.forward_text if sold == self.base else self.backward_text)

    def size(self, sold: str) -> Decimal | None:
        """How much of `sold` the price is good for."""
        text = self.terms.forward_size if sold == self.base else self.terms.backward_size
        return Decimal(text) if text else None


def pair_of(one: str, other: str) -> Pair:
    return (one, other) if one < other else (other, one)


def parse_price(tokens: Sequence[str]) -> Price:
    if len(tokens) != 6:
        raise Refused(
            f"a price has 6 tokens (time, exchange, from, to, forward, backward), not {len(tokens)}"
        )
    time, exchange, base, quote, forward, backward = tokens
    return make_price(parse_time(time), exchange, base, quote, forward, backward)


def make_price(
    time_ns: int, exchange: str, base: str, quote: str, forward: str, backward: str, terms: Terms = NO_TERMS
) -> Price:
    if base == quote:
        raise Refused(SAME_CURRENCY)
    there, back = _parse_factor(forward, "forward"), _parse_factor(backward, "backward")
    if there * back > _CLEARLY_BELOW_ONE and multiply(Decimal(forward), Decimal(backward)) >= 1:
        raise Refused("forward x backward must be below 1")
    return Price(time_ns, exchange, base, quote, there, back, forward, backward, terms)


def _parse_factor(text: str, field: str) -> float:
    if _FACTOR.fullmatch(text) and _SMALLEST <= (value := float(text)) <= _LARGEST:
        return value
    raise Refused(f"{text!r:.70} is not a positive number within the range of a double", field)
