import gzip
import json
import logging
import re
import sys
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path

import pytest

from common.errors import Refused
from common.models import Event
from feeds import poller, sources
from feeds.models import Feed
from feeds.prices import explanations
from rates import table
from tests.feeds.stage import ECB_XML, add_feed, change, poll, reply, silence

pytestmark = pytest.mark.slow

PAIR = {"altname": "GBPUSD", "wsname": "GBP/USD", "base": "ZGBP", "quote": "ZUSD", "status": "online"}
TICKER = {
    "a": ["1.51", "1", "1"],
    "b": ["1.49", "1", "1"],
    "c": ["1.5", "1"],
    "v": ["5", "9"],
    "p": ["1", "1"],
}
QUOTES = json.dumps([{"symbol": "GBP/USD", "bid": 1.49, "ask": 1.51, "volume": 9}]).encode()


def kraken(result):
    return json.dumps({"error": [], "result": result}).encode()


def price(asset):
    return explanations.exchange_rate(asset, "USD").rate


def add_source(web, source, **more):
    """A feed that prices GBP at 1.5, and the path of its prices."""
    path, options = "/prices", {"url": f"{web.url}/prices"}
    web.replies[path] = QUOTES if source == "json" else ECB_XML.format(day="2026-05-28", usd=1.2).encode()
    if source == "ccxt":
        path, options = "/0/public/Ticker", {"url": web.url, "config": {"enableRateLimit": False}}
        web.replies["/0/public/Assets"] = kraken({})
        web.replies["/0/public/AssetPairs"] = kraken({"ZGBPZUSD": PAIR})
        web.replies[path] = kraken({"ZGBPZUSD": TICKER})
    return add_feed("kraken", source, options, **more), path


def test_ccxt_reads_krakens_files_through_to_the_reference_table(clock, web, samples):
    feed, _ = add_source(web, "ccxt")
    web.replies["/0/public/AssetPairs"] = (samples / "exchanges/kraken_AssetPairs_2026-01.json").read_bytes()
    web.replies["/0/public/Ticker"] = (samples / "exchanges/kraken_Ticker_2022-11-22.json").read_bytes()
    health = poll(feed)
    clock.beat()

    assert (health.status, health.last_success_at) == ("ok", clock.now)
    tickers = json.loads(web.replies["/0/public/Ticker"])["result"]
    # ccxt makes one asset of REP and REPV2, which both have two markets.
    assert health.used + sum(health.dropped.values()) == len(tickers) - 2
    assert health.used > health.dropped["no_market"] > 0
    assert float(table.current_rates()["EUR"]) == pytest.approx(1.0246, rel=0.005)


def test_ccxt_reads_binances_files_through_to_the_reference_table(clock, web, samples):
    folder, nothing = samples / "exchanges", b'{"symbols": []}'
    web.replies = {
        "/api/v3/exchangeInfo": (folder / "binance_exchangeInfo_2020-04.json").read_bytes(),
        "/api/v3/ticker/24hr": (folder / "binance_ticker24hr_2020-04-15.json").read_bytes(),
        "/fapi/v1/exchangeInfo": nothing,
        "/dapi/v1/exchangeInfo": nothing,
    }
    clock.now = datetime.fromisoformat("2020-04-15T23:44:40Z")
    # Binance has no USD market.
    feed = add_feed("binance", "ccxt", {"url": web.url}, aliases="USDT=USD")
    table.update({"BTC": "7000"}, decimals={"BTC": 8}, actor="test")
    health = poll(feed)
    clock.beat()

    halted = sum(
        row["status"] != "TRADING" for row in json.loads(web.replies["/api/v3/exchangeInfo"])["symbols"]
    )
    assert health.dropped["one_sided"] >= halted > 0
    assert float(table.current_rates()["BTC"]) == pytest.approx(6630, rel=0.01)


def test_the_ecbs_file_reaches_the_reference_table(clock, web, samples):
    feed, path = add_source(web, "ecb")
    web.replies[path] = (samples / "ecb/eurofxref-daily.xml").read_bytes()
    poll(feed)
    clock.beat()

    assert table.current_rates()["EUR"] == Decimal("1.1617")
    cross = explanations.exchange_rate("EUR", "JPY")
    assert (float(cross.rate), cross.path) == (pytest.approx(185.24), ["EUR", "USD", "JPY"])
    assert [leg.feed for leg in cross.legs] == [feed.name] * 2


