import json
import os

import pytest

from common.models import Event
from feeds import health, poller
from feeds.models import Feed, PriceWorker
from feeds.prices import explanations
from feeds.reference_rates import price_worker
from rates import table
from rates.models import Currency
from reflector_site.celery import app
from reflector_site.demo import market
from routing import answers
from tests.feeds.stage import add_feed, silence
from tests.nodes import Node, eventually


@pytest.fixture
def start(clock, settings, monkeypatch):
    """As `up` does, with or without --demo."""

    def start(*, demo):
        monkeypatch.setenv("REFLECTOR_SIMULATED_MARKET", "0")
        if demo:
            market.install()
        settings.SIMULATED_MARKET = os.environ["REFLECTOR_SIMULATED_MARKET"] == "1"

    return start


def run_for(clock, seconds):
    """How many times the table changed."""
    before = table.version()
    for _ in range(seconds):
        for feed in poller.due(clock.now):
            poller.poll_if_due(feed.pk)
        clock.beat(after=1)
    return table.version() - before


def route():
    return answers.best_route(("SIMULATED-A", "BTC"), ("SIMULATED-A", "EUR"))


def test_it_moves_rates_every_few_seconds_and_changes_routes_under_its_own_label(clock, start):
    start(demo=True)
    changes, paths = 0, set()
    for _ in range(6):
        changes += run_for(clock, 5)
        paths.add(str(route().path))

    assert 3 <= changes <= 10
    assert len(paths) > 1
    assert Currency.objects.get(code="TRY").source == "simulated market"
    assert {event.actor for event in Event.objects.filter(kind=price_worker.PUSHED)} == {"simulated market"}
    assert explanations.exchange_rate("EUR", "JPY").simulated
    assert PriceWorker.get().market_pushed_ms == {}


@pytest.mark.parametrize("ending", ["a start without --demo", "a real feed"])
def test_it_stops_at_once_and_leaves_the_routes(clock, start, ending):
    start(demo=True)
    assert run_for(clock, 1) == 1
    if ending == "a real feed":
        add_feed()
    else:
        start(demo=False)
    before = table.read()
    clock.wait(299)
    run_for(clock, 3)
    assert (table.read(), route().status) == (before, "impossible")
    assert {feed.status for feed in health.feeds() if feed.simulated} == {"off"}


def test_it_is_not_installed_beside_a_real_feed(clock, start):
    add_feed()
    start(demo=True)
    assert (run_for(clock, 2), Feed.objects.count()) == (0, 1)


def test_polls_have_their_own_queue():
    schedule = app.conf.beat_schedule
    assert schedule["feeds.tasks.beat"]["options"] != {"queue": poller.QUEUE}
    assert schedule["feeds.tasks.start_due_polls"]["options"] == {"queue": poller.QUEUE}


@pytest.mark.slow
def test_a_real_node_revalues_positions_and_a_hung_exchange_delays_no_push(tmp_path, web):
    with Node(tmp_path) as node:
        api = node.up("--demo").api()
        assert "simulated market" in node.said()
        values = set()
        eventually(lambda: values.add(api.position("demo-broker")["measures"]["downside"]) or len(values) > 1)

        web.replies["/"] = silence
        node.run("feeds", "add", "desk", "--source", "push")
        node.run("feeds", "add", "hung", "--source", "json", "--options", json.dumps({"url": web.url}))
        eventually(lambda: web.asked)
        api.post("quotes/", {"exchange": "desk", "symbol": "EUR/USD", "bid": 1.2, "ask": 1.2, "volume": 1})
        eventually(lambda: api.get("rates/").json()["rates"]["EUR"] == "1.2")
        assert {feed["name"]: feed["status"] for feed in api.get("feeds/").json()}["hung"] == "waiting"
        web.closing.set()
    assert "Traceback" not in node.said()
