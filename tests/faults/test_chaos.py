"""Gateways trade against real nodes while their parts are killed, paused, cut off, flushed and put back.

The long run: CHAOS_FAULTS=1000 bin/test tests/faults -n0 -s --timeout=0 -k embedded
"""

import os
import random
import re
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from decimal import Decimal
from statistics import median

import pytest

from tests.faults.failovers import OnCluster, OnSentinels, OnStandby
from tests.faults.installation import EVERYTHING, Installation
from tests.faults.traders import LIMIT, PATIENCE_SECONDS, Desk, Gateway, HealthWatcher, RiskManager
from tests.fix.fault_trader import FixTrader
from tests.nodes import HttpApi, eventually
from tests.support import group, order_body, user

pytestmark = pytest.mark.slow

POOLS = [
    group(all_dates=True),
    user("a", "broker", downside=LIMIT),
    user("b", "broker", downside=LIMIT),
    user("c", downside=LIMIT),
]


def rounds(chance, faults, wanted):
    """Each kind in turn. Every other round has two at once, on different parts."""
    names = [name for _ in range(wanted) for name in chance.sample(list(faults), len(faults))][:wanted]
    while names:
        together = [names.pop(0)]
        parts = {faults[name][0] for name in (*together, *names[:1])}
        if len(names) % 3 == 1 and len(parts) == 2 and EVERYTHING not in parts:
            together.append(names.pop(0))
        yield together


def stored_fills(api, name):
    found, page = [], {"next": f"http://h/api/v1/fills/?user={name}&limit=1000"}
    while page["next"]:
        page = api.request("GET", "/" + page["next"].split("/", 3)[3]).json()
        found += [
            (f["exec_id"], int(f["buy_amt"]) * (1 if f["buy_ccy"] == "EUR" else -1)) for f in page["results"]
        ]
    return sorted(found)


def assert_books_agree(api, gateway):
    unlisted = gateway.resync().unlisted
    assert stored_fills(api, gateway.name) == sorted(gateway.fills.items())
    net, buying = map(Decimal, api.amounts("EUR", "net", "buying", pool=gateway.name))
    assert net == sum(gateway.fills.values())
    # More is no harm: an order that the gateway gave up on may have arrived after all.
    assert net + buying >= gateway.used()
    for order_id in (*unlisted, *(live.versions[0].order_id for live in (*gateway.live, *gateway.swaps))):
        api.report(order_id, "canceled", gateway.name)
    assert api.amounts("EUR", "buying", pool=gateway.name) == ("0",)
    assert api.position(gateway.name)["measures"]["pending"] == "0.00"


def wait_for_decisions(apis, users):
    """Until each node decides for each user, and reads from Postgres too."""
    for api in apis:
        for name in users:
            body = order_body("buy", 1, user=name)
            eventually(lambda api=api, body=body: api.post("orders/?dry_run=true", body).status_code == 200)
        eventually(lambda api=api: api.get("pools/").status_code == 200)


SETUPS = {"embedded": Installation, "sentinel": OnSentinels, "cluster": OnCluster, "standby": OnStandby}


@pytest.mark.parametrize("setup", SETUPS)
def test_nothing_is_lost_or_wrongly_accepted_whatever_fails(tmp_path, setup):
    seed, wanted = int(os.environ.get("CHAOS_SEED", "1")), int(os.environ.get("CHAOS_FAULTS", "0"))
    chance, stop, done, started = random.Random(seed), threading.Event(), Counter(), time.monotonic()
    with SETUPS[setup](tmp_path, chance, is_short=not wanted) as site, ThreadPoolExecutor(10) as threads:
        site.start()
        by_fix = FixTrader(seed, site.pause_seconds)
        pool, venue = by_fix.settings()
        site.node.apply(*POOLS, pool, venues=[venue])
        site.up()
        api, nodes, faults = site.node.api(), (site.node, site.second), site.faults()
        faults = {
            name: one for name, one in faults.items() if re.search(os.environ.get("CHAOS_KINDS", ""), name)
        }
        today, urls = (
            date.fromisoformat(api.position("broker")["business_date"]),
            [f"http://127.0.0.1:{n.port}" for n in nodes],
        )
        probes = [HttpApi(node.port, api.token) for node in nodes]
        site.wait_for_decisions = lambda: wait_for_decisions(probes, ["a", "c", by_fix.name])
        gateways = [Gateway(name, urls, api.token, today, seed, site.pause_seconds) for name in "abc"]
        manager = RiskManager(gateways, [HttpApi(n.port, api.token, PATIENCE_SECONDS) for n in nodes], seed)
        enough = any if setup == "cluster" else all
        watchers = [HealthWatcher(probe, ["a", "c", by_fix.name], enough) for probe in probes]
        traders = [*gateways, by_fix, manager, *watchers]
        trading = [threads.submit(trader.trade_until, stop) for trader in traders]

        def let_trade(steps):
            goals = {gateway: gateway.seen["steps"] + steps for gateway in (*gateways, by_fix)}
            eventually(
                lambda: (
                    any(future.done() for future in trading)
                    or all(one.seen["steps"] >= goals[one] for one in goals)
                ),
                PATIENCE_SECONDS,
            )
            return not any(future.done() for future in trading)

        site.desk = Desk(site.node, gateways, by_fix, manager, let_trade)
        try:
            for together in rounds(chance, faults, wanted or len(faults)):
                if not let_trade(chance.randint(5, 25)):
                    break
                print(f"{time.monotonic() - started:7.1f} s", together, flush=True)
                for fault in [threads.submit(faults[name][1]) for name in together]:
                    fault.result()
                done.update([*together, *["overlaps"] * (len(together) - 1)])
            let_trade(30)
        finally:
            stop.set()
        for future in trading:
            future.result()

        seen = sum((trader.seen for trader in traders), Counter())
        print(dict(done), dict(seen), "fills:", sum(len(gateway.fills) for gateway in gateways))
        longest = max(one.longest_seconds for one in watchers)
        print(f"/healthz differed from the orders for {longest:.1f} s at most")
        if down := site.seconds_down:
            print(f"After {len(down)} deaths: median {median(down):.1f} s, worst {max(down):.1f} s")
            print(*(f"{seconds:.1f}" for seconds in sorted(down)))

        site.node.wait_until_ready()
        eventually(lambda: api.request("GET", "/readyz").status_code == 200)
        site.node.wait_for_worker(api)
        for gateway in gateways:
            assert_books_agree(api, gateway)
        by_fix.assert_books_agree(api, lambda: stored_fills(api, by_fix.name))
        site.node.run("reconcile")
        # The scheduled run would have hidden a difference by repairing it.
        for code in ("RECONCILE", "DATABASE_BEHIND"):
            assert not (messages := [one["message"] for one in api.listed("alerts", code=code)]), messages
        for said in (site.earlier_logs, *(node.said() for node in nodes)):
            assert "Traceback" not in said, said
        assert seen.keys() >= {
            "accepted",
            "replaces",
            "swaps",
            "stops",
            "lowered limits",
            "rejected after a stop",
        }
        assert seen["healthy"]
        assert bool(done["overlaps"]) == site.overlaps
