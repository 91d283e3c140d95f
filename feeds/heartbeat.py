"""What happens every second: a pass over all markets, then the reference table, then the routing graph."""

from contextlib import suppress
from datetime import datetime

from redis.exceptions import LockError

from common.redis import client
from feeds.models import Feed
from feeds.prices import market_prices, routing_quotes
from feeds.reference_rates import price_worker
from feeds.store import books, keys
from rates import holds

# A beat whose process was killed holds up the next ones for this long.
LOCK_SECONDS = 10
# Long enough for a beat that is at work to end.
PATIENCE_SECONDS = 2


def beat(now: datetime, started_ms: int = 0, *, wait_seconds: float = 0) -> None:
    """One that finds another still at work does nothing. Weights from before `started_ms` are refreshed."""
    if not Feed.objects.running().exists() and not books.exchanges() and not holds.codes():
        return
    lock = client().lock(keys.HEARTBEAT_LOCK, timeout=LOCK_SECONDS)
    if not lock.acquire(blocking=bool(wait_seconds), blocking_timeout=wait_seconds):
        return
    try:
        stored = books.exchanges()
        prices = market_prices.compute(now, started_ms=started_ms, keep_weights=True)
        price_worker.run(prices)
        for exchange in stored - {book.exchange for book in prices.books}:
            routing_quotes.retire(exchange)
        routing_quotes.forward(prices)
    finally:
        with suppress(LockError):
            lock.release()
