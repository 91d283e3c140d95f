from datetime import timedelta

import pytest
from django.db import OperationalError, connection
from django.utils import timezone
from prometheus_client.parser import text_string_to_metric_families

from common.models import Event
from common.redis import client
from positions import calendar, rollover
from positions.history import closing
from positions.models import Fill, Order
from positions.orders import archive
from positions.recovery import sync
from positions.runtime import functions
from rates.models import RateSnapshot
from reflector_site import tasks
from tests import support
from tests.support import Api, apply_settings, user

NAME = 'a"b\\c'


def metrics(api):
    families = text_string_to_metric_families(api.client.get("/metrics").content.decode())
    return {
        (sample.name.removeprefix("reflector_"), *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }


def postgres_is_away(*_):
    raise OperationalError("away")


def problems(api):
    reply = api.client.get("/readyz")
    assert reply.status_code == (503 if reply.json()["problems"] else 200)
    return " / ".join(reply.json()["problems"])


def test_metrics_follow_what_happens(api):
    apply_settings(user(NAME, downside="1000"))
    api.post("rates/", {"rates": {"EUR": "1"}})
    before = metrics(api)
    for size, dry_run in ((500, False), (600, False), (700, False), (1, True)):
        api.order("buy", size, user=NAME, dry_run=dry_run)
    after = metrics(api)
    counters = {
        ("decisions_total", "accepted"): 1,
        ("decisions_total", "rejected"): 2,
        ("rejection_reasons_total", "DOWNSIDE"): 2,
        ("gateway_request_seconds_count", "/api/v1/orders/", "200"): 4,
    }
    assert {key: after[key] - before.get(key, 0) for key in counters} == counters
    assert (after["utilisation_ratio", NAME], after["stream_backlog",], after["event_backlog",]) == (
        0.5,
        3,
        0,
    )
    assert after["rate_age_seconds", "EUR"] < after["rate_age_seconds", "GBP"]
    list(rollover.roll(calendar.today() + timedelta(1), force=True, actor="test"))
    assert (after["last_roll_timestamp_seconds",], metrics(api)["last_roll_timestamp_seconds",] > 0) == (
        0,
        True,
    )


def test_metrics_and_readiness_answer_while_postgres_is_away(api):
    tasks.note_worker_seen()
    with connection.execute_wrapper(postgres_is_away):
        found = metrics(api)
        assert problems(api) == "Postgres is away"
    assert (found["server_up", "postgres"], found["deciding",]) == (0, 1)


@pytest.mark.parametrize(("role", "pool"), [("gateway", ""), ("feed", ""), ("viewer", "trader")])
def test_metrics_need_a_reader_of_every_pool(db, role, pool):
    apply_settings(user())
    assert Api(role, pool).client.get("/metrics").status_code == 403


def test_readiness_names_what_is_wrong(api, monkeypatch):
    assert "start a worker and a beat" in problems(api)
    tasks.note_worker_seen()
    assert problems(api) == ""
    with monkeypatch.context() as patch:
        patch.setattr(functions, "change", support.redis_is_away)
        api.post("rates/", {"rates": {"EUR": "1"}})
    later = timezone.now() + timedelta(days=2)
    monkeypatch.setattr(timezone, "now", lambda: later)
    assert "1 event(s) have waited" in problems(api)
    assert "the roll due at" in problems(api)
    client().flushall()
    assert "being rebuilt" in problems(api)


def test_pruning_forgets_old_decisions_and_rates_but_no_fill_event_or_live_order(api, settings, monkeypatch):
    settings.KEEP_DECISIONS_DAYS = settings.KEEP_RATES_DAYS = 1
    apply_settings(user(downside="1000"))
    for rate in ("1", "1.5"):
        api.post("rates/", {"rates": {"EUR": rate}})
    api.order("buy", 5, order_id="live")
    api.order("buy", 5000, order_id="refused")
    api.order("buy", 5, user="nobody", order_id="unknown")
    api.fill("1 EUR", "1 USD")
    start = timezone.now()
    for days, orders, versions in ((0, 3, [1, 2, 3]), (1, 3, [3]), (2, 1, [3])):
        monkeypatch.setattr(timezone, "now", lambda days=days: start + timedelta(days))
        list(rollover.roll(calendar.today() + timedelta(days > 0), force=True, actor="test"))
        archive.copy_orders()
        closing.make_due()
        events = Event.objects.count()
        tasks.prune()
        assert (Order.objects.count(), sorted(RateSnapshot.objects.values_list("pk", flat=True))) == (
            orders,
            versions,
        )
        assert (Fill.objects.count(), Event.objects.count()) == (1, events)
    sync.rebuild_all(cause="test", actor="test")
    assert api.amounts("EUR", "buying") == ("5",)
