"""The services of docker-compose.yml, with a second web node, worker and beat beside them."""

import json
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta

import psycopg
import pytest

from common.postgres.locks import Lock
from reflector_client import Client, Fill, Order
from tests.compose import FILE, Compose
from tests.nodes import HttpApi, Node, eventually
from tests.support import group, order_body, user

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Compose(tmp_path_factory.mktemp("compose")) as site:
        site.up()
        for service in ("web", "worker", "beat"):
            site.start(service, f"{service}-2", REFLECTOR_LOG_LEVEL="DEBUG", REFLECTOR_WEB_WORKERS="2")
        for name in ("web", "web-2"):
            site.nodes[name].wait_until_ready()
        site.nodes["web"].apply(group(downside="1000"), user(parent="broker"), user("other", "broker"))
        yield site


@pytest.fixture(scope="module")
def webs(site):
    one = site.nodes["web"].api()
    return one, HttpApi(site.nodes["web-2"].port, one.token)


def test_every_health_check_passes(site):
    for name in site.services.keys() - {"migrate"}:
        eventually(lambda name=name: site.is_healthy(name))
    for name in ("web", "worker", "poller", "beat", "fix"):
        eventually(lambda name=name: site.nodes[name].child(name))


def test_no_secret_has_a_default():
    uses = re.findall(r"\$\{\w*(?:PASSWORD|KEY)(..)", FILE.read_text())
    assert set(uses) == {":?"}


def test_two_web_nodes_enforce_one_limit_and_two_workers_copy_each_decision_once(webs):
    def race(api, name):
        return [api.order("buy", 10, user=name)["decision"] for _ in range(60)].count("accepted")

    with ThreadPoolExecutor(4) as threads:
        assert sum(threads.map(race, webs * 2, ["trader", "trader", "other", "other"])) == 100
    assert len(webs[1].listed("orders", limit=1000)) == 240


def test_each_node_sees_the_others_limit_rate_and_key_changes_at_once(site, webs):
    one, two = webs
    site.nodes["worker"].apply(user("alone", exposure="0"))
    for here, there, rate in ((one, two, 2), (two, one, 1)):
        here.patch("pools/alone/", {"limits": {"exposure": 100 * rate}})
        here.post("rates/", {"rates": {"EUR": rate}})
        tried = [there.codes("buy", size, user="alone", dry_run=True) for size in (100, 101)]
        assert tried == [[], ["EXPOSURE"]]
    key = HttpApi(two.port, site.nodes["web"].api("brief", "gateway").token)
    assert key.post("orders/", order_body("buy", 1)).status_code == 200
    site.nodes["worker-2"].run("keys", "revoke", "brief")
    assert key.post("orders/", order_body("buy", 1)).status_code == 401


def test_a_nodes_counters_sum_over_its_processes(webs):
    def counted():
        text = webs[1].request("GET", "/metrics").content.decode()
        return float(re.search(r'reasons_total\{code="UNKNOWN_USER"\} (\S+)', text)[1])

    for _ in range(20):
        webs[1].order("buy", 1, user="nobody")
    assert {counted() for _ in range(5)} == {20}


def test_a_restart_of_redis_keeps_positions_and_asks_for_a_resync(site, webs):
    one, two = webs
    today = date.fromisoformat(one.position()["business_date"])
    one.fill("5 EUR", "5 USD", user="alone", trade_date=today, settle_date=today + timedelta(9))
    site.redis.kill()
    site.redis.wait()
    assert two.post("orders/", order_body("buy", 1)).status_code == 503
    assert two.request("GET", "/readyz").json()["problems"] == ["Redis is away"]
    assert b'server_up{server="redis"} 0' in two.request("GET", "/metrics").content
    assert not any(map(site.is_healthy, ("redis", "web", "worker")))
    site.start_redis()
    site.nodes["web-2"].wait_until_ready()
    assert two.codes("buy", 1, user="alone") == ["RESYNC_REQUIRED"]
    two.post("orders/resync/", {"user": "alone", "orders": []})
    assert (one.codes("buy", 95, user="alone"), one.codes("buy", 1, user="alone")) == ([], ["EXPOSURE"])
    site.nodes["beat"].run("reconcile")


