"""A runtime that is empty, behind or damaged. tests/faults/test_chaos.py does the same to real processes."""

import struct
from functools import partial
from itertools import count

import pytest
from django.db import OperationalError, connection

from common.errors import Refused
from common.models import Alert
from common.redis import client
from positions import tasks
from positions.models import Order, Pool, Tree
from positions.orders import archive
from positions.recovery import reconciliation, sync
from positions.runtime import functions, tree_cache
from positions.runtime.formats import layout
from reflector_site.node import start_up
from tests import first_start, forks, support
from tests.support import apply_settings, group, order_body, run, user

pytestmark = pytest.mark.slow

LIVE = order_body("buy", 300, order_id="live")


def open_desk(desk):
    apply_settings(group(downside="1000"), user(parent="broker"), user("apart", downside="1000"))
    desk.post("orders/", LIVE)
    desk.fill("100 EUR", "100 USD", order_id="live")
    tasks.keep_in_step()
    return desk


@pytest.fixture
def busy(desk):
    """100 bought, and 200 of an order still open; Postgres has both."""
    return open_desk(desk)


def eur(desk):
    return desk.amounts("EUR", "bought", "buying")


def status_of_an_order(desk):
    return desk.post("orders/", order_body("buy", 1)).status_code


def resync(desk, *orders):
    return desk.post("orders/resync/", {"user": "trader", "orders": orders}).json()


def tree_key(name):
    row = Tree.objects.get(pk=Pool.objects.get(name="broker").pk)
    return layout.key(row.id, row.generation, name)


def copy_of_redis():
    return {key: client().dump(key) for key in client().keys("*")}


def put_back(copy):
    client().flushall()
    for key, value in copy.items():
        client().restore(key, 0, value)


def test_an_empty_runtime_decides_nothing_and_is_rebuilt_with_its_live_orders(busy):
    client().flushall()
    assert (status_of_an_order(busy), busy.client.get("/healthz").status_code) == (503, 503)
    tasks.keep_in_step()
    assert (eur(busy), busy.client.get("/healthz").status_code) == (("100", "200"), 200)
    assert busy.post("orders/", LIVE).json()["decision"] == "accepted"
    assert busy.codes("buy", 1) == ["RESYNC_REQUIRED"]
    assert Alert.objects.filter(code="RESYNC_REQUIRED").count() == 1


def test_a_resync_adopts_lost_orders_less_their_fills_and_ends_those_that_are_gone(busy):
    lost = order_body("buy", 50, order_id="lost")
    busy.post("orders/", lost)
    busy.report("live", "canceled")
    client().flushall()
    busy.fill("20 EUR", "20 USD", order_id="lost")
    assert resync(busy, lost) == {"adopted": ["lost"], "ended": ["live"], "unlisted": []}
    assert (eur(busy), busy.codes("buy", 1, order_id="new")) == (("120", "30"), [])
    assert busy.codes("buy", 1, user="apart") == ["RESYNC_REQUIRED"]
    # The same list again, late: what was accepted since stays reserved.
    assert resync(busy, lost) == {"adopted": [], "ended": [], "unlisted": ["new"]}
    assert eur(busy) == ("120", "31")


def test_a_risk_manager_can_release_a_user_with_a_reason(busy):
    client().flushall()
    tasks.keep_in_step()
    assert support.Api("gateway").post("pools/trader/release/", {"reason": "x"}).status_code == 403
    assert busy.post("pools/trader/release/", {"reason": " "}).json()["field"] == "reason"
    busy.post("pools/trader/release/", {"reason": "checked at the venue"})
    assert (busy.codes("buy", 1), busy.listed("events")[0]["reason"]) == ([], "checked at the venue")


def test_a_runtime_put_back_to_before_an_order_is_caught_by_the_next_order(busy):
    older = copy_of_redis()
    busy.order("buy", 700)
    put_back(older)
    assert status_of_an_order(busy) == 503
    tasks.keep_in_step()
    assert busy.codes("buy", 1) == ["RESYNC_REQUIRED"]


