"""What is acknowledged is in force, and a stop gets through, while a server is frozen."""

import threading

import pytest
from django.db import OperationalError, connection

from common import api_keys, events
from common.errors import NotFound, NotInForce, Refused
from common.postgres import timeouts
from common.postgres.locks import Lock, holding
from common.redis import client
from positions import tasks
from positions.models import Pool
from positions.pools import stops
from positions.recovery import leases, sync
from positions.runtime import functions
from positions.runtime.formats import layout
from tests import support
from tests.pauses import frozen_server
from tests.support import Api, apply_settings, elsewhere, fill_body, group, order_body, run, user

pytestmark = pytest.mark.slow

MILLION = ("buy", 1_000_000)


@pytest.fixture(autouse=True)
def users(desk, monkeypatch):
    monkeypatch.setattr(leases, "_away_until", 0)
    # How long a busy machine takes is no part of these tests.
    monkeypatch.setattr(leases, "_CATCH_UP_SECONDS", 20)
    apply_settings(group(), *(user(name, "broker", downside="1200000") for name in ("trader", "other")))


def mode_changes(desk):
    tasks.keep_in_step()
    found = [
        event for event in desk.listed("events", kind="pools.changed") if "mode from" in event["summary"]
    ]
    return [(event["summary"], event["actor"], event["reason"]) for event in reversed(found)]


def expire_lease():
    client().hset(layout.head_key(Pool.objects.get(name="broker").pk), "lease_ms", 0)


def test_while_redis_is_paused_nothing_is_acknowledged_and_all_holds_from_the_first_order_after(desk):
    apply_settings(*(user(name, downside="1200000") for name in ("stopped", "lowered", "busted", "rated")))
    gateway = Api("gateway")
    desk.order(*MILLION, order_id="A")
    desk.post("fills/", hedge := fill_body("900000 USD", "900000 EUR", user="busted"))
    desk.fill("900000 EUR", "900000 USD", user="busted")
    fill = fill_body("990000 EUR", "990000 USD", order_id="A")
    requests = [
        ("PATCH", "pools/stopped/", {"mode": "locked"}),
        ("PATCH", "pools/lowered/", {"limits": {"downside": "5"}}),
        ("POST", "fills/", fill),
        ("POST", "fills/bust/", {name: hedge[name] for name in ("user", "exec_id", "trade_date")}),
        ("POST", "rates/", {"rates": {"GBP": "3"}}),
    ]
    callers = [Api() for _ in requests]
    with frozen_server("valkey"):
        sent = [
            elsewhere(lambda api=api, one=one: api.send(*one))
            for api, one in zip(callers, requests, strict=True)
        ]
        with pytest.raises(NotInForce):
            api_keys.revoke(gateway.name, actor="test")
        replies = [one.result() for one in sent]
    assert {
        (reply.status_code, "is stored" in reply.json()["error"], "safe to send" in reply.json()["error"])
        for reply in replies
    } == {(503, True, True)}
    desk.report("A", "canceled")
    assert gateway.post("orders/", order_body("buy", 1, user="other")).status_code == 401
    assert [desk.codes(*MILLION, user=name) for name in ("stopped", "lowered", "trader", "busted")] == [
        ["LOCKED"],
        *[["DOWNSIDE"]] * 3,
    ]
    assert desk.codes("sell", 500_000, "GBP/USD", "3", user="rated") == ["DOWNSIDE"]
    assert (desk.post("fills/", fill).status_code, desk.amounts("EUR", "bought")) == (200, ("990000",))


def test_a_fill_sent_again_is_not_acknowledged_while_its_first_try_is_not_applied(desk, monkeypatch):
    fill = fill_body("5 EUR", "5 USD")
    with monkeypatch.context() as patch:
        patch.setattr(functions, "change", support.redis_is_away)
        assert [desk.post("fills/", fill).status_code for _ in range(2)] == [503, 503]
    assert (desk.post("fills/", fill).status_code, desk.amounts("EUR", "bought")) == (200, ("5",))


