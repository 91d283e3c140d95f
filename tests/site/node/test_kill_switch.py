"""On a real node, with Postgres frozen and more requests waiting for it than there are threads."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.nodes import Node, eventually
from tests.pauses import frozen
from tests.support import fill_body, user

pytestmark = pytest.mark.slow


def test_orders_and_stops_get_through_while_every_other_request_waits_for_postgres(tmp_path):
    with Node(tmp_path) as node, ThreadPoolExecutor(100) as threads:
        node.apply(*(user(name, downside="1000") for name in ("trader", "second", "third")))
        api = node.up().api()
        today = api.position()["business_date"]
        with frozen(node.child("postgres")):
            fills = [fill_body("1 EUR", "1 USD", trade_date=today) for _ in range(50)]
            waiting = [threads.submit(api.post, "fills/", fill) for fill in fills]
            waiting += [
                threads.submit(api.patch, "pools/trader/", {"limits": {"upside": 5}}) for _ in range(50)
            ]
            eventually(lambda: any(one.done() and b"busy" in one.result().content for one in waiting))
            assert api.codes("buy", 1) == []
            assert api.patch("pools/trader/", {"mode": "locked", "reason": "by API"}).status_code == 200
            assert not all(one.done() for one in waiting)
            node.run("stop", "second", "--unplug", "--reason", "by command")
            assert [api.codes("buy", 1, user=name) for name in ("trader", "second", "third")] == [
                ["LOCKED"],
                ["UNPLUGGED"],
                [],
            ]
            assert {one.result().status_code for one in waiting} == {503}
        eventually(lambda: api.get("pools/second/").json().get("mode") == "unplugged")
        reasons = [event["reason"] for event in api.listed("events", kind="pools.changed")]
        assert sorted(filter(None, reasons)) == ["by API", "by command"]

        # With nothing running, it holds from the next start.
        node.stop()
        node.run("stop", "--all", "--reason", "overnight")
        assert '"mode": "locked"' in node.run("settings", "export").stdout.split('"third"')[1]
