"""Keeps the routing graph in step with the books. Quotes go after a pass, so an outlier never gets in."""

import numpy as np

from feeds.pricing import Prices
from feeds.store import books
from feeds.store.books import Book
from feeds.vwap.markets import Array, Drop, Listing, Venue
from feeds.vwap.pairs import is_stale
from feeds.vwap.result import Vwap
from routing import publishing

# Routing takes each quote by itself. Past this many, those that have waited least wait for the next beat.
MAX_QUOTES_PER_BEAT = 10_000

# What routing was last told of a market. A bid of 0 stands for a withdrawal, and a stamp of 0 for nothing.
_COPIED = "time_ms", "bid", "ask"
_SENT = np.dtype([("stamp_ns", "<i8"), *((name, "<f8") for name in _COPIED)])


def forward(prices: Prices) -> None:
    vwap = prices.vwap
    markets = vwap.markets
    held = [_sent(book, listing) for book, listing in zip(prices.books, markets.listings, strict=True)]
    sent = np.concatenate([np.empty(0, _SENT), *held])
    withdraw, publish = _changes(vwap, sent)
    for number, (book, listing) in enumerate(zip(prices.books, markets.listings, strict=True)):
        rows = markets.rows_of(number)
        if withdraw[rows].any() or publish[rows].any():
            _withdraw(book, listing, sent[rows], np.flatnonzero(withdraw[rows]))
            _publish(book, listing, sent[rows], np.flatnonzero(publish[rows]))
            _keep(book, listing, sent[rows])


def retire(exchange: str) -> None:
    """Take out an exchange that no running feed serves, from routing first."""
    book = books.read(exchange)
    if note := books.read_note(book, books.FORWARDED, _SENT):
        _withdraw_all(book, _padded(note[0], book), note[1])
    books.remove(exchange)


def _changes(vwap: Vwap, sent: Array) -> tuple[Array, Array]:
    """Which markets to withdraw, and which to publish."""
    quotes, barred = vwap.quotes, vwap.markets.barred
    tradable = (quotes["bid"] > 0) & (quotes["bid"] < quotes["ask"])
    unwanted = (barred > 0) | vwap.pairs.astray | ~tradable
    is_out = (sent["stamp_ns"] > 0) & (sent["bid"] == 0)
    # To withdraw one of these would take out another market of the same exchange and pair.
    nameless = np.isin(barred, (Drop.NOT_SPOT, Drop.ALIAS_CLASH))
    is_new = np.any([sent[name] != quotes[name] for name in _COPIED], axis=0)
    # A stale quote may be an outlier that nothing is left to compare with.
    publish = ~unwanted & is_new & ~is_stale(quotes, vwap.now_ms)
    waiting = np.flatnonzero(publish)
    publish[waiting[np.argsort(sent["stamp_ns"][waiting])[MAX_QUOTES_PER_BEAT:]]] = False
    return unwanted & ~is_out & ~nameless, publish


def _sent(book: Book, listing: Listing) -> Array:
    if not (note := books.read_note(book, books.FORWARDED, _SENT)):
        return np.zeros(len(book.quotes), _SENT)
    sent = _padded(note[0], book)
    if note[1] != dict(listing.venue.aliases):
        # Routing has the markets under their old names.
        _withdraw_all(book, sent, note[1])
        _keep(book, listing, sent)
    return sent


def _padded(sent: Array, book: Book) -> Array:
    return np.concatenate([sent, np.zeros(len(book.quotes) - len(sent), _SENT)])


def _withdraw_all(book: Book, sent: Array, aliases: dict[str, str]) -> None:
    listing = Listing(Venue(book.exchange, aliases=tuple(aliases.items())), book.markets())
    _withdraw(book, listing, sent, np.flatnonzero(sent["bid"]))


def _withdraw(book: Book, listing: Listing, sent: Array, rows: Array) -> None:
    publishing.withdraw(
        publishing.Withdrawal(stamp, book.exchange, listing.bases[row], listing.quotes[row])
        for row, stamp in zip(rows.tolist(), _stamps(book, sent, rows), strict=True)
    )
    sent["bid"][rows] = 0


def _publish(book: Book, listing: Listing, sent: Array, rows: Array) -> None:
    sides = book.quotes[rows][["bid", "ask"]].tolist()
    publishing.publish_quotes(
        publishing.Quote(stamp, book.exchange, listing.bases[row], listing.quotes[row], bid, ask)
        for row, stamp, (bid, ask) in zip(rows.tolist(), _stamps(book, sent, rows), sides, strict=True)
    )
    for name in _COPIED:
        sent[name][rows] = book.quotes[name][rows]


def _stamps(book: Book, sent: Array, rows: Array) -> list[int]:
    """The quotes' own times. Routing takes only what is newer, so a second word is a nanosecond later."""
    stamps = np.maximum(book.quotes["time_ms"][rows].astype(np.int64) * 10**6, sent["stamp_ns"][rows] + 1)
    sent["stamp_ns"][rows] = stamps
    return list(stamps.tolist())


def _keep(book: Book, listing: Listing, sent: Array) -> None:
    books.write_note(book, books.FORWARDED, sent, dict(listing.venue.aliases))
