"""An installation that a released version made, caught in the middle of trading, opens whole."""

import json
import signal
import socket
import subprocess
import sys
from contextlib import closing
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import pytest

from reflector_site.node.processes import wait_for_exit
from tests.fix.stage import Stage, address_of
from tests.nodes import MANAGE, Node, eventually
from tests.support import fill_body, group, order_body, user

pytestmark = pytest.mark.slow

LIMITS = {
    "downside": "1000.5",
    "single_order": "900",
    "daily_settlement": "5000",
    "live_orders": 10,
    "order_rate": {"count": 100, "seconds": 1},
    "currency": {"EUR": "5000.25"},
    "baskets": [{"name": "majors", "currencies": ["EUR"], "limit": "9000"}],
}

OLD_CLIENT = """
import sys
from reflector_client import Client, Order
risk = Client(sys.argv[1], sys.argv[2])
order = Order("trader", "by the old client", "EUR/USD", "buy", "1", "1")
assert risk.order(order) == risk.order(order) and risk.order(order)
assert risk.report("trader", order.order_id, "canceled") == "applied"
assert risk.heartbeat("trader").mode == "normal" and risk.resync("apart", []).ended == []
"""


def checkout(commit, folder):
    archive = subprocess.run(["git", "archive", commit], cwd=Path(__file__).parents[3], capture_output=True)
    if archive.returncode:
        pytest.skip(f"the git history does not reach back to {commit}")
    folder.mkdir()
    subprocess.run(["tar", "--extract", "--directory", folder], input=archive.stdout, check=True)
    return folder


def trade_and_die(node):
    """Leaves live orders that Postgres has and lacks, an unanswered replace, and two events not applied."""
    pools = [group(), user(parent="broker", volatility={"GBP": "2"}, **LIMITS), user("apart", mode="locked")]
    node.apply(*pools, rates={"EUR": "1"})
    api = node.up("--only", "web").api()
    today = date.fromisoformat(api.position()["business_date"])
    dates = {"trade_date": today, "settle_date": today + timedelta(9)}
    api.order("buy", 100, order_id="copied")
    api.order("buy", 5, order_id="ended")
    api.report("ended", "canceled")
    api.fill("30 EUR", "30 USD", order_id="copied", exec_id="applied", **dates)
    api.post(
        "pools/apart/adjustments/", {"adjustment_id": "1", "currency": "EUR", "amount": 10, "reason": "x"}
    )
    assert len(api.listed("orders")) == 2
    api.post(
        "orders/", [order_body("buy", 200, order_id="A"), order_body("buy", 300, order_id="B", replaces="A")]
    )
    # A full Redis takes no event.
    node.redis().config_set("maxmemory", "1")
    api.fill("50 EUR", "50 USD", order_id="A", exec_id="waiting", **dates)
    api.patch("pools/broker/", {"limits": {"upside": "450"}})
    assert api.amounts("EUR", "bought", "buying") == ("30", "370")
    pools = api.listed("pools")
    die(node)
    return api, dates, pools


def die(node):
    node.stop(signal.SIGKILL)
    for name in ("fix", "web", "valkey", "postgres"):
        if process := node.child(name):
            process.send_signal(signal.SIGINT)
            wait_for_exit(process, 30)
    # The web server's own child may outlive it by a moment.
    eventually(lambda: socket.create_server(("127.0.0.1", node.port))).close()


def test_an_installation_of_the_first_release_upgrades_whole(tmp_path):
    old = checkout("ddd83eb", tmp_path / "release")
    with Node(tmp_path, command=[sys.executable, str(old / "manage.py")], is_first_run=True) as node:
        api, dates, pools = trade_and_die(node)
        snapshot = max((node.home / "settings").glob("*.json"))
        node.command = MANAGE
        node.up()

        assert api.listed("pools") == pools
        assert api.amounts("EUR", "bought", "buying") == ("80", "320")
        assert (api.codes("buy", 51), api.codes("buy", 1, user="apart")[0]) == (["UPSIDE"], "LOCKED")
        assert api.order("buy", 200, order_id="A")["repeated"]
        assert api.codes("buy", 6, order_id="ended") == ["ORDER_ID_REUSED"]
        assert (api.report("B", "replaced"), api.report("copied", "canceled")) == ("applied", "applied")
        assert (
            api.post("fills/", fill_body("50 EUR", "50 USD", exec_id="waiting", **dates)).status_code == 200
        )
        api.fill("250 EUR", "250 USD", order_id="A", **dates)
        assert (api.amounts("EUR", "bought", "buying"), api.position()["live_orders"]) == (("330", "0"), 0)
        eventually(lambda: {bool(event["applied_at"]) for event in api.listed("events")} == {True})
        assert api.listed("alerts", code="RESYNC_REQUIRED") == []

        subprocess.run(
            [sys.executable, "-c", OLD_CLIENT, f"http://127.0.0.1:{node.port}", api.token],
            cwd=old,
            check=True,
        )
        # It has seen no roll, so an older position opens at the rates that the upgrade found.
        api.fill(
            "70 EUR",
            "90 USD",
            trade_date=dates["trade_date"] - timedelta(1),
            settle_date=dates["settle_date"],
        )
        assert (api.position()["daily_gain"], api.position("apart")["daily_gain"]) == ("0.00", "0.00")
        api.post("rates/", {"rates": {"EUR": "0.9"}})
        assert (api.position()["daily_gain"], api.position("apart")["daily_gain"]) == ("-40.00", "-1.00")
        node.run("reconcile")
        assert "0 of 3" in node.run("settings", "apply", snapshot).stdout
        assert (
            json.loads(node.run("settings", "export").stdout)["pools"]
            == json.loads(snapshot.read_text())["pools"]
        )