def test_a_rolling_restart_drops_no_request(site, webs):
    site.nodes["web"].apply(user("steady", downside="100000"))
    today, stop = date.fromisoformat(webs[0].position()["business_date"]), threading.Event()
    legs = {"buy_ccy": "EUR", "buy_amt": 1, "sell_ccy": "USD", "sell_amt": 1, "trade_date": today}

    def trade():
        # No retry but to the other node, as a load balancer would.
        urls, count = [f"http://127.0.0.1:{api.port}" for api in webs], 0
        with Client(urls, webs[0].token, timeout_seconds=30, retry_seconds=0) as client:
            while not stop.wait(0.05):
                count += 1
                assert client.order(Order("steady", str(count), "EUR/USD", "buy", 1, 1))
                client.fill(Fill(user="steady", exec_id=str(count), order_id=str(count), **legs))
        return str(count)

    with ThreadPoolExecutor(1) as threads:
        trading = threads.submit(trade)
        try:
            for names in (("web", "worker"), ("web-2", "worker-2")):
                for node in map(site.nodes.get, names):
                    assert node.stop() == 0
                    node.start(*node.process.args[len(node.command) :])
                site.nodes[names[0]].wait_until_ready()
        finally:
            stop.set()
    assert webs[0].amounts("EUR", "bought", "buying", pool="steady") == (trading.result(), "0")


def test_a_web_node_that_is_told_to_stop_first_answers_what_it_has_begun(site, webs):
    node, url = site.nodes["web-2"], site.services["web"]["environment"]["DATABASE_URL"]
    waiting = "SELECT 1 FROM pg_locks WHERE NOT granted"
    with psycopg.connect(url) as session, ThreadPoolExecutor(1) as threads:
        session.execute("SELECT pg_advisory_xact_lock(%s)", [Lock.SETTINGS.value])
        change = threads.submit(webs[1].patch, "pools/other/", {"limits": {"upside": "5"}})
        eventually(lambda: session.execute(waiting).fetchone())
        node.process.terminate()
        time.sleep(1)
        session.commit()
        assert change.result().status_code == 200
    node.process.wait(60)
    node.start(*node.process.args[len(node.command) :]).wait_until_ready()


def test_logs_are_json_and_no_secret_is_in_them_or_in_any_file(site, webs):
    webs[1].patch("pools/other/", {"limits": {"upside": "6"}})
    lines = [json.loads(line) for line in site.nodes["web-2"].said().splitlines() if line.startswith("{")]
    wanted = {"kind": "pools.changed", "pool": "other", "actor": "key:test"}
    assert any(wanted.items() <= line.items() for line in lines)
    files = [path for node in site.nodes.values() for path in node.folder.rglob("*") if path.is_file()]
    assert any(path.parent.name == "settings" for path in files)
    for secret in (*site.secrets.values(), webs[0].token):
        assert [path for path in files if secret.encode() in path.read_bytes()] == []


@pytest.mark.parametrize("variable", ["DATABASE_URL", "REDIS_URL"])
@pytest.mark.parametrize(
    "form", ["{}://u:hunter2@127.0.0.1:{}/0", "{}://u:hunter2/x@127.0.0.1:{}/0", "x{}:hunter2{}"]
)
def test_a_url_that_does_not_work_is_not_quoted(site, tmp_path, variable, form):
    node = Node(tmp_path, **site.services["worker"]["environment"] | {"REFLECTOR_BEHIND_HTTPS_PROXY": "0"})
    node.environment[variable] = form.format("redis" if variable == "REDIS_URL" else "postgres", node.port)
    said = node.run("positions", status=1).stderr
    assert ("cannot be used" in said, "hunter2" in said) == (True, False)


def test_the_deployment_check_is_clean_behind_https(tmp_path):
    Node(tmp_path, REFLECTOR_BEHIND_HTTPS_PROXY="1").run("check", "--deploy", "--fail-level", "WARNING")
    Node(tmp_path).run("check", "--deploy", "--fail-level", "WARNING", status=1)
