"""The FIX gateway beside a direct connection and a bare relay, and with 200 sessions.

usage: python -m benchmarks.fix [PART ...]        (needs the extra `dev`, for QuickFIX)
"""

import queue
import selectors
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain, count, islice, repeat
from statistics import median

import psutil
import quickfix
from django.conf import settings
from django.db import connection

from benchmarks.harness import book, installation
from benchmarks.harness.timing import Contender, in_turns, p99, times_in_turns
from common.shapes import convert, to_json_data
from fix import venues
from fix.definitions import VenueDefinition
from fix.models import InlineSession
from fix.protocol.messages import compose, timestamp
from positions import calendar
from positions.models import Pool
from positions.pools import changes, lookup
from positions.rules.pool_definition import PoolDefinition
from tests.fix import quickfix_end
from tests.nodes import eventually, free_port

SESSIONS, BUSY_SESSIONS = 200, 50
PIPELINED = 5000
ORDER = {"21": 1, "55": "EUR/USD", "54": 1, "38": 100_000, "40": 2, "44": "1.0939"}
END = b"\x0110="

_ids = map("O{}".format, count())


class Rig(ExitStack):
    """The gateway, with one venue for each kind of peer. Every user has a credential at each."""

    def start(self) -> None:
        self.users = book.add_tree("broker", SESSIONS + 3)
        self.listen = {name: free_port() for name in ("quickfix", "bare", "own")}
        self.connect = {name: free_port() for name in self.listen}
        numbers, pools = count(1), lookup.with_details(Pool.objects.filter(name__in=self.users))
        wanted = [
            to_json_data(lookup.definition(pool))
            | {
                "credentials": [
                    {"id": next(numbers), "venue": at, "comp_id": pool.name} for at in self.listen
                ]
            }
            for pool in pools
        ]
        changes.apply(convert(wanted, list[PoolDefinition]), actor="benchmark")
        addresses = {
            name: (f"127.0.0.1:{self.listen[name]}", f"127.0.0.1:{self.connect[name]}")
            for name in self.listen
        }
        venues.apply([VenueDefinition(name, *both) for name, both in addresses.items()], actor="benchmark")
        self.gateway = psutil.Process(self.run("fix.process").pid)
        self.run("benchmarks.peers.fix_peers", "venue", self.connect["bare"])
        self.relay_port = free_port()
        self.run(
            "benchmarks.peers.fix_peers", "relay", self.relay_port, self.connect["bare"], settings.REDIS_URL
        )
        for port in (*self.listen.values(), self.connect["bare"], self.relay_port):
            dial(port).close()

    def run(self, *arguments: object) -> subprocess.Popen[bytes]:
        process = subprocess.Popen([sys.executable, "-m", *map(str, arguments)], stdin=subprocess.PIPE)
        self.callback(process.wait)
        self.callback(process.terminate)
        return process


def dial(port: int) -> socket.socket:
    return eventually(lambda: socket.create_connection(("127.0.0.1", port)))


class Bare:
    """One end on a plain socket. It only counts what it gets."""

    def __init__(self, connection: socket.socket, sender: str, target: str = "V") -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.settimeout(60)
        self.socket, self.route, self.numbers = connection, {"49": sender, "56": target}, count(1)

    def message(self, kind: str, body: dict[str, object]) -> bytes:
        return compose("FIX.4.4", kind, self.route, next(self.numbers), body.items())

    def order(self, order_id: str = "") -> bytes:
        return self.message("D", {"11": order_id or next(_ids), **ORDER, "60": timestamp()})

    def take(self, wanted: int = 1) -> None:
        data = b""
        while wanted > 0 or not (data[-8:-4] == END and data[-1] == 1):
            fresh = self.socket.recv(2**18)
            assert fresh, "the connection was closed"
            assert not any(sign in fresh for sign in (b"\x0139=8\x01", b"\x0135=1\x01")), (
                "an order was blocked"
            )
            wanted -= (data[-3:] + fresh).count(END)
            data = data[-8:] + fresh

    def log_on(self) -> "Bare":
        self.socket.sendall(self.message("A", {"98": 0, "108": 300}))
        return self