def test_a_fill_applies_those_before_it_that_their_writers_left(desk, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(functions, "change", support.redis_is_away)
        desk.post("fills/", fill_body("5 EUR", "5 USD"))
    desk.fill("2 EUR", "2 USD", user="other")
    assert desk.amounts("EUR", "bought", pool="broker") == ("7",)


def test_a_tree_that_is_known_to_lag_decides_nothing_until_it_has_caught_up(desk, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(functions, "change", support.redis_is_away)
        desk.patch("pools/trader/", {"limits": {"downside": "5"}})
    expire_lease()
    with holding(Lock.APPLY_EVENTS), monkeypatch.context() as patch:
        patch.setattr(leases, "_CATCH_UP_SECONDS", 1)
        assert desk.post("orders/", order_body(*MILLION)).status_code == 503
    assert desk.codes(*MILLION) == ["DOWNSIDE"]


def test_with_postgres_frozen_orders_go_on_and_a_stop_holds_and_is_recorded_once(desk):
    expire_lease()
    fill = fill_body("5 EUR", "5 USD")
    connection.close()
    with frozen_server("postgres"):
        assert desk.codes("buy", 1) == []
        for _ in range(2):
            stopped = desk.patch("pools/trader/", {"mode": "unplugged", "reason": "runaway"})
            assert (stopped.status_code, stopped.json()["mode"]) == (200, "unplugged")
        assert (desk.codes("buy", 1), desk.codes("buy", 1, user="other")) == (["UNPLUGGED"], [])
        assert desk.post("heartbeat/").json()["unplugged"] == ["trader"]
        waiting = [
            elsewhere(lambda: desk.post("fills/", fill)),
            elsewhere(lambda: desk.patch("pools/trader/", {"mode": "locked"})),
            elsewhere(
                lambda: desk.patch(
                    "pools/other/", {"mode": "locked", "limits": {"upside": "1"}, "reason": "too"}
                )
            ),
        ]
        assert [one.result().status_code for one in waiting] == [503] * 3
        assert "the mode is in force, but the rest is not stored" in waiting[2].result().json()["error"]
    assert sorted(mode_changes(desk)) == [
        ("Changed other: mode from normal to locked", f"key:{desk.name}", "too"),
        ("Changed trader: mode from normal to unplugged", f"key:{desk.name}", "runaway"),
    ]


@pytest.mark.parametrize("then", ["rebuild", "move", "limit"])
def test_a_stop_that_postgres_lacks_outlives(desk, monkeypatch, then):
    stops.stop("trader", "locked", actor="test", reason="why")
    if then == "rebuild":
        sync.rebuild_all(cause="test", actor="test")
    elif then == "move":
        apply_settings(group("elsewhere"), user(parent="elsewhere", downside="5"))
    else:
        desk.patch("pools/trader/", {"limits": {"downside": "5"}})
    assert (Pool.objects.get(name="trader").mode, desk.position()["mode"]) == ("normal", "locked")
    assert desk.codes("buy", 1) == ["LOCKED"]
    assert mode_changes(desk) == [("Changed trader: mode from normal to locked", "test", "why")]


def test_a_stop_is_lifted_only_by_what_comes_after_it(desk):
    stops.stop("trader", "locked", actor="test", reason="first")
    assert desk.patch("pools/trader/", {"mode": "normal", "reason": "calm"}).status_code == 200
    assert desk.codes("buy", 1) == []
    stops.stop("trader", "locked", actor="test", reason="first")
    assert [reason for *_, reason in mode_changes(desk)] == ["first", "calm", "first"]
    assert desk.codes("buy", 1) == ["LOCKED"]


def test_a_stop_that_redis_loses_before_postgres_has_it_leaves_a_resync_in_its_place(desk):
    stops.stop("trader", "locked", actor="test", reason="why")
    client().flushall()
    tasks.keep_in_step()
    assert desk.codes("buy", 1) == ["RESYNC_REQUIRED"]
    assert "Repeat any stop" in desk.listed("alerts")[0]["message"]


def test_the_command_stops_one_pool_or_every_tree(desk):
    apply_settings(user("apart", downside="5"))
    with pytest.raises(NotFound):
        run("stop", "nobody", "--reason", "why")
    with pytest.raises(Refused, match="reason"):
        run("stop", "trader", "--reason", " ")
    assert run("stop", "trader", "--unplug", "--reason", "why") == "Unplugged trader.\n"
    assert (desk.codes("buy", 1), desk.codes("buy", 1, user="other")) == (["UNPLUGGED"], [])
    assert run("stop", "--all", "--reason", "all") == "Locked apart.\nLocked broker.\n"
    assert desk.codes("buy", 1, user="apart") == desk.codes("buy", 1, user="other") == ["LOCKED"]
    assert len(mode_changes(desk)) == 3


def test_a_key_stops_only_its_own_subtree_and_only_with_the_role(desk):
    assert Api(pool="trader").patch("pools/other/", {"mode": "locked"}).status_code == 404
    assert Api("gateway").patch("pools/other/", {"mode": "locked"}).status_code == 403
    assert desk.codes("buy", 1, user="other") == []


@pytest.mark.parametrize("kind", ["session", "transaction"])
def test_a_process_that_freezes_with_a_lock_loses_it(desk, monkeypatch, kind):
    monkeypatch.setattr(timeouts, "LONG", timeouts.LONG._replace(idle=0.5))
    has_it, wakes = threading.Event(), threading.Event()

    def freezes():
        with timeouts.long_timeouts(), holding(Lock.APPLY_EVENTS) if kind == "session" else events.changing():
            has_it.set()
            wakes.wait()
            Pool.objects.count()

    holder = elsewhere(freezes)
    has_it.wait()
    try:
        assert desk.patch("pools/trader/", {"limits": {"downside": "5"}}).status_code == 200
    finally:
        wakes.set()
    assert "timeout" in str(holder.exception())


def test_a_query_that_a_frozen_server_never_answers_is_given_up(db):
    Pool.objects.count()
    with (
        frozen_server("postgres"),
        timeouts.replying_within(0.2),
        pytest.raises(OperationalError, match="in time"),
    ):
        Pool.objects.count()
    connection.close()
