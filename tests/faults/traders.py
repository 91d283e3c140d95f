"""Gateways and a risk manager that are told nothing of the faults, and check every yes by their own books."""

import random
import threading
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from http.client import HTTPException
from itertools import count
from typing import NamedTuple

from reflector_client import Client, FarFill, FarLeg, Fill, Order, Unavailable
from tests.support import order_body

LIMIT, LOWERED = 1000, 400
# No request may take longer, retries included: that would be a hang.
PATIENCE_SECONDS = 120


def until_answered(chance, ways, call):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        try:
            return call(chance.choice(ways))
        except Unavailable:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)


class Promise(NamedTuple):
    """What has been acknowledged for a user, and not been asked to be undone."""

    limit: int = LIMIT
    is_locked: bool = False
    # Until Postgres is seen to hold a stop, a loss of Redis may end it. A resync then comes first.
    holds_through_resync: float = float("inf")
    loosenings: int = 0


@dataclass(eq=False)
class Live:
    versions: list
    filled: int = 0

    @property
    def left(self):
        return max(0, max(order.quantity for order in self.versions) - self.filled)


@dataclass(eq=False)
class Gateway:
    name: str
    urls: list
    token: str
    today: object
    seed: int
    pause_seconds: float
    promise: Promise = field(default_factory=Promise)
    live: list = field(default_factory=list)
    # They net to nothing today. Once all else has settled, their far legs alone meet the limit.
    swaps: list = field(default_factory=list)
    swapped: int = 0  # by fills
    fills: dict = field(default_factory=dict)  # exec id -> EUR bought; negative if sold
    unsent: list = field(default_factory=list)
    sent: list = field(default_factory=list)
    seen: Counter = field(default_factory=Counter)

    def __post_init__(self):
        self.chance, self.ids = random.Random(f"{self.seed} {self.name}"), map(str, count())
        self.hasty, self.patient = (
            [Client(url, self.token, timeout_seconds=seconds, retry_seconds=0) for url in self.urls]
            for seconds in (1.5, PATIENCE_SECONDS)
        )

    def ask(self, call):
        return until_answered(self.chance, self.hasty, call)

    def trade_until(self, stop):
        steps = {
            self.order: 10,
            self.replace: 2,
            self.answer: 2,
            self.fill: 3,
            self.cancel: 2,
            self.sell_back: 1,
            self.swap: 3,
            self.fill_or_cancel_swap: 2,
        }
        while not stop.wait(self.pause_seconds):
            self.chance.choices(list(steps), list(steps.values()))[0]()
            if self.chance.random() < 0.2:
                self.send_fills()
            self.seen["steps"] += 1
        self.send_fills()

    def used(self):
        return sum(self.fills.values()) + sum(order.left for order in self.live)

    def order(self):
        # Near the limit most of the time, so that any lost amount shows as a wrong yes.
        order = Order(self.name, next(self.ids), "EUR/USD", "buy", self.chance.randint(1, 150), 1)
        if self.is_accepted(order, order.quantity):
            self.live.append(Live([order]))

    def replace(self):
        if live := self.chance.choice([one for one in self.live if len(one.versions) == 1] or [None]):
            quantity, old = live.filled + self.chance.randint(1, 200), live.versions[0].order_id
            order = Order(self.name, next(self.ids), "EUR/USD", "buy", quantity, 1, replaces=old)
            if self.is_accepted(order, quantity - live.filled - live.left):
                live.versions.append(order)
                self.seen["replaces"] += 1

    def swap(self):
        dates = {"settle_date": self.today + timedelta(7), "far": FarLeg(self.today + timedelta(14), 1)}
        order = Order(self.name, next(self.ids), "EUR/USD", "buy", self.chance.randint(1, 400), 1, **dates)
        if self.is_accepted(order, order.quantity):
            self.swaps.append(Live([order]))
            self.seen["swaps"] += 1

    def fill_or_cancel_swap(self):
        if not (live := self.chance.choice(self.swaps or [None])):
            return
        order_id, amount = live.versions[0].order_id, self.chance.randint(0, live.left)
        if amount:
            live.filled += amount
            self.make_fill("EUR", "USD", amount, order_id, is_swap=True)
        if self.chance.random() < 0.5 or not live.left:
            self.ask(lambda client: client.report(self.name, order_id, "canceled", live.filled))
            self.swaps.remove(live)
        if self.swapped > LOWERED:
            self.make_fill("USD", "EUR", self.swapped, None, is_swap=True)
        self.send_fills()

    def is_accepted(self, order, rise):
        before = self.promise
        decision = self.ask(lambda client: client.order(order))
        promise = before if self.promise.loosenings == before.loosenings else Promise()
        is_locked = promise.is_locked and self.seen["resyncs"] <= promise.holds_through_resync
        if decision:
            assert not is_locked, f"{order} was accepted after a stop"
            # Under a lowered limit, a swap may still reach a peak that was set under the old one.
            used = self.swapped + sum(live.left for live in self.swaps) if order.far else self.used()
            assert (
                rise <= 0
                or used + rise <= promise.limit
                or (order.far and promise.limit < LIMIT and used + rise <= LIMIT)
            ), f"{order} was accepted with {used} of {promise}"
            self.seen["accepted under a lowered limit"] += promise.limit < LIMIT
        self.seen["accepted" if decision else "rejected"] += 1
        self.seen["rejected after a stop"] += is_locked
        if "RESYNC_REQUIRED" in decision.codes:
            self.resync()
        return decision.accepted

    def resync(self):
        """It waits for its answer: a list that arrived much later would end newer orders."""
        self.send_fills()
        listed = [order for live in (*self.live, *self.swaps) for order in live.versions]
        filled = {live.versions[0].order_id: live.filled for live in (*self.live, *self.swaps)}
        self.seen["resyncs"] += 1
        return until_answered(
            self.chance, self.patient, lambda client: client.resync(self.name, listed, filled)
        )

    def answer(self):
        if live := self.chance.choice([one for one in self.live if one.versions[1:]] or [None]):
            event, new = self.chance.choice(["replaced", "replace_rejected"]), live.versions[1].order_id
            self.ask(lambda client: client.report(self.name, new, event, live.filled))
            del live.versions[event != "replaced"]
            if not live.left:
                self.live.remove(live)

    def fill(self, *, sends=True):
        if live := self.chance.choice(self.live or [None]):
            if (most := live.versions[0].quantity - live.filled) > 0:
                amount = self.chance.randint(1, most)
                live.filled += amount
                self.make_fill("EUR", "USD", amount, live.versions[0].order_id)
            if not sends:
                return live
            if not live.left:
                self.live.remove(live)
            self.send_fills()
        return None

    def cancel(self):
        """Every other one overtakes a fill."""
        live = (
            self.fill(sends=False) if self.chance.random() < 0.5 else self.chance.choice(self.live or [None])
        )
        if live:
            self.ask(
                lambda client: client.report(self.name, live.versions[0].order_id, "canceled", live.filled)
            )
            self.live.remove(live)

    def sell_back(self):
        if (held := sum(self.fills.values())) > 0:
            self.make_fill("USD", "EUR", held, None)
            self.send_fills()

    def make_fill(self, bought, sold, amount, order_id, *, is_swap=False):
        legs = {"buy_ccy": bought, "buy_amt": amount, "sell_ccy": sold, "sell_amt": amount}
        dates = {"trade_date": self.today, "settle_date": self.today + timedelta(7)}
        far = (
            FarFill(settle_date=self.today + timedelta(14), buy_amt=amount, sell_amt=amount)
            if is_swap
            else None
        )
        fill = Fill(user=self.name, exec_id=next(self.ids), order_id=order_id, far=far, **legs, **dates)
        self.unsent.append(fill)
        self.fills[fill.exec_id] = euros = amount if bought == "EUR" else -amount
        if far:
            self.fills[f"{fill.exec_id}:{far.settle_date:%Y%m%d}"] = -euros
            self.swapped += euros

    def send_fills(self):
        self.sent += self.unsent
        self.ask(lambda client: client.fills(self.unsent))
        self.unsent = []