class Trader(quickfix_end.End):
    def __init__(self) -> None:
        super().__init__()
        self.heard: queue.SimpleQueue[dict[str, str]] = queue.SimpleQueue()
        self.resting: list[str] = []

    def tell(self, what: dict[str, str]) -> None:
        self.heard.put(what)

    def round_trip(self, order_id: str) -> None:
        self.send("D", {"11": order_id, **ORDER, "60": timestamp()})
        assert self.heard.get(timeout=60)["39"] == "0"
        self.resting.append(order_id)

    def cancel(self, _: object) -> None:
        order_id, terms = self.resting.pop(), {tag: ORDER[tag] for tag in ("55", "54", "38")}
        self.send("F", {"11": f"C{order_id}", "41": order_id, **terms, "60": timestamp()})
        assert self.heard.get(timeout=60)["39"] == "4"


def round_trip(rig: Rig) -> bool:
    direct_port, traders = free_port(), []
    for sender, venue_port, port in [
        ("direct", direct_port, direct_port),
        (rig.users[0], rig.connect["quickfix"], rig.listen["quickfix"]),
    ]:
        (folder := installation.HOME / sender).mkdir()
        rig.run("benchmarks.peers.fix_peers", "quickfix", venue_port, folder, sender)
        dial(venue_port).close()
        given, trader = quickfix_end.settings_for("trader", "FIX.4.4", port, folder, sender), Trader()
        engine = quickfix.ThreadedSocketInitiator(trader, quickfix.FileStoreFactory(given), given)
        engine.start()
        rig.callback(engine.stop, True)
        while trader.heard.get(timeout=60) != {"event": "logon"}:
            pass
        traders.append(trader)
    print("A request and its answer, between two QuickFIX ends:")
    contenders: dict[str, Contender] = {}
    for way, trader in zip(("direct", "through the gateway"), traders, strict=True):
        contenders[f"an order, {way}"] = trader.round_trip, _ids
        contenders[f"a cancel, {way}"] = trader.cancel, repeat(None)
    order, cancel, our_order, our_cancel = times_in_turns(contenders, rounds=20, calls=200)
    met = [
        installation.judge(
            "an order's round trip, beside a direct one", median(our_order) / median(order), 2.2
        ),
        installation.judge("the same at the p99", p99(our_order) / p99(order), 3),
        installation.judge("a cancel's round trip", median(our_cancel) / median(cancel), 2),
    ]
    return all(met)


def pipelined(rig: Rig) -> bool:
    traders = [Bare(dial(port), rig.users[1]).log_on() for port in (rig.relay_port, rig.listen["bare"])]
    rates: list[list[float]] = [[], []]
    for trader in traders:
        trader.take()
    for _ in range(3):
        for trader, found in zip(traders, rates, strict=True):
            data = b"".join(trader.order() for _ in range(PIPELINED))
            started = time.perf_counter()
            threading.Thread(target=trader.socket.sendall, args=[data]).start()
            trader.take(PIPELINED)
            found.append(PIPELINED / (time.perf_counter() - started))
    bare, ours = map(median, rates)
    print(f"Pipelined: {ours:,.0f} orders a second through the gateway, {bare:,.0f} through the bare relay")
    return installation.judge("the relay's rate beside the gateway's", bare / ours, 2)


def own_time(rig: Rig) -> bool:
    pairs, today = [], f"{calendar.today():%Y%m%d}"
    with socket.create_server(("127.0.0.1", rig.connect["own"])) as listener:
        for port in (rig.connect["own"], rig.listen["own"]):
            trader = Bare(dial(port), rig.users[2]).log_on()
            venue = Bare(listener.accept()[0], "V", rig.users[2])
            venue.take()
            venue.log_on()
            trader.take()
            pairs.append((trader, venue))

    def one_way(sending: tuple[Bare, Bare, bytes]) -> None:
        sending[0].socket.sendall(sending[2])
        sending[1].take()

    def orders(trader: Bare, venue: Bare) -> Iterator[tuple[Bare, Bare, bytes]]:
        return ((trader, venue, trader.order()) for _ in repeat(None))

    def fills(trader: Bare, venue: Bare) -> Iterator[tuple[Bare, Bare, bytes]]:
        for order_id in _ids:
            one_way((trader, venue, trader.order(order_id)))
            deal = {
                "17": order_id,
                "150": "F",
                "39": 2,
                "32": ORDER["38"],
                "31": ORDER["44"],
                "14": ORDER["38"],
            }
            yield venue, trader, venue.message("8", {"11": order_id, **ORDER, **deal, "75": today})

    print("One way, between bare sockets:")
    ways = zip(("an order, direct", "an order, through the gateway"), pairs, strict=True)
    direct, through = in_turns({name: (one_way, orders(*pair)) for name, pair in ways}, rounds=10, calls=200)
    print(f"  the gateway adds {through - direct:,.0f} µs to an order")
    with connection.cursor() as cursor:
        cursor.execute("CREATE TABLE benchmark_rows (id text PRIMARY KEY)")
        contenders: dict[str, Contender] = {
            "a committed INSERT": (
                lambda row: cursor.execute("INSERT INTO benchmark_rows VALUES (%s)", [row]),
                _ids,
            ),
            "a fill, through the gateway": (one_way, fills(*pairs[1])),
        }
        # One at a time and with a pause: back to back, each would wait for the end of the one before.
        insert, fill = in_turns(contenders, rounds=400, calls=1, pause_seconds=0.005)
    return installation.judge("a fill from venue to trader, beside a committed INSERT", fill / insert, 3)


