"""Three shards with a replica each. There is no worker: this process heals what it finds."""

import threading
from contextlib import ExitStack, suppress
from datetime import timedelta

import pytest
from django.contrib.auth.models import User
from django.test import Client
from redis.exceptions import RedisError, ResponseError

from common import api_keys
from common.errors import Refused, Unavailable
from common.redis import nodes, shards
from positions import calendar, rollover
from positions.models import Pool
from positions.recovery import reconciliation
from positions.runtime import tree_cache
from positions.runtime.formats import layout
from tests.failover import checks
from tests.failover.redis_servers import Cluster, Tls
from tests.nodes import eventually
from tests.pauses import frozen
from tests.support import Api, apply_settings, elsewhere, fill_body, group, order_body, run, user

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as servers:
        yield servers.start()


def overview():
    browser = Client()
    browser.force_login(User.objects.create_superuser("boss"), "django.contrib.auth.backends.ModelBackend")
    return browser.get("/").content.decode()


def head(name):
    return layout.head_key(Pool.objects.get(name=name).tree)


@pytest.fixture
def desk(servers, use_redis):
    """`desk.users` are three trees, each on a shard of its own. The first shares the directory's."""
    eventually(servers.is_whole)
    desk = use_redis(servers.url)
    apply_settings(*(user(f"u{number}", downside="1000") for number in range(16)))
    by_shard = {servers.primary_of(layout.head_key(0)): None}
    for pool in Pool.objects.all():
        by_shard[servers.primary_of(layout.head_key(pool.tree))] = pool.name
    desk.users = list(by_shard.values())
    assert len(desk.users) == 3
    assert all(desk.users)
    yield desk
    eventually(servers.is_whole)
    checks.let_worker_run()
    assert reconciliation.differences() == []


def test_the_main_job_and_all_that_spans_trees(desk):
    one, two, three = desk.users
    for name in desk.users:
        checks.do_the_main_job(desk, name)
    checks.use_feeds_and_routing(desk)

    desk.post("rates/", {"rates": {"EUR": "1.25"}})
    assert [desk.codes("buy", 481, price=None, user=name) for name in desk.users] == [["DOWNSIDE"]] * 3
    gateway = Api("gateway")
    assert [checks.status(gateway, name) for name in desk.users] == [200] * 3
    api_keys.revoke(gateway.name, actor="test")
    assert [checks.status(gateway, name) for name in desk.users] == [401] * 3

    desk.order("buy", 7, user=two)
    apply_settings(group("above"), user(one, "above", downside="1000"), user(two, "above", downside="1000"))
    assert desk.amounts("EUR", "bought", "buying", pool="above") == ("800", "7")
    day = calendar.today() + timedelta(days=10)
    list(rollover.roll(day, force=True, actor="test"))
    assert [desk.position(name)["business_date"] for name in desk.users] == [str(day)] * 3
    assert desk.amounts("EUR", "bought", pool=three) == ("0",)
    page = overview()
    assert (three in page, "Not known now" in page) == (True, False)
    assert desk.listed("alerts", code="RESYNC_REQUIRED") == []


def test_an_order_is_one_call_to_one_shard(desk, servers):
    def calls():
        stats = (server.redis.info("commandstats") for server in servers.servers)
        return [one.get("cmdstat_fcall", {}).get("calls", 0) for one in stats]

    def of_one_order():
        before = calls()
        desk.order("buy", 1, user=desk.users[1])
        return sorted(after - was for after, was in zip(calls(), before, strict=True))

    # Now and then one also renews the lease.
    assert [0] * 5 + [1] in [of_one_order() for _ in range(4)]


@pytest.mark.parametrize("place", [0, 1], ids=["with the directory", "another"])
def test_a_shard_that_is_away_stops_only_its_own_trees(desk, servers, place):
    lost = desk.users.pop(place)
    primary = servers.primary_of(head(lost))
    with frozen(servers.replica_of(primary).process), frozen(primary.process):
        eventually(lambda: checks.status(desk, lost) == 503)
        reply = desk.post("rates/", {"rates": {"EUR": "1.25"}})
        assert (reply.status_code, "stored" in reply.json()["error"]) == (503, True)
        assert desk.post("fills/", fill_body("5 EUR", "5 USD", user=lost)).status_code == 503
        checks.let_worker_run()
        # As for a process that has just started.
        tree_cache.forget_all()
        for name in desk.users:
            assert desk.patch(f"pools/{name}/", {"limits": {"downside": "500"}}).status_code == 200
            desk.fill("100 EUR", "100 USD", user=name)
            assert [desk.codes("buy", size, price="1.25", user=name) for size in (321, 320)] == [
                ["DOWNSIDE"],
                [],
            ]
        assert desk.post("heartbeat/", {}).json()["mode"] == "normal"

        assert desk.client.get("/healthz").status_code == 200
        assert f"the Redis shard {primary.name} is away" in checks.problems(desk)
        assert f'node_up{{address="{primary.name}",server="redis"}} 0' in checks.metrics(desk)
        page = overview()
        assert (primary.name in page, "Downside 500" in page) == (True, True)
        with pytest.raises(Unavailable, match=f"{primary.name} is away, and only"):
            run("stop", "--all", "--reason", "drill")
        assert [desk.codes("buy", 1, user=name)[0] for name in desk.users] == ["LOCKED"] * 2
    # It has what it missed before it decides.
    eventually(servers.is_whole)
    checks.codes_once_it_decides(desk, lost)
    assert desk.amounts("EUR", "bought", pool=lost) == ("5",)
    assert "DOWNSIDE" in desk.codes("buy", 797, price=None, user=lost)


