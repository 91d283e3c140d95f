"""Every asset's price at one moment: VWAP-24H over the books in Redis, and fixings where that has none."""

import threading
import time
from datetime import datetime
from decimal import Decimal
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from django.utils import timezone

from feeds.models import Feed, LatestFixing, PriceWorker
from feeds.quotes import to_ms
from feeds.store import books, trades
from feeds.store.books import Book
from feeds.vwap import weights
from feeds.vwap.markets import QUOTE, Array, Listing, Markets, Venue
from feeds.vwap.result import Vwap, decimal
from feeds.vwap.weights import Weights

# However many readers there are, a process makes one pass in this time for them.
SHARED_SECONDS = 1


class FixedRate(NamedTuple):
    rate: Decimal
    fixing: LatestFixing


class Prices(NamedTuple):
    at: datetime
    feeds: list[Feed]  # that are running
    books: list[Book]  # in the order of vwap.markets.listings
    vwap: Vwap
    fixed: dict[str, FixedRate]  # only of assets that no market prices

    @property
    def simulated(self) -> bool:
        return any(feed.exchange.simulated for feed in self.feeds)

    def rate(self, asset: str) -> Decimal | None:
        """USD per unit."""
        if asset in self.fixed:
            return self.fixed[asset].rate
        return decimal(rate) if (rate := self.vwap.rate(asset)) else None


def compute(now: datetime, *, started_ms: int = 0, keep_weights: bool = False) -> Prices:
    """One full pass. Only the heartbeat keeps the weights that it refreshes; for others this just reads."""
    now_ms, feeds = to_ms(now), list(Feed.objects.running())
    venues = sorted({feed.exchange.venue() for feed in feeds})
    found = [books.read(venue.name) for venue in venues]
    markets = _markets(venues, found)
    held = [
        _weights(book, listing, now_ms, started_ms, keep_weights)
        for book, listing in zip(found, markets.listings, strict=True)
    ]
    quotes = np.frombuffer(b"".join(book.quotes.data for book in found), QUOTE)
    vwap = Vwap(markets, quotes, np.concatenate([np.empty(0), *held]), now_ms)
    return Prices(now, feeds, found, vwap, _fixed_rates(feeds, vwap, now))


def latest() -> Prices:
    """For pages and the API: a pass that is at most a second old."""
    with _computing:
        until, prices = _kept.get("prices", (0.0, None))
        if time.monotonic() >= until:
            prices = compute(timezone.now())
            _kept["prices"] = time.monotonic() + SHARED_SECONDS, prices
        return prices


def expire_latest() -> None:
    """After a change, so that whoever made it sees it."""
    _kept.pop("prices", None)


def forget_all() -> None:
    _kept.clear()


_kept: dict[str, Any] = {}
_computing = threading.Lock()


def _markets(venues: list[Venue], found: list[Book]) -> Markets:
    """Quotes change all the time and names seldom, so the names are parsed only when they differ."""
    wanted = [(venue, book.names) for venue, book in zip(venues, found, strict=True)]
    held, markets = _kept.get("markets", ([], Markets([])))
    if wanted != held:
        listings = dict(zip(held, markets.listings, strict=True))
        markets = Markets(
            [
                listings.get(key) or Listing(key[0], book.markets())
                for key, book in zip(wanted, found, strict=True)
            ]
        )
        _kept["markets"] = wanted, markets
    return markets


def _weights(book: Book, listing: Listing, now_ms: int, started_ms: int, keep: bool) -> Array:
    if not book.names:
        return np.empty(0)
    note = books.read_note(book, books.WEIGHTS, "<f8")
    held = Weights(note[0], *note[1]) if note else None
    volumes = partial(_volumes, book, listing, now_ms)
    new = weights.refreshed(held, len(book.quotes), volumes, now_ms, started_ms)
    if keep and new is not held:
        books.write_note(book, books.WEIGHTS, new.values, [new.opened_ms, new.refreshed_ms])
    return new.values


def _volumes(book: Book, listing: Listing, now_ms: int, rows: Array) -> Array:
    """The exchange's figure comes first: it covers a whole day even if we have seen a minute's trades."""
    volumes = weights.stated_volumes(book.quotes[rows], now_ms)
    unstated = np.flatnonzero(volumes == 0)
    volumes[unstated] = trades.volumes(book.exchange, [listing.names[row] for row in rows[unstated]], now_ms)
    return volumes


def _fixed_rates(feeds: list[Feed], vwap: Vwap, now: datetime) -> dict[str, FixedRate]:
    """The best rank wins, then the newest. A fixing never undoes a market price that came after it."""
    fixings = list(
        LatestFixing.objects.filter(feed__in=feeds, feed__exchange__legitimate=True, expires_at__gte=now)
        .select_related("feed__exchange")
        .order_by("feed__exchange__rank", "-published_at", "feed__name")
    )
    market_pushed_ms = PriceWorker.get().market_pushed_ms if fixings else {}
    fixed: dict[str, FixedRate] = {}
    for fixing in fixings:
        for asset, rate in fixing.assets().items():
            if not vwap.rate(asset) and to_ms(fixing.published_at) > market_pushed_ms.get(asset, 0):
                fixed.setdefault(asset, FixedRate(rate, fixing))
    return fixed
