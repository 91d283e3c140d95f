"""Prices and withdrawals as Redis holds them: a stamp that sorts as text, then the tokens."""

from functools import lru_cache
from typing import NamedTuple

from common.errors import Refused
from routing.prices import DOUBTS, NO_TERMS, Price, Terms, pair_of

# With these, a record's size is bounded, and so is the time of a script.
MAX_NAME_LENGTH = 64
MAX_FACTOR_LENGTH = 64

# Lua's doubles cannot compare nanoseconds. Shifted, every time of the years 1 to 9999 fits 21 digits.
_TIME_SHIFT_NS = 10**20


class Withdrawal(NamedTuple):
    """Takes out the market's price, and any that arrives later but is dated no later than this."""

    time_ns: int
    exchange: str
    base: str
    quote: str


@lru_cache(maxsize=1000)
def check_exchange(name: str) -> None:
    _check_name(name, "exchange")
    if ":" in name or "," in name:
        raise Refused("must hold no colon or comma, which separate names in a query", "exchange")


def encode(change: Price | Withdrawal) -> tuple[str, str]:
    """The market's name and its record."""
    check_exchange(change.exchange)
    _check_name(change.base, "from")
    _check_name(change.quote, "to")
    shifted = change.time_ns + _TIME_SHIFT_NS
    if not isinstance(shifted, int) or not 0 <= shifted < 10**21:
        raise Refused("must be whole nanoseconds since 1970", "time")
    market = " ".join((change.exchange, *pair_of(change.base, change.quote)))
    # The stamp's last digit lets a withdrawal beat a price of the same time, whichever comes first.
    if isinstance(change, Withdrawal):
        return market, f"{shifted:021}1 {market}"
    if max(len(change.forward_text), len(change.backward_text)) > MAX_FACTOR_LENGTH:
        raise Refused(f"a factor has at most {MAX_FACTOR_LENGTH} characters")
    tokens = change.exchange, change.base, change.quote, change.forward_text, change.backward_text
    return market, f"{shifted:021}0 {' '.join(tokens)}{_spelled(change.terms)}"


def decode(record: str) -> Price | Withdrawal:
    stamp, exchange, base, quote, *factors = record.split(" ")
    time_ns = int(stamp[:-1]) - _TIME_SHIFT_NS
    if not factors:
        return Withdrawal(time_ns, exchange, base, quote)
    forward, backward, *more = factors
    terms = _read_terms(*more) if more else NO_TERMS
    return Price(time_ns, exchange, base, quote, float(forward), float(backward), forward, backward, terms)


def _spelled(terms: Terms) -> str:
    if terms == NO_TERMS:
        return ""
    forward_size, backward_size, doubt, base_apart, quote_apart = terms
    return f" {forward_size or '-'} {backward_size or '-'} {DOUBTS.index(doubt)}{+base_apart}{+quote_apart}"


def _read_terms(forward_size: str, backward_size: str, marks: str) -> Terms:
    doubt = DOUBTS[int(marks[0])]
    return Terms(forward_size.lstrip("-"), backward_size.lstrip("-"), doubt, marks[1] == "1", marks[2] == "1")


def _check_name(name: str, field: str) -> None:
    if not (0 < len(name) <= MAX_NAME_LENGTH and name.isprintable()) or " " in name:
        raise Refused(
            f"a name is 1 to {MAX_NAME_LENGTH} printable characters of UTF-8, without spaces", field
        )
