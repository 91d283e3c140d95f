"""A gateway in a thread of this process, with a trader and a venue that say what a test tells them."""

import asyncio
import socket
import threading
import time
from contextlib import suppress
from itertools import count

import uvloop

from fix.inline.reports import is_acknowledgement, is_fill
from fix.process.gateway import Gateway
from fix.protocol.framing import Framer
from fix.protocol.messages import Message, encode, timestamp
from positions import calendar
from tests.nodes import free_port
from tests.support import apply_settings, group, user

PATIENCE = 60
ORDER = "21=1 55=EUR/USD 54=1 40=2 44=1"
_exec_ids = count()


being_passed = {}


def noting_progress(pass_to_trader):
    async def noted(relay, messages):
        is_done = threading.Event()
        being_passed.update({one.raw: is_done for one in messages if is_fill(one) or is_acknowledgement(one)})
        try:
            await pass_to_trader(relay, messages)
        finally:
            is_done.set()
            for one in messages:
                being_passed.pop(one.raw, None)

    return noted


def fields(text):
    """Of "11=A 38=100"; a later value replaces an earlier one, and an empty one removes it."""
    return dict(pair.split("=", 1) for pair in text.split())


def frame(kind, text="", number=1, version="FIX.4.4", header="49=T 56=V", more=()):
    given = fields(f"{header} 34={number} 52={timestamp()} {text}")
    return encode(version, kind, [*given.items(), *more])


def message(*arguments, **options):
    return Message(frame(*arguments, **options))


def soon(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.02)
    return value


class Peer:
    def __init__(self, connection, header, version="FIX.4.4", number=1):
        self.socket, self.header, self.version, self.number = connection, header, version, number
        self.framer, self.waiting, self.heard = Framer(2**21), [], []
        connection.settimeout(PATIENCE)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def frame(self, kind, text="", *, number=None, more=()):
        """With a `number`, it is a resend."""
        if number:
            text = f"43=Y 122={timestamp()} {text}"
        else:
            number, self.number = self.number, self.number + 1
        return frame(kind, text, number, self.version, self.header, more)

    def send(self, *arguments, **options):
        self.socket.sendall(data := self.frame(*arguments, **options))
        return data

    def take(self, kind=None):
        """The next message, or None once the connection is closed."""
        while not self.waiting:
            data = b""
            with suppress(ConnectionError):
                data = self.socket.recv(2**16)
            if not data:
                assert kind is None, f"closed while 35={kind} was expected"
                return None
            self.framer.feed(data)
            self.waiting = self.framer.take()
        self.heard.append(taken := self.waiting.pop(0))
        assert kind in (None, taken.msg_type), taken.raw
        # A fill or an acknowledgement is seen a moment before the gateway has done with it.
        if is_done := being_passed.get(taken.raw):
            assert is_done.wait(PATIENCE)
        return taken

    def close(self):
        self.socket.close()


class Pair:
    """Both ends of one connection."""

    def __init__(self, trader, venue):
        self.trader, self.venue = trader, venue

    def passes(self, kind, text="", **options):
        sent = self.trader.send(kind, text, **options)
        got = self.venue.take()
        assert got.raw == sent, self.answer(got).raw if got.msg_type == "1" else got.raw
        return got

    def order(self, order_id, quantity, text=""):
        return self.passes("D", f"{ORDER} 11={order_id} 38={quantity} {text}")

    def replace(self, order_id, old_id, quantity, text=""):
        return self.passes("G", f"{ORDER} 11={order_id} 41={old_id} 38={quantity} {text}")

    def blocked(self, kind, text, **options):
        """Returns what the trader is told."""
        sent = Message(self.trader.send(kind, text, **options))
        test = self.venue.take("1")
        assert (test.number, test.get("43"), test.get("11")) == (sent.number, sent.get("43"), "")
        return self.answer(test)

    def code(self, text, kind="D", **options):
        return self.blocked(kind, f"{ORDER} {text}", **options).get("58").split()[0].rstrip(":")

    def answer(self, test):
        self.venue.send("0", f"112={test.get('112')}")
        told = self.trader.take()
        assert told.number == self.venue.number - 1
        return told

    def says(self, kind, text="", **options):
        sent = self.venue.send(kind, text, **options)
        assert self.trader.take().raw == sent
        return Message(sent)

    def report(self, text, **options):
        return self.says("8", report(text), **options)

    def ack(self, order_id):
        return self.report(f"11={order_id} 37=V{order_id} 150=0 39=0 14=0")

    def fill(self, order_id, quantity, total, status=1, text="", **options):
        return self.report(f"11={order_id} 150=F 39={status} 32={quantity} 31=1 14={total} {text}", **options)

    def close(self):
        self.trader.close()
        while self.venue.take():
            pass
        self.venue.close()


