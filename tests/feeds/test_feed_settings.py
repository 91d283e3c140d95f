import json
from decimal import Decimal

import pytest
from django.contrib.auth.models import Permission, User
from django.test import Client

from common.errors import Refused
from common.models import Event, LoginScope
from feeds import secret_options
from feeds.models import Exchange, Feed, PriceWorker
from tests import support
from tests.feeds.stage import ECB_XML, add_feed, deliver
from tests.pages import login

ADMIN = "/admin/feeds/"
OPTIONS = {"url": "http://127.0.0.1:9/hush", "headers": {"X-Key": "hush"}}


def form(exchange, **values):
    timing = {"enabled": "on", "interval_seconds": 10, "timeout_seconds": 20}
    return {"name": "kraken", "exchange": exchange.pk, "source": "json", **timing, **values}


def test_every_change_in_admin_is_on_record(manager):
    manager.post(f"{ADMIN}exchange/add/", {"name": "kraken", "rank": 1, "legitimate": "on"})
    exchange = Exchange.objects.get()
    manager.post(
        f"{ADMIN}exchange/{exchange.pk}/change/", {"rank": 2, "legitimate": "on", "aliases": "xbt = btc"}
    )
    manager.post(f"{ADMIN}feed/add/", form(exchange, source="push"))
    manager.post(f"{ADMIN}exchange/", {"action": "refresh_weights", "_selected_action": [exchange.pk]})
    manager.post(f"{ADMIN}feed/{Feed.objects.get().pk}/delete/", {"post": "yes"})
    manager.get(f"{ADMIN}priceworker/")
    manager.post(f"{ADMIN}priceworker/1/change/", {"move_percent": "0.5", "quiet_seconds": 300})

    assert Exchange.objects.get().venue().aliases == (("XBT", "BTC"),)
    assert PriceWorker.get().move_percent == Decimal("0.5")
    assert [event.summary for event in Event.objects.filter(actor="login:ann").order_by("seq")] == [
        "Added the exchange kraken",
        "Changed the exchange kraken: rank, aliases",
        "Added the feed kraken",
        "Reweighed the exchange kraken",
        "Removed the feed kraken",
        "Changed the price worker: move_percent",
    ]


@pytest.mark.parametrize(
    "bad", [{"name": "a:b"}, {"rank": 0}, {"aliases": "A"}, {"aliases": "A=B,A=C"}, {"exclusions": "A B"}]
)
def test_a_bad_exchange_is_refused_by_either_way_in(manager, bad):
    assert "errorlist" in manager.post(f"{ADMIN}exchange/add/", {"name": "a", "rank": 1} | bad).text
    with pytest.raises(Refused, match=next(iter(bad))):
        add_feed(**bad)
    assert not Exchange.objects.exists()


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        ("json", "{}", "url: is required"),
        ("json", '{"url": "file:///prices"}', "url: Expected"),
        ("json", "[1]", "Expected `object`"),
        ("ecb", '{"uri": "x"}', "uri: is not a known field"),
        ("ccxt", '{"id": "nowhere"}', "knows no exchange"),
        ("ccxt", '{"config": {"x": "\\u0000"}}', "NUL"),
        ("ccxt", '{"config": {"has": 5}}', "cannot be set up"),
        ("simulated", '{"centres": {}}', "simulated"),
    ],
)
def test_a_bad_feed_is_refused_by_either_way_in(manager, source, options, cause):
    with pytest.raises(Refused, match=cause):
        support.run("feeds", "add", "kraken", "--source", source, "--options", options)
    exchange = Exchange.objects.create(name="kraken")
    assert cause in manager.post(f"{ADMIN}feed/add/", form(exchange, source=source, options=options)).text
    assert not Feed.objects.exists()


def test_a_secret_that_is_left_as_shown_is_kept(manager):
    feed = add_feed("kraken", "json", OPTIONS)
    page = f"{ADMIN}feed/{feed.pk}/change/"
    shown = manager.get(page).context["adminform"].form.initial["options"]
    assert shown == {"url": "http://127.0.0.1:9/(hidden)", "headers": {"X-Key": "(hidden)"}}

    manager.post(page, form(feed.exchange, options=json.dumps(shown | {"list_at": "data"})))
    assert Feed.objects.get().options == OPTIONS | {"list_at": "data"}
    half = json.dumps(shown | {"url": "http://127.0.0.1:9/v2/(hidden)"})
    assert "write it out in full" in manager.post(page, form(feed.exchange, options=half)).text
    moved = json.dumps(shown | {"url": "http://127.0.0.1:8/"})
    assert "typed in again" in manager.post(page, form(feed.exchange, options=moved)).text


def test_a_login_that_only_views_sees_no_secret_and_a_customer_sees_nothing(clock):
    page = f"{ADMIN}feed/{add_feed('kraken', 'json', OPTIONS).pk}/change/"
    user = User.objects.create_user("bo", is_staff=True)
    user.user_permissions.add(Permission.objects.get(codename="view_feed"))
    browser = Client()
    browser.force_login(user)
    text = browser.get(page).text
    assert "(hidden)" in text
    assert "hush" not in text
    LoginScope.objects.create(user=user, pool="fund")
    assert browser.get(page).status_code in {302, 403}


def test_the_list_of_feeds_cannot_be_filtered_by_a_secret(clock):
    add_feed("kraken", "json", OPTIONS)
    browser = login("view_feed", is_staff=True)
    for lookup in "options__icontains", "options__headers__X-Key__startswith":
        assert browser.get(f"{ADMIN}feed/", {lookup: "hu"}).status_code == 400
    assert "kraken" in browser.get(f"{ADMIN}feed/", {"source": "json"}).text


@pytest.mark.parametrize(
    "options",
    [
        {"config": {"twofa": "hush-hush"}},
        {"cookie": "hush-hush"},
        {"tokens": ["other", "hush-hush"]},
        {"accounts": [{"name": "a", "secret": "hush-hush"}]},
        {"tokens": [{"a": "hush-hush"}]},
    ],
)
def test_a_secret_is_hidden_wherever_the_options_hold_it(options):
    assert "hush" not in str(secret_options.masked(options))
    assert secret_options.scrubbed("refused hush-hush today", options) == "refused (hidden) today"


def test_admin_shows_drops_pushes_and_holds(clock, manager):
    feed = add_feed(exclusions="BIFI")
    deliver(feed, EUR=1, GBP=9, BIFI=1)
    clock.beat()
    for page in "exchange/", "feed/":
        assert "1 excluded" in manager.get(ADMIN + page).text
    text = manager.get(f"{ADMIN}priceworker/1/change/").text
    assert "Pushed 1 price on price" in text
    assert "GBP: 9 is more than a factor of 2" in text


def test_the_command_adds_polls_lists_and_removes(clock, web):
    support.run("feeds", "add", "ecb", "--source", "ecb", "--options", json.dumps({"url": web.url}))
    with pytest.raises(Refused, match="HTTP 404"):
        support.run("feeds", "poll", "ecb")
    web.replies["/"] = ECB_XML.format(day="2026-05-28", usd=1.2).encode()
    assert support.run("feeds", "poll", "ecb").startswith("ecb (ecb): ok")
    assert json.loads(support.run("feeds", "list", "--json"))[0]["last_error"] == "HTTP 404 Not Found"
    support.run("feeds", "remove", "ecb")
    assert support.run("feeds", "list") == ""