@pytest.mark.parametrize("source", ["ccxt", "ecb", "json"])
def test_a_failure_leaves_the_rates_alone_and_shows_on_the_feed(clock, web, source):
    feed, path = add_source(web, source, timeout_seconds=1)
    good = web.replies[path]
    assert poll(feed).status == "ok"
    clock.beat()
    before = table.read()
    assert before.rates["GBP"] == "1.5"

    for answer, cause in [
        (reply(b"{}", 429), "HTTP 429 Too Many Requests"),
        (b"<html><body>Maintenance</body></html>", "HTML|no day's rates"),
        (good[:-9], "not whole JSON|not the ECB's XML"),
        (reply(good[:-9], Content_Length=len(good)), "cut off"),
        (reply(b"", 302, Location=f"{web.url}/moved"), "redirects are not followed"),
        (kraken({}) if source == "ccxt" else b"[]", "no prices|not the ECB's XML"),
        (silence, "timed out after 1 s"),
    ]:
        web.replies[path] = answer
        clock.wait(1)
        health = poll(feed)
        clock.beat()
        assert (health.status, health.last_error_at) == ("failing", clock.now)
        assert re.search(cause, health.last_error)
        assert (table.read(), price("GBP")) == (before, "1.5")


def test_ccxt_keeps_its_client_and_recovers_from_a_bad_list_of_markets(clock, web):
    feed, _ = add_source(web, "ccxt")
    markets, web.replies["/0/public/AssetPairs"] = web.replies["/0/public/AssetPairs"], b"<html>"
    assert poll(feed).status == "failing"
    web.replies["/0/public/AssetPairs"] = markets
    assert [poll(feed).status for _ in range(3)] == ["ok"] * 3
    assert sum(request.path.endswith("AssetPairs") for request in web.asked) == 2


def test_without_ccxt_its_feeds_say_so(clock, web, monkeypatch):
    feed, _ = add_source(web, "ccxt")
    monkeypatch.setitem(sys.modules, "ccxt", None)
    assert "ccxt is not installed" in poll(feed).last_error
    with pytest.raises(Refused, match="ccxt is not installed"):
        add_feed("binance", "ccxt")
    change(feed, enabled=False)
    assert poll(feed).status == "off"


def test_a_reply_is_capped_at_its_unpacked_size(clock, web, settings):
    settings.FEED_MAX_REPLY_MB = 1
    feed, path = add_source(web, "json")
    web.replies[path] = reply(gzip.compress(QUOTES), Content_Encoding="gzip")
    assert poll(feed).status == "ok"
    web.replies[path] = reply(gzip.compress(QUOTES + b" " * 2**20), Content_Encoding="gzip")
    assert poll(feed).last_error == "the reply is larger than 1 MB"


def test_a_failing_feed_is_asked_ever_less_often_until_it_answers(clock, web):
    feed, path = add_source(web, "json")

    def pause(answer):
        web.replies[path], asked = answer, len(web.asked)
        poller.poll_if_due(feed.pk)
        seconds = (Feed.objects.get().next_poll_at - clock.now) / timedelta(seconds=1)
        clock.wait(seconds - 0.1)
        poller.poll_if_due(feed.pk)
        clock.wait(0.1)
        assert len(web.asked) == asked + 1
        return seconds

    assert [pause(reply(b"", 500)) for _ in range(6)] == [20, 40, 80, 160, 300, 300]
    assert pause(reply(b"", 429, Retry_After=900)) == 900
    assert [pause(QUOTES), pause(reply(b"", 500))] == [9.5, 20]


def test_a_source_that_hangs_takes_one_thread_at_most(clock, web, monkeypatch):
    feed, _ = add_source(web, "json", timeout_seconds=1)
    monkeypatch.setattr(sources.source_class("json"), "poll", lambda _: web.closing.wait())
    assert poll(feed).last_error == "timed out after 1 s"
    assert "still not ended" in poll(feed).last_error


@pytest.mark.parametrize(("day", "cause"), [("2026-05-21", "too old"), ("2026-06-01", "has not come")])
def test_a_fixing_of_the_wrong_time_is_an_error(clock, web, day, cause):
    feed, path = add_source(web, "ecb")
    web.replies[path] = ECB_XML.format(day=day, usd=1.2).encode()
    assert cause in poll(feed).last_error
    assert explanations.priced_assets() == []