def test_a_runtime_put_back_to_before_a_fill_is_rebuilt(busy):
    older = copy_of_redis()
    busy.fill("700 EUR", "700 USD")
    put_back(older)
    tasks.keep_in_step()
    assert eur(busy) == ("800", "200")


def test_flushed_functions_are_loaded_again(busy):
    client().function_flush()
    assert (busy.codes("buy", 700), busy.codes("buy", 1)) == ([], ["DOWNSIDE"])


def test_a_fill_whose_effect_on_its_order_was_lost_frees_it_once(busy):
    busy.fill("50 EUR", "50 USD", order_id="live")
    for _ in range(2):
        client().flushall()
        tasks.keep_in_step()
        assert eur(busy) == ("150", "150")


def test_a_repair_loses_no_order_and_asks_for_no_resync(busy):
    busy.order("buy", 700)
    run("reconcile", "--repair")
    assert (eur(busy), busy.codes("buy", 1)) == (("100", "900"), ["DOWNSIDE"])


@pytest.mark.parametrize("flushed", [False, True])
def test_a_rebuild_killed_between_any_two_steps_ends_the_same(desk, flushed):
    repair = partial(sync.rebuild_all, cause="test", actor="test")
    for step in count():
        desk = open_desk(support.Api(existing=first_start.put_back(with_key=True)))
        desk.order("buy", 7)
        if flushed:
            client().flushall()
        was_killed = forks.killed_at(step, sync.keep_in_step if flushed else repair)
        early = desk.post("orders/?dry_run=true", order_body("buy", 700))
        assert early.status_code == 503 or early.json()["decision"] == "rejected"
        tasks.keep_in_step()
        assert eur(desk) == ("100", "200" if flushed else "207")
        assert desk.codes("buy", 1) == (["RESYNC_REQUIRED"] if flushed else [])
        assert reconciliation.differences() == []
        if not was_killed:
            break
    assert step > 20


def test_a_fill_killed_between_any_two_steps_and_sent_again_counts_once(busy):
    for step in count():
        fill = support.fill_body("1 EUR", "1 USD", order_id="live")
        was_killed = forks.killed_at(step, lambda fill=fill: busy.post("fills/", fill))
        assert busy.post("fills/", fill).status_code in (200, 201)
        assert eur(busy) == (str(101 + step), str(199 - step))
        if not was_killed:
            break
    assert step == 3  # before the write with its commit, after it, and before the call to the runtime


def test_a_limit_that_postgres_stored_just_before_it_died_is_not_acknowledged(busy):
    patch = {"limits": {"downside": "300"}}

    def dies_after_the_commit(execute, sql, *more):
        if "pg_advisory_lock" in sql:
            raise OperationalError("away")
        return execute(sql, *more)

    with connection.execute_wrapper(dies_after_the_commit):
        refused = busy.patch("pools/broker/", patch)
    assert (refused.status_code, "is stored" in refused.json()["error"]) == (503, True)
    assert (busy.patch("pools/broker/", patch).status_code, busy.codes("buy", 1)) == (200, ["DOWNSIDE"])


def test_a_copy_of_the_stream_killed_at_any_step_stores_each_decision_once(busy):
    for step in count():
        busy.order("buy", 5000, user="nobody")
        busy.order("buy", 5000)
        was_killed = forks.killed_at(step, archive.copy_orders)
        archive.copy_orders()
        assert Order.objects.filter(accepted=False).count() == 2 * (step + 1)
        if not was_killed:
            break
    assert step > 3


