"""A table of tickers, with ccxt's headings. Nothing here imports Django."""

import re
from collections import defaultdict
from collections.abc import Collection
from datetime import UTC, datetime
from decimal import Decimal
from statistics import median
from typing import NamedTuple

import numpy as np

from common.errors import Refused
from common.tables import Column, Faults, ReadOptions, Source, read_table
from common.tables.numbers import Numbers
from feeds.quotes import SPOT, Quote, figure, figures, is_plain, to_ms
from feeds.vwap.markets import QUOTE, Listing, Markets
from feeds.vwap.parameters import Thresholds, Venue
from feeds.vwap.result import Vwap

MAX_BYTES = 64 * 2**20

_COLUMNS = [
    Column("exchange", aliases=("venue",)),
    Column("symbol", aliases=("pair",), fallbacks=("market",)),
    Column("bid", aliases=("bid price",)),
    Column("ask", aliases=("ask price",)),
    Column("bidVolume", aliases=("bid size", "bid qty"), required=False),
    Column("askVolume", aliases=("ask size", "ask qty"), required=False),
    Column("baseVolume", fallbacks=("volume",)),
    Column("timestamp", fallbacks=("time", "datetime"), required=False),
]
_FIGURES = ["bid", "ask", "bidVolume", "askVolume", "baseVolume"]
_NOT_GIVEN = {"", "-", "n/a", "#n/a", "na", "nan", "none", "null", "\\n"}
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d").match
# Per millisecond, of seconds to nanoseconds. A time since 2001 fits one of them at most.
_UNITS = Decimal("0.001"), 1, 1000, 10**6


class Ticker(NamedTuple):
    exchange: str
    quote: Quote


def read(source: Source, options: ReadOptions | None = None) -> tuple[list[Ticker], list[str]]:
    """Every row, and notes on how the file was read."""
    table = read_table(source, _COLUMNS, options)
    numbers, faults, tickers = table.numbers(_FIGURES), Faults(table.headings), []
    for line, cells in table.rows(faults):
        try:
            tickers.append(_ticker(cells, numbers))
        except Refused as refused:
            faults.add(line, refused)
    faults.require_none()
    if not tickers:
        raise Refused("the file holds no tickers")
    unread = [name for name in ("bidVolume", "askVolume", "timestamp") if name not in table.headings]
    return tickers, table.notes + [f"The file has no column {', '.join(unread)}."] * bool(unread)


def price(tickers: list[Ticker], thresholds: Thresholds | None = None, trusted: Collection[str] = ()) -> Vwap:
    """VWAP-24H with all exchanges at one rank, as of the median time. A market's newest row counts."""
    now_ms = median([quote.time_ms for _, quote in tickers if quote.time_ms is not None] or [0])
    books: dict[str, dict[str, tuple[float, ...]]] = defaultdict(dict)
    for exchange, quote in tickers:
        name = quote.symbol if quote.type == SPOT else f"{quote.symbol}:"
        row = (now_ms if quote.time_ms is None else quote.time_ms, *figures(quote), now_ms)
        if row[0] >= books[exchange].get(name, row)[0]:
            books[exchange][name] = row
    if unknown := sorted(set(trusted) - books.keys()):
        raise Refused(f"the file has no exchange {unknown[0]!r:.70} to trust")
    markets = Markets(
        [Listing(Venue(name, trusted=name in trusted), list(book)) for name, book in books.items()]
    )
    quotes = np.array([row for book in books.values() for row in book.values()], QUOTE)
    return Vwap(markets, quotes, quotes["volume"], now_ms, thresholds)


def _ticker(cells: dict[str, str], numbers: Numbers) -> Ticker:
    for name in "exchange", "symbol":
        if not cells[name] or not cells[name].isprintable():
            raise Refused("must not hold control characters" if cells[name] else "is required", name)
    given = {name: text for name, text in cells.items() if text.lower() not in _NOT_GIVEN}
    values = [figure(numbers.read(given[name], name), name) if name in given else None for name in _FIGURES]
    time_ms = _time_ms(given["timestamp"], numbers) if "timestamp" in given else None
    symbol = cells["symbol"].upper()
    quote = Quote._make([symbol, *values, time_ms, SPOT if is_plain(symbol) else "other"])
    return Ticker(cells["exchange"].casefold(), quote)


def _time_ms(text: str, numbers: Numbers) -> int:
    if _ISO_TIME(text):
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            raise Refused(f"{text!r:.70} is not a time", "timestamp") from None
        return to_ms(moment if moment.tzinfo else moment.replace(tzinfo=UTC))
    count = numbers.read_unabridged(text, "timestamp")
    for unit in _UNITS:
        # Some exchanges give 0 for a market that never traded.
        if not count or 10**12 <= count / unit < 10**13:
            return int(count / unit)
    raise Refused(f"{text!r} is neither a time since 1970 nor an ISO time", "timestamp")
