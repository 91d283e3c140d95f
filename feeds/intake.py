"""The one way in for quotes, trades and fixings, polled or pushed. Any delivery is safe to repeat."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import Any

from django.db.models import F

from common.amounts import parse_number, plain
from feeds.models import Feed, LatestFixing
from feeds.quotes import Fixing, Reading, Unfit, figure, to_ms
from feeds.sources import PUSH, SourceError
from feeds.sources.push import NewQuote, NewTrade
from feeds.store import books, trades

# Sending an item again, or after a later one, is no fault of the feed.
_HARMLESS = {"duplicate", "out_of_order"}


def take(feed: Feed, reading: Reading, now: datetime) -> None:
    """Store what a poll found. If nothing in it is of use, that is a SourceError."""
    count = len(reading.quotes) + len(reading.trades)
    # Trades first: a market takes its first weight once it has a quote.
    unfit = [
        *_store(trades, feed, reading.trades, now).values(),
        *_store(books, feed, reading.quotes, now).values(),
    ]
    if reading.fixing:
        _store_fixing(feed, reading.fixing, now)
    elif fault := _fault(count, unfit):
        raise SourceError(fault)
    _note_success(feed, reading.dropped + Counter(item.reason for item in unfit), now)


def take_pushed(items: Sequence[NewQuote | NewTrade], now: datetime) -> dict[int, str]:
    """Store quotes or trades from the API. Returns the cause for each that is ignored, by position."""
    feeds = {feed.exchange.name: feed for feed in Feed.objects.running().filter(source=PUSH).order_by("-pk")}
    positions, ignored = defaultdict(list), {}
    for position, item in enumerate(items):
        if item.exchange in feeds:
            positions[item.exchange].append(position)
        else:
            ignored[position] = f"exchange: {item.exchange} has no enabled feed with the source {PUSH}"
    for exchange, places in positions.items():
        feed, store = feeds[exchange], books if isinstance(items[0], NewQuote) else trades
        unfit = _store(store, feed, [items[place] for place in places], now, lambda item: item.read())
        ignored |= {places[at]: str(cause) for at, cause in unfit.items()}
        if fault := _fault(len(places), list(unfit.values())):
            note_failure(feed, fault, now)
        else:
            _note_success(feed, Counter(cause.reason for cause in unfit.values()), now)
    return dict(sorted(ignored.items()))


def note_failure(feed: Feed, cause: str, now: datetime) -> None:
    Feed.objects.filter(pk=feed.pk).update(last_error=cause, last_error_at=now, failures=F("failures") + 1)


def _note_success(feed: Feed, dropped: Counter[str], now: datetime) -> None:
    Feed.objects.filter(pk=feed.pk).update(last_success_at=now, failures=0, dropped=dict(dropped))


def _store(
    store: Any,
    feed: Feed,
    items: Sequence[Any],
    now: datetime,
    read: Callable[[Any], Any] = lambda item: item,
) -> dict[int, Unfit]:
    """`store` is the module `books` or `trades`. Returns what was left out, by position."""
    records, unfit, now_ms = {}, {}, to_ms(now)
    for position, item in enumerate(items):
        try:
            records[position] = store.encode(read(item), now_ms)
        except Unfit as cause:
            unfit[position] = cause
    causes = store.write(feed.exchange.name, list(records.values()))
    return unfit | {position: cause for position, cause in zip(records, causes, strict=True) if cause}


def _fault(count: int, unfit: list[Unfit]) -> str:
    faults = [cause for cause in unfit if cause.reason not in _HARMLESS]
    if len(faults) < count:
        return ""
    return f"nothing could be used; in the first, {faults[0]}" if faults else "the reply holds no prices"


def _store_fixing(feed: Feed, fixing: Fixing, now: datetime) -> None:
    rates = {code.upper(): parse_number(str(rate), code) for code, rate in fixing.rates.items()}
    day = f"{fixing.published_at:%Y-%m-%d}"
    if not rates or not all(figure(rate, code) for code, rate in rates.items()):
        raise SourceError(f"the rates of {day} are missing or 0")
    if fixing.expires_at < now:
        raise SourceError(f"the newest rates, of {day}, are too old")
    if fixing.published_at > now + timedelta(days=1):
        raise SourceError(f"the rates are dated {day}, which has not come")
    # A cache on the way may serve yesterday's file after today's.
    if not LatestFixing.objects.filter(feed=feed, published_at__gt=fixing.published_at).exists():
        texts = {code: plain(rate) for code, rate in rates.items()}
        LatestFixing(
            feed=feed, rates=texts, published_at=fixing.published_at, expires_at=fixing.expires_at
        ).save()
