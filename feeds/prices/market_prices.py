"""Every asset's price at one moment: VWAP-24H over the books in Redis, and fixings where that has none."""

import threading
import time
from collections import defaultdict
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
from feeds.vwap import confidence, frozen_exchanges, weights
from feeds.vwap.confidence import Confidence, Level
from feeds.vwap.markets import QUOTE, Array, Listing, Markets
from feeds.vwap.pairs import is_stale
from feeds.vwap.parameters import Thresholds, Venue
from feeds.vwap.result import Vwap, Witness, decimal, text
from feeds.vwap.weights import Weights
from rates.fat_finger import RESERVE

# However many readers there are, a process makes one pass in this time for them.
SHARED_SECONDS = 1


class FixedRate(NamedTuple):
    rate: Decimal
    fixing: LatestFixing
    confidence: Confidence
    witnesses: list[Witness]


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

    # The rest is for assets that have a price.

    def level(self, asset: str) -> Level:
        return self.fixed[asset].confidence.level if asset in self.fixed else self.vwap.level(asset)

    def confidence(self, asset: str) -> Confidence:
        return self.fixed[asset].confidence if asset in self.fixed else self.vwap.confidence(asset)

    def witnesses(self, asset: str) -> list[Witness]:
        return self.fixed[asset].witnesses if asset in self.fixed else self.vwap.witnesses(asset)

    def bears_out(self, asset: str, rate: Decimal) -> bool:
        """Whether any of its witnesses is near this rate."""
        if asset in self.fixed:
            said = np.array([float(witness.rate) for witness in self.fixed[asset].witnesses])
        else:
            said = self.vwap.testimony(asset)
        return not self.vwap.thresholds.is_away(said / float(rate)).all()

    def path(self, asset: str) -> list[str]:
        return [asset, RESERVE] if asset in self.fixed else self.vwap.path(asset)

    def rests_on_dispute(self, asset: str) -> bool:
        return any(self.level(step) == "disputed" for step in self.path(asset))

    def sources(self, asset: str) -> set[tuple[str, str]]:
        """The exchange and symbol of its witnesses, and of the markets that make its price."""
        used = [] if asset in self.fixed else self.vwap.leg(asset).used
        heard = {(witness.exchange, witness.symbol) for witness in self.witnesses(asset)}
        return heard | {(market.exchange, market.symbol) for market in used}


def compute(now: datetime, *, started_ms: int = 0, keep_weights: bool = False) -> Prices:
    """One full pass. Only the heartbeat keeps weights and motion; for others this just reads."""
    now_ms, feeds = to_ms(now), list(Feed.objects.running())
    venues = sorted({feed.exchange.venue() for feed in feeds})
    found = [books.read(venue.name) for venue in venues]
    markets = _markets(venues, found)
    held = [
        _weights(book, listing, now_ms, started_ms, keep_weights)
        for book, listing in zip(found, markets.listings, strict=True)
    ]
    quotes = np.frombuffer(b"".join(book.quotes.data for book in found), QUOTE)
    still = _frozen(venues, found, now_ms, keep_weights)
    vwap = Vwap(
        markets, quotes, np.concatenate([np.empty(0), *held]), now_ms, PriceWorker.thresholds(), still
    )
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


def _frozen(venues: list[Venue], found: list[Book], now_ms: int, keep: bool) -> frozenset[str]:
    motions = {}
    for venue, book in zip(venues, found, strict=True):
        if venue.legitimate and not is_stale(book.quotes, now_ms).all():
            note = books.read_note(book, books.MOTION, "u1")
            held = frozen_exchanges.Motion(*note[1]) if note else None
            motion = motions[book.exchange] = frozen_exchanges.observed(held, book.quotes, now_ms)
            if keep and motion is not held:
                books.write_note(book, books.MOTION, np.empty(0), list(motion))
    return frozen_exchanges.among(motions, now_ms)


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
    offers: dict[str, dict[str, _Offer]] = defaultdict(dict)
    for fixing in fixings:
        for asset, (code, rate) in fixing.assets().items():
            if not vwap.rate(asset) and to_ms(fixing.published_at) > market_pushed_ms.get(asset, 0):
                offers[asset].setdefault(fixing.feed.exchange.name, _Offer(rate, code, fixing))
    return {asset: _fixed_rate(list(offered.values()), vwap.thresholds) for asset, offered in offers.items()}


class _Offer(NamedTuple):
    rate: Decimal
    code: str  # as its source spells it
    fixing: LatestFixing


def _fixed_rate(offers: list[_Offer], thresholds: Thresholds) -> FixedRate:
    """The first offer. Each exchange's of the same day is a witness; other days had other rates."""
    best, voices, witnesses = offers[0], [], []
    for rate, code, fixing in offers:
        if fixing.published_at.date() != best.fixing.published_at.date():
            continue
        exchange, ratio = fixing.feed.exchange, float(rate / best.rate)
        voices.append((ratio, exchange.trusted))
        witnesses.append(Witness(exchange.name, f"{code}/{RESERVE}", text(rate), thresholds.verdict(ratio)))
    return FixedRate(best.rate, best.fixing, confidence.among(voices, thresholds), witnesses)