class RiskManager:
    """Stops one user or lowers its limit, and a moment later undoes that."""

    def __init__(self, gateways, apis, seed):
        self.gateways, self.apis, self.chance, self.seen = gateways, apis, random.Random(seed), Counter()
        self.is_changing = threading.Lock()

    def patch(self, gateway, body):
        def once(api):
            try:
                reply = api.patch(f"pools/{gateway.name}/", body)
            except (OSError, HTTPException) as error:
                raise Unavailable(str(error)) from error
            if reply.status_code == 503:
                raise Unavailable(reply.json()["error"])
            assert reply.status_code == 200, reply.content

        until_answered(self.chance, self.apis, once)

    def trade_until(self, stop):
        while not stop.wait(self.chance.uniform(0.1, 0.5)):
            with self.is_changing:
                self.change_and_undo(stop)

    def change_and_undo(self, stop):
        gateway, locks = self.chance.choice(self.gateways), self.chance.random() < 0.5
        if locks:
            resyncs = gateway.seen["resyncs"]
            self.patch(gateway, {"mode": "locked", "reason": "fault test"})
            gateway.promise = gateway.promise._replace(is_locked=True, holds_through_resync=resyncs)
            if self.is_recorded(gateway):
                gateway.promise = gateway.promise._replace(holds_through_resync=float("inf"))
        else:
            self.patch(gateway, {"limits": {"downside": LOWERED}})
            gateway.promise = gateway.promise._replace(limit=LOWERED)
        self.seen["stops" if locks else "lowered limits"] += 1
        stop.wait(self.chance.uniform(0.1, 1.5))
        gateway.promise = Promise(loosenings=gateway.promise.loosenings + 1)
        self.patch(gateway, {"mode": "normal", "limits": {"downside": LIMIT}})
        self.seen["steps"] += 1

    def is_recorded(self, gateway):
        with suppress(OSError, HTTPException):
            return self.chance.choice(self.apis).get(f"pools/{gateway.name}/").json().get("mode") == "locked"
        return False