def test_the_second_release_keeps_its_fix_orders_its_pending_approval_and_its_temporary_limit(tmp_path):
    old = checkout("cc5809e", tmp_path / "release")
    with (
        Node(tmp_path, command=[sys.executable, str(old / "manage.py")], is_first_run=True) as node,
        closing(Stage(None, tmp_path)) as stage,
    ):
        credential = {"id": 1, "venue": "SIM", "comp_id": "T"}
        venue = {"name": "SIM", "listen": f"127.0.0.1:{stage.port}", "connect": address_of(stage.listener)}
        node.apply(
            user(credentials=[credential], **LIMITS),
            user("watched", downside=100, four_eyes=True),
            rates={"EUR": "1"},
            venues=[venue],
        )
        api = stage.api = node.up("--only", "web", "fix").api()
        dates = {"trade_date": api.position()["business_date"]}
        pair, day = stage.log_on(), dates["trade_date"].replace("-", "")
        for order_id, quantity in (("A", 300), ("B", 200)):
            pair.order(order_id, quantity)
            pair.says("8", f"11={order_id} 37=V{order_id} 150=0 39=0 14=0")
        pair.says("8", f"11=A 37=VA 17=E1 150=F 39=1 55=EUR/USD 54=1 32=100 31=1 14=100 75={day}")
        api.order("buy", 50, order_id="by the API")
        api.fill("30 EUR", "30 USD", user="watched", **dates)
        api.patch("pools/trader/", {"limits": {"single_order": 7}, "until": "2199-01-01T00:00:00Z"})
        asked = api.patch("pools/watched/", {"limits": {"downside": 500}, "reason": "x"}).json()["approval"]
        eventually(lambda: stage.held() == (450, 100))
        before = {what: api.listed(what) for what in ("pools", "approvals")}
        then, shown = datetime.now(UTC).isoformat(), api.position("watched")
        die(node)

        node.command = MANAGE
        node.up("--only", "web", "fix")
        for what, rows in before.items():
            now = api.listed(what)
            assert [{key: new[key] for key in row} for row, new in zip(rows, now, strict=True)] == rows
        assert [fill["buy_amt"] for fill in api.listed("fills")] == ["30", "100"]
        assert (stage.held(), api.listed("alerts", code="RESYNC_REQUIRED")) == ((450, 100), [])
        assert (api.codes("buy", 8), api.codes("buy", 7, dry_run=True)) == (["SINGLE_ORDER"], [])

        assert api.codes("buy", 400, user="watched") == ["DOWNSIDE"]
        assert api.post(f"approvals/{asked}/approve/", {"reason": "x"}).status_code == 403
        assert node.api("second").post(f"approvals/{asked}/approve/", {"reason": "x"}).status_code == 200
        assert api.codes("buy", 400, user="watched") == []
        past = api.position("watched", at=then)
        assert {name: past[name] for name in shown} == shown

        # Only the node's folder knows which orders rest at the venue.
        pair = stage.log_on(pair)
        stage.set_mode("unplugged")
        cancels = [pair.venue.take("F") for _ in range(2)]
        assert sorted(cancel.get("41") for cancel in cancels) == ["A", "B"]
        for cancel in cancels:
            filled = {"A": 100, "B": 0}[cancel.get("41")]
            pair.says("8", f"11={cancel.get('11')} 41={cancel.get('41')} 150=4 39=4 14={filled}")
        eventually(lambda: stage.held() == (50, 100))
        node.run("reconcile")