def test_an_older_fixing_does_not_replace_a_newer_one(clock, web):
    feed, path = add_source(web, "ecb")
    poll(feed)
    web.replies[path] = ECB_XML.format(day="2026-05-27", usd=1.1).encode()
    poll(feed)
    assert price("EUR") == "1.2"


def test_json_of_another_shape_is_mapped(clock, web):
    row = {"id": "btc-usd", "best": {"buy": "99", "sell": 101}, "vol": 5, "ts": str(clock.ms - 2000)}
    web.replies["/"] = json.dumps({"data": [row, row | {"vol": "much"}, row | {"id": "?"}, 7]}).encode()
    feed = add_feed("okx", "json", {"url": web.url, "list_at": "data"})
    assert "no quote can be read" in poll(feed).last_error
    fields = {"symbol": "id", "bid": "best.buy", "ask": "best.sell", "volume": "vol", "time": "ts"}
    change(feed, options=feed.options | {"fields": fields, "separator": "-"})

    assert poll(feed).dropped == {"malformed": 2, "bad_symbol": 1}
    used = explanations.exchange_rate("BTC", "USD").legs[0].used[0]
    assert (used.price, used.age_seconds) == ("100", 2)


def test_a_file_is_replayed_at_its_own_pace(clock, settings):
    (settings.REFLECTOR_HOME / "replay").mkdir(exist_ok=True)
    (settings.REFLECTOR_HOME / "replay/day.csv").write_text(
        "exchange,symbol,timestamp,bid,ask,baseVolume\n"
        "kraken,OLD/USD,1600000000000,0,0,0\n"
        "kraken,BTC/USD,1669078200000,99,101,1\n"
        "kraken,BTC/USD,1669078260000,199,201,1\n"
        "other,BTC/USD,1669078230000,1,1,1\n"
    )
    feed, seen = add_feed("kraken", "replay", {"file": "day.csv", "loop": True}), []
    for seconds in 0, 59, 1, 1:
        clock.wait(seconds)
        poll(feed)
        seen.append(price("BTC"))
    assert seen == ["100", "100", "200", "100"]
    with pytest.raises(Refused, match="options"):
        add_feed("nosy", "replay", {"file": "../replay/day.csv"})


def test_the_custom_source_in_the_docs_works(clock, web, settings, tmp_path, monkeypatch):
    page = (Path(__file__).parents[3] / "docs/feeds.md").read_text()
    (tmp_path / "desk_prices.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    monkeypatch.syspath_prepend(tmp_path)
    settings.FEED_SOURCES = settings.FEED_SOURCES | {"desk": "desk_prices.DeskPrices"}
    web.replies["/"] = b'{"books": [{"ccy": "GBP", "buy": "1.49", "sell": "1.51", "turnover": 9}]}'
    poll(add_feed("desk", "desk", {"url": web.url, "token": "s3cr3t-t0ken"}))
    assert (price("GBP"), web.asked[0].headers["Authorization"]) == ("1.5", "Bearer s3cr3t-t0ken")


def test_no_secret_reaches_a_log_an_event_or_a_page(clock, web, manager, api, caplog, monkeypatch):
    caplog.set_level(logging.DEBUG)
    url = web.url.replace("//", "//user:hush-one@") + "/hush-two/prices?key=hush-three"
    feed = add_feed("kraken", "json", {"url": url, "headers": {"X-Pass": "Bearer hush-four"}})
    assert poll(feed).last_error == "HTTP 404 Not Found"

    def quote_it_all(_):
        raise ValueError(f"GET {url} failed: bad token hush-four at /hush-two/\x00")

    monkeypatch.setattr(sources.source_class("json"), "poll", quote_it_all)
    assert poll(feed).last_error.startswith(f"ValueError: GET {web.url}/(hidden) failed")

    pages = ["feed/", f"feed/{feed.pk}/change/", "exchange/", f"exchange/{feed.exchange_id}/change/"]
    shown = [manager.get(f"/admin/feeds/{page}").text for page in pages] + [api.get("feeds/").text]
    assert all("ValueError" in text for text in [*shown, caplog.text])
    assert "hush" not in str([shown, caplog.text, list(Event.objects.values())])
