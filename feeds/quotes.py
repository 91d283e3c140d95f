"""What a source delivers, and the rules that make one item fit to store. Nothing here imports Django."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from common.errors import Refused

SPOT = "spot"
ASSET_PATTERN = r"[A-Za-z0-9$._+-]{1,32}"

# Far beyond any market, and narrow enough that no product of two overflows a double.
SMALLEST, LARGEST = 1e-30, 1e30
# Clocks differ. A time further ahead than this is wrong, and would keep a quote fresh for too long.
MAX_AHEAD_MS = 30_000

# In 1973. Less than this, 0 aside, is a count of seconds.
EARLIEST_MS = 10**11

_SYMBOL = re.compile(f"({ASSET_PATTERN})/({ASSET_PATTERN})").fullmatch
_TYPE = re.compile("[a-z]{1,16}").fullmatch
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

Figure = Decimal | float | str | None


class Quote(NamedTuple):
    """The best prices of one market. None or 0 stands for what the exchange does not give."""

    symbol: str  # BASE/QUOTE
    bid: Figure
    ask: Figure
    bid_size: Figure = None
    ask_size: Figure = None
    volume: Figure = None  # in the base, over the last 24 hours
    time_ms: int | None = None  # the exchange's
    type: str = SPOT


class Trade(NamedTuple):
    symbol: str
    id: str
    size: Figure  # in the base
    time_ms: int
    type: str = SPOT


class Fixing(NamedTuple):
    """Published rates, which have neither a spread nor a volume."""

    rates: Mapping[str, Decimal]  # USD per unit
    published_at: datetime
    expires_at: datetime


@dataclass
class Reading:
    """What one poll found."""

    quotes: Sequence[Quote] = ()
    trades: Sequence[Trade] = ()
    fixing: Fixing | None = None
    dropped: Counter[str] = field(default_factory=Counter)  # what the source left out, by reason


class Unfit(Refused):
    """One quote or trade is left out. The others go on."""

    def __init__(self, reason: str, message: str, field: str = "") -> None:
        super().__init__(message, field)
        self.reason = reason


def is_plain(symbol: str) -> bool:
    return bool(_SYMBOL(symbol))


def market_name(symbol: str, kind: str) -> str:
    """BTC/USD for a spot market, and BTC/USD:swap for another."""
    if not (isinstance(symbol, str) and is_plain(symbol)):
        raise Unfit("bad_symbol", "must be BASE/QUOTE, such as BTC/USD", "symbol")
    if kind == SPOT:
        return symbol.upper()
    if not (isinstance(kind, str) and _TYPE(kind)):
        raise Unfit("bad_symbol", "must be one word in lower case, such as spot or swap", "type")
    return f"{symbol.upper()}:{kind}"


def figure(value: Figure, field: str) -> float:
    """A price, size or volume; 0 if there is none."""
    try:
        number = float(value or 0)
    except (TypeError, ValueError, OverflowError):
        raise Unfit("bad_number", "is not a number", field) from None
    if number and not SMALLEST <= number <= LARGEST:
        raise Unfit("bad_number", f"must be 0, or from {SMALLEST} to {LARGEST}", field)
    return number


def figures(quote: Quote) -> tuple[float, float, float, float, float]:
    return (
        figure(quote.bid, "bid"),
        figure(quote.ask, "ask"),
        figure(quote.bid_size, "bid_size"),
        figure(quote.ask_size, "ask_size"),
        figure(quote.volume, "volume"),
    )


def dated(time_ms: int | None, received_ms: int) -> int:
    """The time that an item's age runs from."""
    if time_ms is None:
        return received_ms
    if not isinstance(time_ms, (int, float)) or not (time_ms == 0 or time_ms >= EARLIEST_MS):
        raise Unfit("bad_time", "must be milliseconds since 1970, not seconds", "time")
    if time_ms > received_ms + MAX_AHEAD_MS:
        raise Unfit("bad_time", f"is more than {MAX_AHEAD_MS // 1000} seconds ahead of our clock", "time")
    return min(int(time_ms), received_ms)


def to_ms(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(milliseconds=1)
