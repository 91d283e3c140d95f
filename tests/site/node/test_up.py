"""`reflector up` as real processes."""

import json
import re
import shlex
import shutil
import signal
import socket
import stat
import subprocess
from pathlib import Path

import psutil
import pytest

from tests.nodes import HttpApi, Node, eventually
from tests.support import fill_body, user

pytestmark = pytest.mark.slow

CHILDREN = ("web", "worker", "poller", "beat", "fix", "gateways", "fix-demo", "postgres", "valkey")


def family(node):
    """Every process of a node."""
    heads = [node.child(path.stem) for path in node.home.glob("*.pid")]
    return [process for head in heads if head for process in (head, *head.children(recursive=True))]


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with Node(tmp_path_factory.mktemp("demo"), is_first_run=True) as node:
        yield node.up("--demo")


def test_the_printed_curl_line_gets_an_order_decided(demo):
    curl = shlex.split(re.search(r"^curl .*", demo.said(), re.MULTILINE)[0])
    answer = subprocess.run([*curl, "--noproxy", "*"], capture_output=True, check=True).stdout
    assert json.loads(answer) == {"order_id": "A1", "decision": "accepted", "reasons": []}


def test_the_demo_has_users_of_both_kinds_with_fills_that_count(demo):
    api = demo.api("reader", "viewer")
    users = [pool for pool in api.listed("pools") if pool["expiry"] and pool["name"] != "fix-guest"]
    assert {pool["expiry"] for pool in users} == {"settlement", "evergreen"}
    eventually(lambda: all(api.position(pool["name"])["currencies"] for pool in users))


def test_the_demos_gateways_trade_fx_and_crypto(demo):
    api = demo.api("onlooker", "viewer")
    eventually(lambda: all(api.listed("fills", user=name) for name in ("algo-fx", "algo-crypto")))
    assert "Traceback" not in demo.said()


def test_the_demos_fix_trader_is_filled_and_blocked_and_its_spare_credential_trades(demo):
    api = demo.api("fix-onlooker", "viewer")
    eventually(
        lambda: any(one["fills"] and one["blocked"] for one in api.get("fix/sessions/").json()["inline"])
    )
    assert (
        "accepted\nfilled: 1000 at"
        in demo.run("fix", "order", "DEMO", "GUEST", "buy", 1000, "EUR/USD").stdout
    )
    assert "UNKNOWN_CREDENTIAL" in demo.run("fix", "order", "DEMO", "X", "buy", 1, "EUR/USD", status=1).stderr
    assert re.search(r"ROBOT at DEMO +fix-robot +up", demo.run("fix", "sessions").stdout)


def test_only_the_web_and_demo_venue_ports_are_open_and_no_other_host_is_contacted(demo):
    sockets = [
        found for process in family(demo) if not is_gone(process) for found in process.net_connections()
    ]
    (venue,) = json.loads(demo.run("settings", "export").stdout)["venues"]
    listening = {":".join(map(str, found.laddr)) for found in sockets if found.status == "LISTEN"}
    assert listening - {venue["listen"], venue["connect"]} == {f"127.0.0.1:{demo.port}"}
    assert {found.raddr.ip for found in sockets if found.raddr} <= {"127.0.0.1"}


def test_other_users_can_reach_neither_the_files_nor_the_servers(demo):
    sockets = Path(demo.child("postgres").cmdline()[4])
    for path in (demo.home, sockets, *demo.home.iterdir(), *sockets.iterdir(), *demo.home.glob("settings/*")):
        assert stat.S_IMODE(path.stat().st_mode) & 0o077 == 0, path


def test_a_second_start_says_what_is_in_its_way(demo, tmp_path):
    assert "already running" in demo.run("up", "--port", Node(tmp_path).port, status=1).stderr
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"port {port} is already in use" in Node(tmp_path).run("up", "--port", port, status=1).stderr


def test_children_that_die_are_started_again(demo):
    api, before = demo.api("watcher"), {name: demo.child(name) for name in CHILDREN}
    for process in before.values():
        process.kill()
    eventually(lambda: all(demo.child(name) not in (None, before[name]) for name in CHILDREN))
    demo.wait_until_ready()
    assert api.codes("buy", 1, user="macro-spot") == []


