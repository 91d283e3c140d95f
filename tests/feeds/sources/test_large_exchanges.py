import json
from urllib.parse import parse_qsl, urlsplit

import pytest

from feeds.prices import market_prices
from feeds.sources import ccxt_books
from feeds.store import books
from tests.feeds.sources import exchange_replies
from tests.feeds.stage import add_feed, deliver, poll, reply

pytestmark = pytest.mark.slow

WITH_SIZES = ["binance", "bitget", "bybit", "coinbase", "htx", "kraken", "kucoin", "mexc", "okx", "upbit"]
BOOK = "/api/v3/brokerage/market/product_book"


def query(request):
    return dict(parse_qsl(urlsplit(request.path).query))


def serve(web, name, replies, **options):
    def answering(body):
        return lambda request: reply(json.dumps(body(query(request)) if callable(body) else body).encode())(
            request
        )

    web.replies = {path: answering(body) for path, body in replies.items()}
    return add_feed(name, "ccxt", {"url": web.url, **options})


@pytest.mark.parametrize("name", [*WITH_SIZES, "cryptocom", "gate"])
def test_it_prices_with_default_options(clock, web, name):
    deliver(add_feed("dollars"), USDT=1)
    health = poll(serve(web, name, getattr(exchange_replies, name)(clock.ms)))

    assert (health.status, health.used) == ("ok", 1), (health, [request.path for request in web.asked])
    book, sizes = books.read(name), (2, 3) if name in WITH_SIZES else (0, 0)
    assert book.markets() == ["BTC/USDT"]
    assert book.quotes[["bid", "ask", "bid_size", "ask_size", "volume"]].tolist() == [
        (100, 101, *sizes, 5000)
    ]
    assert 100 < market_prices.latest().rate("BTC") < 101


def test_a_type_that_the_operator_chose_is_kept(clock, web):
    poll(serve(web, "bybit", exchange_replies.bybit(clock.ms), config={"options": {"defaultType": "swap"}}))
    assert query(web.asked[-1])["category"] == "linear"


def test_books_that_do_not_fit_in_one_poll_take_turns(clock, web, monkeypatch):
    quoted = ccxt_books.BookReader.quoted
    monkeypatch.setattr(ccxt_books, "ALWAYS_READ", 0)
    monkeypatch.setattr(
        ccxt_books.BookReader, "quoted", lambda self, tickers, _, dropped: quoted(self, tickers, 0, dropped)
    )
    feed = serve(web, "coinbase", exchange_replies.coinbase(clock.ms, ["BTC", "ETH", "SOL"]))
    assert [poll(feed).used for _ in range(4)] == [1, 2, 3, 3]


def test_a_missing_book_is_passed_over_and_a_rate_limit_ends_the_poll(clock, web):
    feed = serve(web, "coinbase", exchange_replies.coinbase(clock.ms, ["BTC", "ETH"]))
    good = web.replies[BOOK]
    web.replies[BOOK] = lambda request: (reply(b"{}", 404) if "BTC" in request.path else good)(request)
    health = poll(feed)
    assert (health.used, health.dropped) == (1, {"no_book": 1, "mirror": 1})
    web.replies[BOOK], web.asked = reply(b"{}", 429), []
    assert "HTTP 429" in poll(feed).last_error
    assert sum(request.path.startswith(BOOK) for request in web.asked) == 1