def report(text):
    return f"17=X{next(_exec_ids)} 55=EUR/USD 54=1 75={calendar.today():%Y%m%d} {text}"


class RunningGateway:
    def __init__(self, folder):
        self.folder, started = folder, threading.Event()

        async def run():
            self.loop, self.stopping, self.gateway = (
                asyncio.get_running_loop(),
                asyncio.Event(),
                Gateway(folder),
            )
            started.set()
            await self.gateway.run(self.stopping)

        self.thread = threading.Thread(target=uvloop.run, args=[run()], daemon=True)
        self.thread.start()
        assert started.wait(PATIENCE)

    def stop(self):
        if self.thread.is_alive():
            self.loop.call_soon_threadsafe(self.stopping.set)
            self.thread.join(2 * PATIENCE)
            assert not self.thread.is_alive(), f"it does not stop: {asyncio.all_tasks(self.loop)}"


class Stage:
    """The user `trader` has the comp id T at the venue SIM, and may buy EUR 1,000 at 1."""

    def __init__(self, api, folder):
        self.api, self.folder = api, folder
        self.listener = socket.create_server(("127.0.0.1", 0), backlog=256)
        self.listener.settimeout(PATIENCE)
        self.port, self.running, self.sockets = free_port(), None, [self.listener]

    def define(self, *, comp_id="T", pool=None, **venue):
        addresses = {"listen": f"127.0.0.1:{self.port}", "connect": address_of(self.listener)}
        credentials = [
            {"id": 1, "venue": "SIM", "comp_id": comp_id},
            {"id": 2, "venue": "SIM", "comp_id": "T2"},
        ]
        apply_settings(
            group(),
            user("trader", "broker", **{"downside": "1000", "credentials": credentials[:1], **(pool or {})}),
            user("other", "broker", downside="1000", credentials=credentials[1:]),
            rates={"EUR": "1"},
            venues=[{"name": "SIM", **addresses, **venue}],
        )
        return self

    def start(self, name="node"):
        self.running = RunningGateway(self.folder / name)
        return self

    def restart(self, name="node"):
        self.running.stop()
        self.start(name)

    def dial(self, port=None):
        def connection():
            with suppress(ConnectionRefusedError):
                return socket.create_connection(("127.0.0.1", port or self.port))

        self.sockets.append(soon(connection))
        return self.sockets[-1]

    def accept(self, listener=None):
        self.sockets.append((listener or self.listener).accept()[0])
        return self.sockets[-1]

    def log_on(self, after=None, *, header="49=T 56=V", version="FIX.4.4", text="", more=()):
        """With `after`, both sides go on from that connection's numbers."""
        trader = Peer(self.dial(), header, version, after.trader.number if after else 1)
        sent = trader.send("A", f"98=0 108=300 {text}", more=more)
        back = " ".join(f"{tag}={value}" for tag, value in Message(sent).route_back().items())
        venue = Peer(self.accept(), back, version, after.venue.number if after else 1)
        assert venue.take("A").raw == sent
        pair = Pair(trader, venue)
        pair.says("A", f"98=0 108=300 {text}")
        return pair

    def refusal(self, header="49=T 56=V"):
        trader = Peer(self.dial(), header)
        trader.send("A", "98=0 108=30")
        text = trader.take("5").get("58")
        assert trader.take() is None
        return text

    def was_dialled(self):
        self.listener.setblocking(False)
        try:
            return bool(self.accept())
        except BlockingIOError:
            return False
        finally:
            self.listener.settimeout(PATIENCE)

    def held(self, currency="EUR", *names, pool="trader"):
        """By default, what is reserved to buy and what is bought."""
        return tuple(map(float, self.api.amounts(currency, *(names or ("buying", "bought")), pool=pool)))

    def alerts(self, code):
        return [alert["message"] for alert in self.api.listed("alerts", code=code)]

    def set_mode(self, mode, pool="trader"):
        assert self.api.patch(f"pools/{pool}/", {"mode": mode, "reason": "test"}).status_code == 200

    def close(self):
        for one in self.sockets:
            one.close()
        if self.running:
            self.running.stop()


def address_of(listener):
    return f"127.0.0.1:{listener.getsockname()[1]}"