def orders_and_cancels(rig: Rig) -> bool:
    """Each session has one request under way at a time."""
    users = rig.users[3 : 3 + BUSY_SESSIONS]
    ways = [
        [Bare(dial(port), user).log_on() for user in users] for port in (rig.relay_port, rig.listen["bare"])
    ]
    for trader in chain(*ways):
        trader.take()
    rates = [[_pairs_a_second(traders) for traders in ways] for _ in range(5)]
    for trader in chain(*ways):
        trader.socket.close()
    eventually(
        lambda: InlineSession.objects.filter(user__in=users).exclude(live_orders=None).count() == len(users)
    )
    time.sleep(1)  # Their claims go last.
    bare, ours = map(median, zip(*rates, strict=True))
    print(f"{BUSY_SESSIONS} sessions: {ours:,.0f} orders and cancels a second, {bare:,.0f} by the relay")
    return installation.judge("the relay's rate beside the gateway's", bare / ours, round(1 / 0.7, 2))


def _pairs_a_second(traders: list[Bare], each: int = 40) -> float:
    def requests(trader: Bare) -> Iterator[bytes]:
        for order_id in islice(_ids, each):
            yield trader.order(order_id)
            yield trader.message("F", {"11": f"C{order_id}", "41": order_id})

    with selectors.DefaultSelector() as selector:
        waiting = {trader: iter(list(requests(trader))) for trader in traders}
        started = time.perf_counter()
        for trader, messages in waiting.items():
            selector.register(trader.socket, selectors.EVENT_READ, trader)
            trader.socket.sendall(next(messages))
        while selector.get_map():
            for key, _ in selector.select():
                key.data.take()
                if message := next(waiting[key.data], None):
                    key.data.socket.sendall(message)
                else:
                    selector.unregister(key.fileobj)
    return len(traders) * each / (time.perf_counter() - started)


def many_sessions(rig: Rig) -> bool:
    before = rig.gateway.memory_info().rss
    traders = [Bare(dial(rig.listen["bare"]), user).log_on() for user in rig.users[3:]]
    for trader in traders:
        trader.take()
    sizes, started = [], time.perf_counter()
    for _ in range(8):
        bursts = []
        for trader in traders:
            ids = [next(_ids) for _ in range(50)]
            data = [trader.order(order_id) for order_id in ids]
            data += [trader.message("F", {"11": f"C{order_id}", "41": order_id}) for order_id in ids]
            bursts.append(b"".join(data))
        # All bursts meet it at once. Otherwise its peak would depend on how quickly they were sent.
        rig.gateway.suspend()
        try:
            for trader, burst in zip(traders, bursts, strict=True):
                trader.socket.sendall(burst)
        finally:
            rig.gateway.resume()
        for trader in traders:
            trader.take(100)
        sizes.append(rig.gateway.memory_info().rss / 2**20)
    rate = len(sizes) * SESSIONS * 50 / (time.perf_counter() - started)
    print(f"{SESSIONS} sessions, {rate:,.0f} orders and as many cancels a second")
    print(f"  resident MB: {before / 2**20:.0f} before, then", *(f"{size:.0f}" for size in sizes))
    return installation.judge("memory after all rounds beside that after half", sizes[-1] / sizes[3], 1.05)


def main() -> int:
    with installation.running(), Rig() as rig:
        rig.start()
        parts = [round_trip, own_time, orders_and_cancels, many_sessions, pipelined]
        met = [part(rig) for part in parts if part.__name__ in sys.argv[1:] or not sys.argv[1:]]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
