"""An installation that a released version made, caught in the middle of trading, opens whole."""

import json
import signal
import subprocess
import sys
from datetime import date, timedelta
from pathlib import Path

import pytest

from reflector_site.node.processes import wait_for_exit
from tests.nodes import MANAGE, Node
from tests.support import fill_body, group, order_body, user

# One commit for each version of what is stored.
RELEASES = ["ddd83eb"]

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
    node.stop(signal.SIGKILL)
    for name in ("web", "valkey", "postgres"):
        if process := node.child(name):
            process.send_signal(signal.SIGINT)
            wait_for_exit(process, 30)
    return api, dates, pools


@pytest.mark.parametrize("release", RELEASES)
def test_an_installation_of_an_earlier_release_upgrades_whole(tmp_path, release):
    old = checkout(release, tmp_path / "release")
    with Node(tmp_path, command=[sys.executable, str(old / "manage.py")]) as node:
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
        assert all(event["applied_at"] for event in api.listed("events"))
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
