"""Keeps the routing graph in step with the books. Quotes go after a pass, so an outlier never gets in."""

import numpy as np

from feeds.prices import tradability
from feeds.prices.market_prices import Prices
from feeds.store import books
from feeds.store.books import Book
from feeds.vwap.markets import Array, Drop, Listing
from feeds.vwap.pairs import is_stale
from feeds.vwap.parameters import Venue
from feeds.vwap.result import Vwap
from routing import publishing
from routing.prices import DOUBTS

# Routing takes each quote by itself. Past this many, those that have waited least wait for the next beat.
MAX_QUOTES_PER_BEAT = 8_000

# What routing was last told of a market. A bid of 0 stands for a withdrawal, and a stamp of 0 for nothing.
_COPIED = "time_ms", "bid", "ask", "bid_size", "ask_size"
_DOUBTS = [(name, "u1") for name in tradability.Doubts._fields]
_SENT = np.dtype([("stamp_ns", "<i8"), *((name, "<f8") for name in _COPIED), *_DOUBTS])
_FORWARDED = np.dtype(_SENT.descr[:4])


def forward(prices: Prices) -> None:
    vwap = prices.vwap
    markets, doubts = vwap.markets, tradability.of_markets(vwap)
    held = [_sent(book, listing) for book, listing in zip(prices.books, markets.listings, strict=True)]
    sent = np.frombuffer(bytearray().join(each.data for each in held), _SENT)
    withdraw, publish, is_new = _changes(vwap, doubts, sent)
    for name in _COPIED:
        np.copyto(sent[name], vwap.quotes[name], where=publish & is_new)
    for name, values in doubts._asdict().items():
        sent[name][publish] = values[publish]
    for number, (book, listing) in enumerate(zip(prices.books, markets.listings, strict=True)):
        rows = markets.rows_of(number)
        if withdraw[rows].any() or publish[rows].any():
            _withdraw(book, listing, sent[rows], np.flatnonzero(withdraw[rows]))
            _publish(book, listing, sent[rows], np.flatnonzero(publish[rows]))
            _keep(book, listing, sent[rows])


def retire(exchange: str) -> None:
    """Take out an exchange that no running feed serves, from routing first."""
    book = books.read(exchange)
    if note := _note(book):
        _withdraw_all(book, *note)
    books.remove(exchange)


def _changes(vwap: Vwap, doubts: tradability.Doubts, sent: Array) -> tuple[Array, Array, Array]:
    """Which markets to withdraw, which to publish, and which have a new quote rather than new doubts."""
    quotes, barred = vwap.quotes, vwap.markets.barred
    tradable = (quotes["bid"] > 0) & (quotes["bid"] < quotes["ask"])
    unwanted = (barred > 0) | vwap.pairs.astray | ~tradable
    is_out = (sent["stamp_ns"] > 0) & (sent["bid"] == 0)
    # To withdraw one of these would take out another market of the same exchange and pair.
    nameless = np.isin(barred, (Drop.NOT_SPOT, Drop.ALIAS_CLASH))
    # A stale quote may be an outlier that nothing is left to compare with.
    is_new = np.any([sent[name] != quotes[name] for name in _COPIED], axis=0) & ~is_stale(quotes, vwap.now_ms)
    rejudged = np.any([sent[name] != now for name, now in doubts._asdict().items()], axis=0) & (
        sent["bid"] > 0
    )
    publish = ~unwanted & (is_new | rejudged)
    waiting = np.flatnonzero(publish)
    # Until a new doubt is sent, routes use the market.
    turns = np.where(rejudged, -1, sent["stamp_ns"])[waiting]
    publish[waiting[np.argsort(turns)[MAX_QUOTES_PER_BEAT:]]] = False
    return unwanted & ~is_out & ~nameless, publish, is_new


def _sent(book: Book, listing: Listing) -> Array:
    if not (note := _note(book)):
        return np.zeros(len(book.quotes), _SENT)
    sent, aliases = note
    if aliases != dict(listing.venue.aliases):
        # Routing has the markets under their old names.
        _withdraw_all(book, sent, aliases)
        _keep(book, listing, sent)
    return sent


def _note(book: Book) -> tuple[Array, dict[str, str]] | None:
    sent = np.zeros(len(book.quotes), _SENT)
    if note := books.read_note(book, books.ROUTED, _SENT):
        sent.view("u1")[: note[0].nbytes] = note[0].view("u1")
    elif note := books.read_note(book, books.FORWARDED, _FORWARDED):
        for name in _FORWARDED.names or ():
            sent[name][: len(note[0])] = note[0][name]
    return (sent, note[1]) if note else None


def _withdraw_all(book: Book, sent: Array, aliases: dict[str, str]) -> None:
    listing = Listing(Venue(book.exchange, aliases=tuple(aliases.items())), book.markets())
    _withdraw(book, listing, sent, np.flatnonzero(sent["bid"]))


def _withdraw(book: Book, listing: Listing, sent: Array, rows: Array) -> None:
    publishing.withdraw(
        publishing.Withdrawal(stamp, book.exchange, listing.bases[row], listing.quotes[row])
        for row, stamp in zip(rows.tolist(), _stamps(sent, rows, book.quotes["time_ms"]), strict=True)
    )
    sent["bid"][rows] = 0


def _publish(book: Book, listing: Listing, sent: Array, rows: Array) -> None:
    """What `sent` holds for these rows."""
    stamps = _stamps(sent, rows, sent["time_ms"])
    quotes = []
    for row, stamp, record in zip(rows.tolist(), stamps, sent[rows].tolist(), strict=True):
        _, _, bid, ask, bid_size, ask_size, doubt, base_apart, quote_apart = record
        market = book.exchange, listing.bases[row], listing.quotes[row]
        quotes.append(
            publishing.Quote(
                stamp, *market, bid, ask, bid_size, ask_size, DOUBTS[doubt], base_apart, quote_apart
            )
        )
    publishing.publish_quotes(quotes)


def _stamps(sent: Array, rows: Array, times_ms: Array) -> list[int]:
    """The quotes' own times. Routing takes only what is newer, so a second word is a nanosecond later."""
    stamps = np.maximum(times_ms[rows].astype(np.int64) * 10**6, sent["stamp_ns"][rows] + 1)
    sent["stamp_ns"][rows] = stamps
    return list(stamps.tolist())


def _keep(book: Book, listing: Listing, sent: Array) -> None:
    books.write_note(book, books.ROUTED, sent, dict(listing.venue.aliases))
