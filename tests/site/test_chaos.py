"""Gateways trade against a real node while its parts are killed, flushed and put back to older copies.

The long run: CHAOS_FAULTS=200 bin/test tests/site/test_chaos.py -n0 -s
"""

import os
import random
import shutil
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import date, timedelta
from decimal import Decimal
from itertools import count

from reflector_client import Client, Fill, Order
from tests.nodes import Node, eventually
from tests.support import group, user

LIMIT = 1000
USERS = ["a", "b", "c"]


class Gateway:
    """Keeps its own books, against which it checks every yes. It is told nothing of the faults."""

    def __init__(self, name, client, today, seed):
        self.name, self.client, self.today, self.chance = name, client, today, random.Random(f"{seed} {name}")
        self.ids = map(str, count())
        self.live = {}  # id -> [order, what is unfilled]
        self.fills = {}  # exec id -> EUR bought; negative if sold
        self.seen = Counter()

    def trade_until(self, stop):
        while not stop.is_set():
            self.chance.choices([self.order, self.fill, self.cancel, self.sell_back], [10, 3, 2, 1])[0]()
            self.seen["steps"] += 1

    def used(self):
        return sum(self.fills.values()) + sum(left for _, left in self.live.values())

    def order(self):
        # Near the limit most of the time, so that any lost amount shows as a wrong yes.
        order = Order(self.name, next(self.ids), "EUR/USD", "buy", self.chance.randint(1, 150), 1)
        decision, fits = self.client.order(order), self.used() + order.quantity <= LIMIT
        assert fits or not decision, f"{order} was accepted with {self.used()} in use"
        self.seen["accepted" if decision else "rejected"] += 1
        if decision:
            self.live[order.order_id] = [order, order.quantity]
        elif "RESYNC_REQUIRED" in decision.codes:
            self.resync()

    def resync(self):
        self.client.resync(self.name, [order for order, _ in self.live.values()])
        self.seen["resyncs"] += 1

    def fill(self):
        if self.live:
            order_id = self.chance.choice(list(self.live))
            amount = self.chance.randint(1, self.live[order_id][1])
            self.book("EUR", "USD", amount, order_id)
            self.live[order_id][1] -= amount
            if not self.live[order_id][1]:
                del self.live[order_id]

    def sell_back(self):
        if (held := sum(self.fills.values())) > 0:
            self.book("USD", "EUR", held, None)

    def book(self, bought, sold, amount, order_id):
        legs = {"buy_ccy": bought, "buy_amt": amount, "sell_ccy": sold, "sell_amt": amount}
        dates = {"trade_date": self.today, "settle_date": self.today + timedelta(7)}
        fill = Fill(user=self.name, exec_id=next(self.ids), order_id=order_id, **legs, **dates)
        self.client.fill(fill)
        self.fills[fill.exec_id] = amount if bought == "EUR" else -amount

    def cancel(self):
        if self.live:
            order_id = self.chance.choice(list(self.live))
            self.client.report(self.name, order_id, "canceled")
            del self.live[order_id]


@contextmanager
def frozen(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def kill(node, name):
    process = eventually(lambda: node.child(name))
    # A web server's work is done by its children. Postgres' backends end with their parent.
    for one in (*(process.children() if name == "web" else ()), process):
        one.kill()
    eventually(lambda: node.child(name) != process)


def restore_older_redis(node):
    data, copy = node.home / "valkey", node.folder / "copy"
    with frozen(node.child("valkey")):
        shutil.copytree(data, copy)
    time.sleep(0.5)
    with frozen(node.process):
        kill(node, "valkey")
        shutil.rmtree(data)
        copy.rename(data)


FAULTS = {
    **{
        f"kill {name}": lambda node, name=name: kill(node, name)
        for name in ("web", "worker", "valkey", "postgres")
    },
    "FLUSHALL": lambda node: node.redis().flushall(),
    "SCRIPT FLUSH": lambda node: node.redis().script_flush(),
    "older Redis": restore_older_redis,
}


def stored_fills(api, name):
    found, page = [], {"next": f"http://h/api/v1/fills/?user={name}&limit=1000"}
    while page["next"]:
        page = api.request("GET", "/" + page["next"].split("/", 3)[3]).json()
        found += [
            (f["exec_id"], int(f["buy_amt"]) * (1 if f["buy_ccy"] == "EUR" else -1)) for f in page["results"]
        ]
    return sorted(found)


def test_nothing_is_lost_or_wrongly_accepted_whatever_dies(tmp_path):
    seed, wanted = int(os.environ.get("CHAOS_SEED", "1")), int(os.environ.get("CHAOS_FAULTS", len(FAULTS)))
    chance, stop = random.Random(seed), threading.Event()
    faults = [fault for _ in range(wanted) for fault in chance.sample(list(FAULTS), len(FAULTS))][:wanted]
    with Node(tmp_path, REFLECTOR_RECONCILE_SECONDS="2") as node, ThreadPoolExecutor(len(USERS)) as threads:
        node.apply(group(), *(user(name, "broker", downside=LIMIT) for name in USERS))
        api = node.up().api()
        client = Client(f"http://127.0.0.1:{node.port}", api.token, retry_seconds=120)
        today = date.fromisoformat(api.position("broker")["business_date"])
        gateways = [Gateway(name, client, today, seed) for name in USERS]
        trading = [threads.submit(gateway.trade_until, stop) for gateway in gateways]

        def let_trade(steps):
            goals = [gateway.seen["steps"] + steps for gateway in gateways]
            eventually(
                lambda: (
                    any(future.done() for future in trading)
                    or all(
                        gateway.seen["steps"] >= goal for gateway, goal in zip(gateways, goals, strict=True)
                    )
                ),
                120,
            )

        try:
            for fault in faults:
                let_trade(chance.randint(10, 60))
                FAULTS[fault](node)
            let_trade(60)
        finally:
            stop.set()
        for future in trading:
            future.result()

        node.wait_for_worker(api)
        node.run("reconcile")
        # The scheduled run would have hidden a difference by repairing it.
        assert api.listed("alerts", code="RECONCILE") == []
        for gateway in gateways:
            assert stored_fills(api, gateway.name) == sorted(gateway.fills.items())
            net, buying = map(Decimal, api.amounts("EUR", "net", "buying", pool=gateway.name))
            assert (net, net + buying) == (sum(gateway.fills.values()), gateway.used())
        assert "Traceback" not in node.said(), node.said()
        seen = sum((gateway.seen for gateway in gateways), Counter())
        print(dict(Counter(faults)), dict(seen), "fills:", sum(len(gateway.fills) for gateway in gateways))
        assert min(seen["accepted"], seen["rejected"], seen["resyncs"]) > 0
