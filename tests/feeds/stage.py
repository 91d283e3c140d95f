"""A clock that the test moves, a loopback server, and short ways to set up feeds."""

import threading
from contextlib import suppress
from datetime import timedelta
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from django.utils import timezone

from feeds import configuration, health, heartbeat, intake, poller
from feeds.models import Exchange, Feed
from feeds.prices import market_prices
from feeds.quotes import Quote, Reading, to_ms

ECB_XML = """<?xml version="1.0"?><Envelope xmlns="http://www.ecb.int/vocabulary/2002-08-01/eurofxref">
<Cube><Cube time="{day}"><Cube currency="USD" rate="{usd}"/><Cube currency="GBP" rate="0.8"/></Cube></Cube>
</Envelope>"""


class Clock:
    def __init__(self, now):
        self.now = now

    @property
    def ms(self):
        return to_ms(self.now)

    def wait(self, seconds):
        self.now += timedelta(seconds=seconds)
        market_prices.expire_latest()

    def beat(self, after=0):
        self.wait(after)
        heartbeat.beat(self.now)


def add_feed(name="kraken", source="push", options=None, timeout_seconds=20, **exchange):
    exchange = configuration.save(Exchange(name=name, **exchange), actor="test")
    feed = Feed(
        name=name, exchange=exchange, source=source, options=options or {}, timeout_seconds=timeout_seconds
    )
    return configuration.save(feed, actor="test")


def change(row, **values):
    for name, value in values.items():
        setattr(row, name, value)
    configuration.save(row, actor="test")


def around(symbol, mid, volume=1000, **more):
    mid = Decimal(str(mid))
    return Quote(symbol, mid * Decimal("0.9999"), mid * Decimal("1.0001"), volume=volume, **more)


def deliver(feed, *quotes, trades=(), **usd_prices):
    quotes = [*quotes, *(around(f"{asset}/USD", price) for asset, price in usd_prices.items())]
    intake.take(feed, Reading(quotes, trades), timezone.now())
    market_prices.expire_latest()


def poll(feed):
    """Poll whether or not it is due, and return the feed's health."""
    Feed.objects.filter(pk=feed.pk).update(next_poll_at=None)
    poller.poll_if_due(feed.pk)
    market_prices.expire_latest()
    feed.refresh_from_db()
    return health.of_feed(feed)


class Web(ThreadingHTTPServer):
    """Answers each path in `replies`: with bytes, or with a function that is given the handler."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.replies, self.asked = f"http://127.0.0.1:{self.server_port}", {}, []
        self.closing = threading.Event()
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *_):
        self.closing.set()
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self)
        found = self.server.replies.get(self.path.partition("?")[0], reply(b"", 404))
        with suppress(ConnectionError):
            (found if callable(found) else reply(found))(self)

    def log_message(self, *_):
        pass


def reply(body, status=200, **headers):
    def send(handler):
        handler.send_response(status)
        for name, value in ({"Content_Length": len(body)} | headers).items():
            handler.send_header(name.replace("_", "-"), value)
        handler.end_headers()
        handler.wfile.write(body)

    return send


def silence(handler):
    handler.server.closing.wait()
