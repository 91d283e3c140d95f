"""A FIX trader and its venue, told nothing of the faults. The trader checks every yes by its own book."""

import random
import socket
import threading
import time
from collections import Counter
from contextlib import closing, suppress
from decimal import Decimal
from itertools import count

from fix.protocol.endpoint import SessionEnded
from fix.simulated.connections import Initiator, StoringEndpoint
from fix.simulated.trader import order_fields
from fix.simulated.venue import SimulatedVenue
from tests.nodes import eventually, free_port
from tests.support import user

LIMIT = 1000
PATIENCE_SECONDS = 120


class LoggingVenue(SimulatedVenue):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), lambda symbol: Decimal(1))
        self.order_ids = []

    def take(self, customer, message):
        if message.msg_type in ("D", "G"):
            self.order_ids.append(message.get("11"))
        super().take(customer, message)

    def fill_one(self, chance):
        """Also while the trader is away."""
        with self.lock:
            for customer in self.customers.values():
                if orders := list(customer.orders.values()):
                    order = chance.choice(orders)
                    customer.fill(order, Decimal(chance.randint(1, int(order.quantity - order.filled))))


class FixTrader:
    name = "by-fix"

    def __init__(self, seed, pause_seconds=0.01):
        self.pause_seconds = pause_seconds
        self.chance, self.ids, self.port = (
            random.Random(f"{seed} fix"),
            map("F{}".format, count()),
            free_port(),
        )
        self.venue, self.end = LoggingVenue(), StoringEndpoint("FIX.4.4", {"49": "T", "56": "V"})
        self.live = {}  # id -> what is unfilled
        self.fills = {}  # exec id -> EUR bought; negative if sold
        self.fill_reports = []
        self.unanswered, self.blocked, self.seen = set(), set(), Counter()

    def settings(self):
        """Its user, and its venue."""
        addresses = {
            "listen": f"127.0.0.1:{self.port}",
            "connect": f"127.0.0.1:{self.venue.server_address[1]}",
        }
        credential = {"id": 77, "venue": "SIM", "comp_id": "T"}
        return user(self.name, downside=LIMIT, credentials=[credential]), {"name": "SIM", **addresses}

    def trade_until(self, stop):
        threading.Thread(target=self.venue.serve_forever, daemon=True).start()
        try:
            while not stop.is_set():
                self.connected(lambda line: self.trade(line, stop))
                self.venue.fill_one(self.chance)
            eventually(lambda: self.connected(self.wind_up), PATIENCE_SECONDS)
        finally:
            self.venue.shutdown()
            self.venue.server_close()

    def connected(self, work):
        with (
            suppress(OSError, SessionEnded),
            closing(
                Initiator(self.end, socket.create_connection(("127.0.0.1", self.port)), reset=False)
            ) as line,
        ):
            try:
                line.wait_for_logon(PATIENCE_SECONDS)
                self.seen["logons"] += 1
                work(line)
                return True
            finally:
                self.read(line)
        time.sleep(0.1)
        return False

    def trade(self, line, stop):
        while not stop.wait(self.pause_seconds):
            for _ in range(self.chance.randint(1, 4)):
                self.chance.choices([self.order, self.replace, self.cancel, self.fill], [8, 2, 2, 3])[0]()
            if self.chance.random() < 0.1 and (held := sum(self.fills.values())) > 0:
                self.ask("D", "sell", held)
            self.catch_up(line)
            self.seen["steps"] += 1

    def wind_up(self, line):
        """An order of which it has heard nothing is cancelled too."""
        self.catch_up(line)
        for order_id in (*self.live, *self.unanswered):
            self.end.send("F", [("11", next(self.ids)), ("41", order_id)])
        self.catch_up(line)

    def catch_up(self, line):
        """Until the venue has answered all that was sent: it refuses this cancel last."""
        deadline, marks = time.monotonic() + PATIENCE_SECONDS, set()
        self.end.send("F", [("11", mark := next(self.ids)), ("41", "none")])
        while mark not in marks:
            assert time.monotonic() < deadline, "the session hangs"
            line.exchange(0.1)
            marks = {message.get("11") for message in line.received}
            self.read(line)

    def order(self):
        # Near the limit most of the time, so that any lost amount shows as a wrong yes.
        self.ask("D", "buy", self.chance.randint(1, 150), 1)

    def replace(self):
        if self.live:
            self.ask("G", "buy", self.chance.randint(1, 300), 1, {"41": self.chance.choice(list(self.live))})

    def cancel(self):
        if self.live:
            self.end.send("F", [("11", next(self.ids)), ("41", self.chance.choice(list(self.live)))])

    def fill(self):
        self.venue.fill_one(self.chance)

    def ask(self, kind, side, quantity, price=None, more=None):
        self.unanswered.add(order_id := next(self.ids))
        self.end.send(kind, (order_fields(order_id, side, quantity, "EUR/USD", price) | (more or {})).items())

    def read(self, line):
        while line.received:
            self.hear(line.received.pop(0))

    def hear(self, report):
        order_id, text = report.get("11"), report.get("58")
        self.unanswered.discard(order_id)
        if text:
            self.seen[f"FIX {text.split()[0].rstrip(':;')}"] += 1
            # The replay of an order that the venue has is blocked too, and the original stands.
            self.blocked |= {order_id} if not text.startswith("REPLAYED") else set()
        if report.msg_type != "8" or text:
            return
        is_buy = report.get("54") == "1"
        if report.get("150") == "F":
            assert report.get("17") not in self.fills
            self.fill_reports.append(report.raw)
            self.fills[report.get("17")] = int(report.get("32")) * (1 if is_buy else -1)
        self.live.pop(report.get("41") or order_id, None)
        if is_buy and int(report.get("151")):
            self.live[order_id] = int(report.get("151"))
        used = sum(self.fills.values()) + sum(self.live.values())
        assert used <= LIMIT, f"{order_id} reached the venue, and {used} is in use"
        self.seen["FIX accepted"] += report.get("150") in ("0", "5")

    def assert_books_agree(self, api, stored_fills):
        assert len(set(self.venue.order_ids)) == len(self.venue.order_ids)
        assert self.blocked.isdisjoint(self.venue.order_ids)
        eventually(lambda: stored_fills() == sorted(self.fills.items()))
        expected = (str(sum(self.fills.values())), "0", "0")
        with suppress(AssertionError):
            eventually(lambda: api.amounts("EUR", "net", "buying", "selling", pool=self.name) == expected, 30)
        found = api.amounts("EUR", "net", "buying", "selling", pool=self.name)
        live = api.listed("orders", user=self.name, status="live")
        alerts = [one["message"] for one in api.listed("alerts", pool=self.name) if not one["level"]]
        assert found == expected, (found, expected, live, alerts)
        assert min(self.seen["FIX accepted"], self.seen["FIX DOWNSIDE"], len(self.fills)) > 0