@pytest.mark.parametrize(
    ("field", "value", "said"),
    [
        (
            "c:EUR",
            struct.pack("<8d", 0, 1e8, 0, 0, 0, 2e10, 0, 0),
            "broker: EUR bought is 1 in the runtime and 100",
        ),
        ("rules", b"{}", "broker: the runtime's limits or mode differ"),
    ],
)
def test_reconcile_names_a_difference_and_the_scheduled_run_repairs_it(busy, field, value, said):
    client().hset(tree_key(f"pool:{Pool.objects.get(name='broker').pk}"), field, value)
    assert reconciliation.differences()[0].startswith(said)
    with pytest.raises(Refused, match="differs"):
        run("reconcile")
    tasks.reconcile()
    assert (run("reconcile"), Alert.objects.get().code) == ("", "RECONCILE")


def test_a_pool_missing_from_the_runtime_closes_its_tree_until_it_is_rebuilt(busy):
    client().delete(tree_key(f"pool:{Pool.objects.get(name='broker').pk}"))
    assert status_of_an_order(busy) == 503
    tasks.keep_in_step()
    assert busy.codes("buy", 701) == ["DOWNSIDE"]


def test_a_restarted_outside_redis_is_not_trusted_unless_the_operator_says_so(busy, settings):
    settings.EMBEDDED_REDIS = False
    for trusted, codes in ((True, []), (False, ["RESYNC_REQUIRED"])):
        settings.TRUST_REDIS_RESTART = trusted
        client().hset(layout.head_key(Pool.objects.get(name="broker").pk), "server", "another run id")
        assert status_of_an_order(busy) == 503
        tasks.keep_in_step()
        assert busy.codes("buy", 1) == codes


def test_a_user_moved_to_another_tree_takes_its_position_and_orders_along(busy):
    busy.order("buy", 7)
    apply_settings(group("other", downside="310"), user(parent="other"))
    assert (busy.codes("buy", 4), busy.position("broker")["currencies"]) == (["DOWNSIDE"], {})
    assert busy.amounts("EUR", "bought", "buying", pool="other") == ("100", "207")


@pytest.mark.parametrize("policy", ["allkeys-lru", "volatile-ttl"])
def test_start_up_refuses_a_redis_that_could_evict(db, policy):
    client().config_set("maxmemory-policy", policy)
    try:
        with pytest.raises(Refused, match=f"{policy}.*noeviction"):
            start_up.prepare(migrate=False)
    finally:
        client().config_set("maxmemory-policy", "noeviction")


def test_a_full_redis_refuses_orders_whole_and_takes_fills(busy):
    client().config_set("maxmemory", "1")
    try:
        assert status_of_an_order(busy) == 503
        busy.fill("50 EUR", "50 USD", order_id="live")
    finally:
        client().config_set("maxmemory", "0")
    assert eur(busy) == ("150", "150")


def test_the_stream_is_trimmed_only_up_to_what_postgres_holds(busy):
    for _ in range(5):
        busy.order("buy", 1)

    def postgres_fails(execute, sql, *more):
        return execute("SELECT 1 / 0", None, *more[1:]) if "INSERT" in sql else execute(sql, *more)

    with connection.execute_wrapper(postgres_fails), pytest.raises(Exception, match="division by zero"):
        archive.copy_orders()
    assert client().xlen(tree_key("stream")) == 6
    archive.copy_orders()
    assert (client().xlen(tree_key("stream")), Order.objects.count()) == (1, 6)


def test_past_the_backlog_orders_get_503_while_cancels_are_taken(busy, settings):
    settings.MAX_ORDER_BACKLOG = 2
    assert [status_of_an_order(busy) for _ in range(4)] == [200, 200, 200, 503]
    assert "3 decisions await" in busy.client.get("/healthz").json()["problems"][0]
    assert busy.report("live", "canceled") == "applied"
    tasks.keep_in_step()
    assert status_of_an_order(busy) == 200


def test_with_redis_away_orders_get_503_and_fills_are_kept(busy, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(functions, "call", support.redis_is_away)
        tree_cache.forget_all()
        assert status_of_an_order(busy) == 503
        assert busy.post("fills/", support.fill_body("50 EUR", "50 USD")).status_code == 503
    tasks.keep_in_step()
    assert eur(busy) == ("150", "200")
