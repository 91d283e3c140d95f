"""Which markets there are, as arrays. This is step 1, and all else that does not depend on a quote."""

from collections.abc import Sequence
from enum import IntEnum
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feeds.vwap.parameters import Venue
from rates.fat_finger import RESERVE

Array = NDArray[Any]

# One market's latest quote. 0 stands for a figure that is not given.
QUOTE = np.dtype(
    [(name, "<f8") for name in ("time_ms", "bid", "ask", "bid_size", "ask_size", "volume", "volume_ms")]
)


class Drop(IntEnum):
    """Why a market does not count. The first that applies is given."""

    NONE = 0
    NOT_SPOT = 1
    EXCLUDED = 2
    ALIAS_CLASH = 3
    NOT_LEGITIMATE = 4
    ONE_SIDED = 5
    CROSSED = 6
    WIDE_SPREAD = 7
    STALE = 8
    NO_VOLUME = 9
    AWAITING_WEIGHT = 10
    LOWER_RANK = 11
    OUTLIER = 12

    @property
    def reason(self) -> str:
        return self.name.lower()


class Listing:
    """The markets of one exchange, under our names for their assets."""

    def __init__(self, venue: Venue, names: Sequence[str]) -> None:
        self.venue, self.names = venue, names
        split = [name.partition(":")[0].partition("/") for name in names]
        self.bases, self.quotes = [parts[0] for parts in split], [parts[2] for parts in split]
        self.barred = np.array([":" in name for name in names], np.int8) * np.int8(Drop.NOT_SPOT)
        if venue.exclusions:
            excluded = set(venue.exclusions)
            spellings = zip(names, self.bases, self.quotes, strict=True)
            self._bar([not excluded.isdisjoint(spelling) for spelling in spellings], Drop.EXCLUDED)
        if venue.aliases:
            self._rename(dict(venue.aliases))
        if not venue.legitimate:
            self._bar(True, Drop.NOT_LEGITIMATE)

    def _rename(self, aliases: dict[str, str]) -> None:
        """An exchange has one vote on a pair, so a renamed market gives way to one that is there already."""
        spelled = list(zip(self.bases, self.quotes, strict=True))
        taken = {pair for pair, barred in zip(spelled, self.barred, strict=True) if not barred}
        renamed = {pair for pair in taken if not aliases.keys().isdisjoint(pair)}
        taken -= renamed
        for row, (base, quote) in enumerate(spelled):
            pair = self.bases[row], self.quotes[row] = aliases.get(base, base), aliases.get(quote, quote)
            if (base, quote) in renamed and not self.barred[row]:
                if pair in taken or pair[0] == pair[1]:
                    self.barred[row] = Drop.ALIAS_CLASH
                taken.add(pair)

    def _bar(self, where: list[bool] | bool, why: Drop) -> None:
        self.barred[np.array(where, bool) & (self.barred == Drop.NONE)] = why


class Markets:
    """Every listing's markets, one after the other. Assets and pairs are numbered in order of name."""

    def __init__(self, listings: Sequence[Listing]) -> None:
        self.listings = listings
        sizes = [len(listing.names) for listing in listings]
        self.starts = [0, *np.cumsum(sizes, dtype=int).tolist()]
        self.exchange = np.repeat(np.arange(len(listings)), sizes)
        self.rank = np.array([listing.venue.rank for listing in listings], np.int64)[self.exchange]
        self.barred = np.concatenate([np.empty(0, np.int8), *(listing.barred for listing in listings)])

        bases = list(chain.from_iterable(listing.bases for listing in listings))
        quotes = list(chain.from_iterable(listing.quotes for listing in listings))
        self.assets = sorted({RESERVE, *bases, *quotes})
        self.numbers = {asset: number for number, asset in enumerate(self.assets)}
        self.base, self.quote = (
            np.fromiter(map(self.numbers.__getitem__, names), np.int64, len(names))
            for names in (bases, quotes)
        )
        pairs, self.pair = np.unique(self.base * len(self.assets) + self.quote, return_inverse=True)
        self.pair_base, self.pair_quote = np.divmod(pairs, len(self.assets))

        # A seat is one asset on one exchange, however many markets it has there.
        trusted, count = np.array([listing.venue.trusted for listing in listings], bool), len(listings) or 1
        seats, places = np.unique(
            np.stack([self.base, self.quote]) * count + self.exchange, return_inverse=True
        )
        self.base_seat, self.quote_seat = places.reshape(2, -1)
        self.seat_asset = seats // count
        self.trusted, self.seat_trusted = trusted[self.exchange], trusted[seats % count]

    def rows_of(self, exchange: int) -> slice:
        return slice(self.starts[exchange], self.starts[exchange + 1])

    def rows_named(self, exchange: str) -> slice:
        names = [listing.venue.name for listing in self.listings]
        return self.rows_of(names.index(exchange)) if exchange in names else slice(0, 0)

    def name(self, row: int) -> tuple[str, str]:
        """A market's exchange, and its name there."""
        exchange = self.exchange[row]
        listing = self.listings[exchange]
        return listing.venue.name, listing.names[row - self.starts[exchange]]
