"""How each feed is doing. Nothing here holds a secret, and it answers while Redis is away."""

from collections import Counter
from datetime import datetime, timedelta
from typing import Literal

from django.utils import timezone
from msgspec import Struct
from redis.exceptions import RedisError

from feeds.models import Feed, LatestFixing
from feeds.prices import market_prices
from feeds.vwap.pairs import MAX_AGE_MS

Status = Literal["ok", "frozen", "prices_nothing", "failing", "silent", "waiting", "off"]


class FeedHealth(Struct):
    """`markets` and `used` are those of the feed's exchange. `dropped` counts by reason: the markets that do
    not count now, and what the feed's last delivery left out.
    `cause` says why what it delivers is of no use.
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
    cause: str = ""


def feeds() -> list[FeedHealth]:
    """Every feed, by name."""
    running = set(Feed.objects.running().values_list("pk", flat=True))
    return [_health(feed, feed.pk in running) for feed in Feed.objects.select_related("exchange")]


def of_feed(feed: Feed) -> FeedHealth:
    return _health(feed, Feed.objects.running().filter(pk=feed.pk).exists())


def markets_of(exchange: str) -> tuple[int, Counter[str]]:
    """How many markets an exchange has, and how many of them are dropped now, by reason."""
    try:
        vwap = market_prices.latest().vwap
    except RedisError:
        return 0, Counter()
    rows = vwap.markets.rows_named(exchange)
    return rows.stop - rows.start, vwap.drops(rows)


def _health(feed: Feed, running: bool) -> FeedHealth:
    markets, drops = markets_of(feed.exchange.name)
    state, cause = condition(feed) if running else ("off", "")
    return FeedHealth(
        name=feed.name,
        exchange=feed.exchange.name,
        source=feed.source,
        simulated=feed.exchange.simulated,
        status=state,
        last_success_at=feed.last_success_at,
        last_error_at=feed.last_error_at,
        last_error=feed.last_error,
        markets=markets,
        used=markets - drops.total(),
        dropped=dict((drops + Counter(feed.dropped)).most_common()),
        cause=cause,
    )


def status(feed: Feed) -> Status:
    return condition(feed)[0]


def condition(feed: Feed) -> tuple[Status, str]:
    """Of a running feed: its status, and the cause if it delivers to no avail."""
    if (delivery := _delivery(feed)) != "ok":
        return delivery, ""
    try:
        prices = market_prices.latest()
    except RedisError:
        return "ok", ""
    name, vwap = feed.exchange.name, prices.vwap
    if LatestFixing.objects.filter(feed=feed).exists():
        return "ok", "its exchange is not legitimate" * (not feed.exchange.legitimate)
    if name in vwap.frozen:
        return "frozen", f"no bid or ask has changed for over {MAX_AGE_MS // 1000} s, while other feeds move"
    if (rows := vwap.markets.rows_named(name)).stop > rows.start:
        cause = vwap.why_idle(rows)
    else:
        # The pass may be from just before its first delivery.
        cause = "no quote of it is held" * (prices.at >= (feed.last_success_at or prices.at))
    return ("prices_nothing", cause) if cause else ("ok", "")


def _delivery(feed: Feed) -> Status:
    if feed.failures:
        return "failing"
    if not feed.last_success_at:
        return "waiting"
    patience = timedelta(seconds=feed.interval_seconds, milliseconds=MAX_AGE_MS)
    return "silent" if timezone.now() - feed.last_success_at > patience else "ok"