class HealthWatcher:
    """Compares one node's /healthz with what orders get there. No answer counts as 503."""

    MOST_SECONDS = 5

    def __init__(self, api, users, enough):
        """`enough` is `all`, or in a cluster `any`."""
        self.api, self.users, self.enough = api, users, enough
        self.seen, self.longest_seconds = Counter(), 0

    def is_ok(self, *request):
        with suppress(OSError, HTTPException):
            return self.api.request(*request).status_code == 200
        return False

    def trade_until(self, stop):
        differs_since = None
        while not stop.wait(0.3):
            began, is_healthy = time.monotonic(), self.is_ok("GET", "/healthz")
            orders = (order_body("buy", 1, user=name) for name in self.users)
            decides = self.enough(self.is_ok("POST", "/api/v1/orders/?dry_run=true", one) for one in orders)
            self.seen["healthy" if is_healthy else "unhealthy"] += 1
            differs_since = None if is_healthy == decides else differs_since or time.monotonic()
            self.longest_seconds = max(self.longest_seconds, began - (differs_since or began))
            assert self.longest_seconds <= self.MOST_SECONDS, f"/healthz says {is_healthy}, and orders do not"


class Desk:
    """The people's part in a restore."""

    def __init__(self, node, gateways, by_fix, manager, let_trade):
        self.node, self.gateways, self.by_fix, self.manager = node, gateways, by_fix, manager
        self.trade = lambda: let_trade(20)

    def without_changes(self):
        """Or they would have to be repeated."""
        return self.manager.is_changing

    def send_fills_again(self):
        self.trade()  # So that the FIX trader has caught up with its venue.
        for gateway in self.gateways:
            # Far more than have come since the backup, and as many as one request takes.
            fills = gateway.sent[-1000:]
            until_answered(random.Random(), gateway.patient, lambda client, fills=fills: client.fills(fills))
        (self.node.folder / "venue.log").write_bytes(b"\n".join(self.by_fix.fill_reports[-1000:]))
        self.node.run("fills", "import", "venue.log")