def test_it_comes_back_after_any_kind_of_stop_with_all_that_it_had(tmp_path):
    with Node(tmp_path) as node:
        node.apply(user(downside="1000"))
        api = node.up().api()
        password, secret = node.password(), (node.home / "secret_key").read_text()
        for number, how in enumerate((signal.SIGKILL, signal.SIGINT, signal.SIGTERM), 1):
            api.order("buy", 10)
            api.post("fills/", fill_body("1 EUR", "1 USD", trade_date=api.position()["business_date"]))
            running = family(node)
            assert node.stop(how) == (-how if how == signal.SIGKILL else 0)
            if how != signal.SIGKILL:
                assert all(map(is_gone, running))
            node.up().wait_until_ready()
            assert api.amounts("EUR", "bought", "buying") == (str(number), str(10 * number))
            assert "Password" not in node.said()
        assert api.codes("buy", 1) == []
        assert (len(password), (node.home / "secret_key").read_text()) == (20, secret)


def test_a_copy_of_a_stopped_home_opens_whole_and_as_a_backup_asks_for_a_resync(tmp_path):
    with Node(tmp_path / "first") as node:
        node.apply(user(downside="1000"))
        api = node.up().api()
        api.order("buy", 600)
    for name, codes in (("moved", ["DOWNSIDE"]), ("restored", ["RESYNC_REQUIRED", "DOWNSIDE"])):
        with Node(tmp_path / name, is_first_run=True) as copy:
            shutil.copytree(node.home, copy.home)
            if name == "restored":
                shutil.rmtree(copy.home / "valkey")
            assert HttpApi(copy.up().port, api.token).codes("buy", 401) == codes


def test_with_postgres_away_orders_are_decided_and_fills_get_503(tmp_path):
    with Node(tmp_path) as node:
        node.apply(user(downside="1000"))
        api = node.up().api()
        fill = fill_body("100 EUR", "100 USD", order_id="A", trade_date=api.position()["business_date"])
        # Frozen, the supervisor cannot start Postgres again.
        node.process.send_signal(signal.SIGSTOP)
        try:
            node.child("postgres").send_signal(signal.SIGQUIT)
            eventually(lambda: node.child("postgres") is None)
            assert (api.codes("buy", 600, order_id="A"), api.codes("buy", 600)) == ([], ["DOWNSIDE"])
            reply = api.post("fills/", fill)
            assert (reply.status_code, reply.headers["Retry-After"]) == (503, "1")
            assert api.post("heartbeat/").status_code == api.request("GET", "/healthz").status_code == 200
        finally:
            node.process.send_signal(signal.SIGCONT)
        eventually(lambda: api.post("fills/", fill).status_code == 201)
        assert (api.amounts("EUR", "bought", "buying"), len(api.listed("orders"))) == (("100", "500"), 2)


@pytest.mark.parametrize(
    ("day", "hour", "after_three_days_down"),
    [("2026-03-08", 21, "2026-03-12"), ("2026-11-01", 22, "2026-11-05")],
)
def test_the_scheduled_roll_happens_once_on_the_second_and_catches_up(
    tmp_path, day, hour, after_three_days_down
):
    clock = tmp_path / "clock"

    def set_clock(text):
        (tmp_path / "next").write_text(text)
        (tmp_path / "next").rename(clock)

    set_clock(f"{day}T{hour - 1}:59:59Z")
    with Node(tmp_path, TEST_CLOCK=str(clock), PYTHONPATH=str(Path(__file__).parents[2] / "clock")) as node:
        node.apply(user(downside="1000"))
        api = node.up().api()
        api.fill("100 EUR", "100 USD", trade_date=day, settle_date=day)
        api.fill("1 EUR", "1 USD", trade_date=day, settle_date=after_three_days_down)
        node.wait_for_worker(api)
        assert api.listed("events", kind="roll") == []
        set_clock(f"{day}T{hour}:00:00Z")
        eventually(lambda: api.amounts("EUR", "bought") == ("1",))
        node.wait_for_worker(api)
        assert len(api.listed("events", kind="roll")) == 1
        node.stop()
        set_clock(f"{after_three_days_down}T12:00:00Z")
        node.up()
        eventually(lambda: api.position()["business_date"] == after_three_days_down)
        assert len(api.listed("events", kind="roll")) == 4
        node.run("reconcile")
        assert api.position()["currencies"] == {}
