"""Health says what an order would get, and why. The alert leaves without Redis."""

from datetime import timedelta

import pytest
from django.core import mail
from django.db import connection

from common.errors import Unavailable
from common.models import Alert
from common.redis import client
from positions.recovery import leases
from positions.runtime import functions
from positions.runtime.formats import layout
from reflector_site.node.monitoring import readiness, watchdog
from tests.nodes import eventually
from tests.site.alerting.test_destinations import add, hooks  # noqa: F401
from tests.site.node.test_monitoring import postgres_is_away
from tests.support import REFUSALS, apply_settings, order_body, refusing, run, user


@pytest.fixture
def trader(api):
    apply_settings(user(downside=100))
    return api


def verdicts(api):
    """An order's and /healthz's."""
    return api.post("orders/", order_body("buy", 1)), api.client.get("/healthz")


@pytest.mark.parametrize(
    ("setting", "cause"), list(zip(REFUSALS, ["Redis is out of memory", "too few replicas"], strict=True))
)
def test_health_follows_a_redis_that_refuses_writes_and_names_the_cause(trader, setting, cause):
    with refusing(client(), setting):
        order, health = verdicts(trader)
        assert (order.status_code, health.status_code) == (503, 503)
        (problem,) = trader.client.get("/readyz").json()["problems"]
        assert [cause in text for text in (order.text, health.text, problem)] == [True] * 3
        with pytest.raises(Unavailable, match=cause):
            run("ready")
        assert b"reflector_deciding 0.0" in trader.client.get("/metrics").content
    assert [reply.status_code for reply in verdicts(trader)] == [200, 200]


def test_health_follows_a_tree_that_cannot_catch_up(trader, monkeypatch):
    def behind(tree):
        raise functions.Behind(tree)

    (tree,) = readiness.health.read().trees.keys() - {layout.DIRECTORY}
    client().hset(layout.head_key(tree), "lease_ms", 0)
    with monkeypatch.context() as stuck:
        stuck.setattr(leases, "_is_known_to_lag", lambda *_: True)
        stuck.setattr(leases, "_catch_up", behind)
        order, health = verdicts(trader)
        assert (order.status_code, health.json()["problems"]) == (503, ["the runtime is catching up"])
    assert trader.client.get("/healthz").status_code == 200


@pytest.fixture
def dog(trader, hooks, settings, monkeypatch):  # noqa: F811
    settings.ALERT_EMAILS = ["desk@example.com"]
    monkeypatch.setattr(watchdog, "GRACE", timedelta(0))
    add(hooks, "pager")
    dog = watchdog.Watchdog()
    dog.look()
    yield dog
    eventually(lambda: not dog._senders.under_way())


def test_each_outage_is_raised_and_sent_once(dog, hooks):  # noqa: F811
    other = watchdog.Watchdog()
    for count in (1, 2):
        with refusing(client(), "min-replicas-to-write"):
            with pytest.MonkeyPatch.context() as patient:
                patient.setattr(watchdog, "GRACE", timedelta(hours=1))
                dog.look(), other.look()
            assert Alert.objects.count() == count - 1
            for _ in range(2):
                dog.look(), other.look()
            eventually(lambda count=count: dog.look() or len(hooks.to("pager")) == len(mail.outbox) == count)
        dog.look(), other.look()
        assert Alert.objects.filter(code="OUTAGE").count() == count
    assert "orders get 503: Redis refuses writes" in hooks.to("pager")[0]


def test_with_postgres_away_too_it_goes_to_the_destinations_last_seen(dog, hooks):  # noqa: F811
    with refusing(client(), "maxmemory"), connection.execute_wrapper(postgres_is_away):
        dog.look(), dog.look()
    eventually(lambda: not dog._senders.under_way())
    ((said,), (letter,)) = hooks.to("pager"), mail.outbox
    assert "out of memory. Postgres cannot be used either" in said
    assert "out of memory" in letter.body