def test_slots_move_under_load_with_no_wrong_yes_and_no_resync(desk, servers):
    name, stop = desk.users[1], threading.Event()
    desk.patch(f"pools/{name}/", {"limits": {"downside": "100000"}})

    def trade():
        own, accepted = Api("gateway"), 0
        while not stop.is_set():
            body = order_body("buy", 1, user=name)
            while (reply := own.post("orders/", body)).status_code == 503:
                pass
            assert reply.json()["reasons"] == []
            accepted += 1
        return accepted

    trading = [elsewhere(trade) for _ in range(2)]
    try:
        for turn, key in enumerate([head(name), layout.head_key(0)] * 3):
            count = int(desk.position(name)["live_orders"])
            eventually(
                lambda count=count: trading[0].done() or desk.position(name)["live_orders"] > count + 3
            )
            source = servers.primary_of(key)
            with servers.moving(key, next(one for one in servers.primaries() if one is not source), turn):
                stop.wait(0.05)
    finally:
        stop.set()
    assert desk.amounts("EUR", "buying", pool=name) == (str(sum(future.result() for future in trading)),)
    checks.let_worker_run()
    assert desk.listed("events", kind="runtime.rebuilt") == desk.listed("alerts") == []


def test_a_tree_whose_slot_is_half_moved_decides_nothing(desk, servers):
    name, other = desk.users[1:]
    desk.order("buy", 1000, user=name, order_id="A")
    with servers.moving(head(name), servers.primary_of(head(other)), keys_first=2):
        reply = desk.post("orders/", order_body("buy", 1, user=name))
        assert (reply.status_code, "is moving a slot" in reply.json()["error"]) == (503, True)
        assert desk.codes("buy", 1, user=other) == []
    assert desk.codes("buy", 1, user=name) == ["DOWNSIDE"]


def test_a_failover_resyncs_the_trees_of_that_shard_alone(desk, servers):
    _, name, other = desk.users
    primary = servers.primary_of(head(name))
    replica = servers.replica_of(primary)
    primary.ask("WAIT", 1, 5000)
    with primary.without_peers():
        assert desk.codes("buy", 1000, user=name, order_id="lost") == []
        servers.fail_over(primary)
        eventually(lambda: servers.primary_of(head(name)) is replica)
        eventually(lambda: "RESYNC_REQUIRED" in checks.codes_once_it_decides(desk, name))
    assert checks.codes_once_it_decides(desk, other) == []
    waiting = Pool.objects.filter(resync_required=True)
    assert {servers.primary_of(layout.head_key(pool.tree)) for pool in waiting} == {replica}
    desk.post(
        "orders/resync/", {"user": name, "orders": [order_body("buy", 1000, user=name, order_id="lost")]}
    )
    assert desk.codes("buy", 1, user=name) == ["DOWNSIDE"]


def test_a_new_shard_is_filled_and_drained_with_no_resync(tmp_path, use_redis):
    with Cluster(tmp_path) as servers:
        desk = use_redis(servers.start(2, with_replicas=False).url)
        apply_settings(user(downside="1000"))
        desk.order("buy", 999)
        old, new = servers.primary_of(head("trader")), servers.add_node()
        servers.introduce()
        eventually(lambda: "cluster_state:ok" in new.ask("CLUSTER", "INFO"))
        for target in (new, old):
            checks.let_worker_run()
            with suppress(ResponseError), servers.moving(head("trader"), target):
                pass  # A shard that has lost its last slot is a replica, and need not be told.
            assert servers.primary_of(head("trader")) is target
            assert checks.codes_once_it_decides(desk) == []
        assert desk.codes("buy", 2) == ["DOWNSIDE"]


def test_start_up_checks_every_node(desk, servers):
    replica = servers.replica_of(servers.primaries()[0])
    with ExitStack() as stack:
        replica.redis.config_set("maxmemory-policy", "allkeys-lru")
        stack.callback(replica.redis.config_set, "maxmemory-policy", "noeviction")
        with pytest.raises(Refused, match=f"{replica.name} has maxmemory-policy allkeys-lru"):
            nodes.check()
    assert "needs 7" in nodes.fault_of({"redis_version": "6.2.14"}, in_cluster=True)


def test_a_plain_url_of_a_cluster_is_refused(servers, use_redis, settings):
    settings.REDIS_URL = servers.url.replace("+cluster", "").rsplit(",", 2)[0]
    shards.forget_all()
    with pytest.raises(Refused, match=r"redis\+cluster://"):
        nodes.check()


def test_over_tls_the_certificates_are_verified(tmp_path, use_redis):
    with Cluster(tmp_path, tls := Tls(tmp_path)) as servers:
        url = servers.start(2, with_replicas=False).url
        with pytest.raises(RedisError, match="CERTIFICATE_VERIFY_FAILED"):
            use_redis(url)
        desk = use_redis(f"{url}?ssl_ca_certs={tls.authority}")
        apply_settings(user(downside="1000"))
        checks.do_the_main_job(desk, "trader")
