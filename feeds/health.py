"""How each feed is doing. Nothing here holds a secret, and it answers while Redis is away."""

from collections import Counter
from datetime import datetime, timedelta
from typing import Literal

from django.utils import timezone
from msgspec import Struct
from redis.exceptions import RedisError

from feeds import pricing
from feeds.models import Feed
from feeds.vwap.pairs import MAX_AGE_MS

Status = Literal["ok", "failing", "silent", "waiting", "off"]


class FeedHealth(Struct):
    """`markets` and `used` are those of the feed's exchange. `dropped` counts by reason: the markets that do
    not count now, and what the feed's last delivery left out.
    """

    name: str
    exchange: str
    source: str
    simulated: bool
    status: Status
    last_success_at: datetime | None
    last_error_at: datetime | None
    last_error: str
    markets: int
    used: int
    dropped: dict[str, int]


def feeds() -> list[FeedHealth]:
    """Every feed, by name."""
    running = set(Feed.objects.running().values_list("pk", flat=True))
    return [_health(feed, feed.pk in running) for feed in Feed.objects.select_related("exchange")]


def of_feed(feed: Feed) -> FeedHealth:
    return _health(feed, Feed.objects.running().filter(pk=feed.pk).exists())


def markets_of(exchange: str) -> tuple[int, Counter[str]]:
    """How many markets an exchange has, and how many of them are dropped now, by reason."""
    try:
        vwap = pricing.latest().vwap
    except RedisError:
        return 0, Counter()
    for number, listing in enumerate(vwap.markets.listings):
        if listing.venue.name == exchange:
            return len(listing.names), vwap.drops(vwap.markets.rows_of(number))
    return 0, Counter()


def _health(feed: Feed, running: bool) -> FeedHealth:
    markets, drops = markets_of(feed.exchange.name)
    return FeedHealth(
        name=feed.name,
        exchange=feed.exchange.name,
        source=feed.source,
        simulated=feed.exchange.simulated,
        status=status(feed) if running else "off",
        last_success_at=feed.last_success_at,
        last_error_at=feed.last_error_at,
        last_error=feed.last_error,
        markets=markets,
        used=markets - drops.total(),
        dropped=dict((drops + Counter(feed.dropped)).most_common()),
    )


def status(feed: Feed) -> Status:
    if feed.failures:
        return "failing"
    if not feed.last_success_at:
        return "waiting"
    patience = timedelta(seconds=feed.interval_seconds, milliseconds=MAX_AGE_MS)
    return "silent" if timezone.now() - feed.last_success_at > patience else "ok"
