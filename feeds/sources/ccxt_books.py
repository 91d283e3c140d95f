"""Bids and asks from order books, for exchanges whose tickers have none."""

import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

from feeds.sources import SourceError

Tickers = dict[str, dict[str, Any]]

# Their names go in one address.
BOOKS_PER_REQUEST = 100
# Where each book takes a request of its own, this many of the busiest are read on every poll.
ALWAYS_READ = 10


class BookReader:
    def __init__(self, client: Any) -> None:
        self._client = client
        self._asked_at: dict[str, float] = {}

    def quoted(self, tickers: Tickers, deadline: float, dropped: Counter[str]) -> Tickers:
        """Those whose book could be read by the deadline. The others come first on the next poll."""
        found: Tickers = {}
        failure = None
        for symbols in self._requests(tickers):
            self._asked_at |= dict.fromkeys(symbols, time.monotonic())
            try:
                books = self._read(symbols)
            except SourceError as error:
                # One market may be gone. Any other failure would meet the next request too.
                if error.status not in (400, 404):
                    raise
                books, failure = {}, error
            found |= {name: tickers[name] | _top(books[name]) for name in symbols if name in books}
            dropped.update("no_book" for name in symbols if name not in books)
            if time.monotonic() >= deadline:
                break
        if failure and not found:
            raise failure
        return found

    def _requests(self, tickers: Tickers) -> Iterator[list[str]]:
        busiest = sorted(tickers, key=lambda symbol: -_turnover(tickers[symbol]))
        order = busiest[:ALWAYS_READ] + sorted(busiest[ALWAYS_READ:], key=lambda s: self._asked_at.get(s, 0))
        size = BOOKS_PER_REQUEST if self._client.has.get("fetchOrderBooks") else 1
        return (order[start : start + size] for start in range(0, len(order), size))

    def _read(self, symbols: list[str]) -> dict[str, Any]:
        if self._client.has.get("fetchOrderBooks"):
            return dict(self._client.fetch_order_books(symbols, 1))
        return {symbols[0]: self._client.fetch_order_book(symbols[0], 1)}


def _turnover(ticker: dict[str, Any]) -> float:
    return float(ticker.get("baseVolume") or 0) * float(ticker.get("last") or 0)


def _top(book: dict[str, Any]) -> dict[str, Any]:
    """In a ticker's words. The ticker's own time is that of its last trade."""
    (bid, bid_size, *_), (ask, ask_size, *_) = (next(iter(book[side]), (0, 0)) for side in ("bids", "asks"))
    return {
        "bid": bid,
        "bidVolume": bid_size,
        "ask": ask,
        "askVolume": ask_size,
        "timestamp": book["timestamp"],
    }
