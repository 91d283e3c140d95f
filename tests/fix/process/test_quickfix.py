"""QuickFIX as the trader and as the venue, with the gateway as a process of its own between them."""

import json
import subprocess
import sys
import threading

import pytest

from fix.protocol.messages import VERSIONS, timestamp
from positions import calendar, rollover
from positions.models import Fill
from positions.rules.dates.tenors import tenor_date
from tests.fix.processes import ROOT, GatewayProcess
from tests.fix.stage import fields, soon
from tests.nodes import free_port
from tests.support import apply_settings, group

pytestmark = pytest.mark.slow


class Engine:
    def __init__(self, role, version, port, folder):
        self.folder = folder / role
        self.folder.mkdir()
        self.command = [sys.executable, "-m", "tests.fix.quickfix_end", role, version, str(port), self.folder]
        self.events, self.seen = [], 0

    def start(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen(self.command, cwd=ROOT, text=True, bufsize=1, **pipes)
        self.reader = threading.Thread(target=self.read, args=[self.process.stdout])
        self.reader.start()

    def read(self, lines):
        for line in lines:
            self.events.append(json.loads(line))

    def kill(self):
        self.process.kill()
        self.reader.join()
        self.process.communicate()

    def do(self, *command):
        done = self.events.count({"event": "done"})
        self.process.stdin.write(json.dumps(command) + "\n")
        soon(lambda: self.events.count({"event": "done"}) > done)

    def gets(self, text):
        """The next event that has these fields."""
        wanted = fields(text).items()

        def found():
            return [at for at, event in enumerate(self.events) if at >= self.seen and wanted <= event.items()]

        try:
            self.seen = soon(found)[0] + 1
        except AssertionError:
            pytest.fail(f"no {text} in:\n{self.log('event')}\n{self.log('messages')}".replace("\x01", "|"))
        return self.events[self.seen - 1]

    def order(self, text, kind="D"):
        self.do("send", kind, fields(f"21=1 55=EUR/USD 54=1 40=2 44=1 60={timestamp()} {text}"))

    def log(self, name):
        return "".join(path.read_text() for path in self.folder.glob(f"FIX*.{name}.current.log"))


@pytest.fixture
def three(stage, tmp_path, version):
    port = free_port()
    stage.define(connect=f"127.0.0.1:{port}")
    trader, venue = Engine("trader", version, stage.port, tmp_path), Engine("venue", version, port, tmp_path)
    gateway = GatewayProcess(tmp_path)
    gateway.start()
    venue.start()
    venue.gets("event=started")
    trader.start()
    yield trader, gateway, venue
    for one in (trader, gateway, venue):
        one.kill()


@pytest.mark.parametrize("version", VERSIONS)
def test_quickfix_trades_through_blocks_resends_restarts_and_an_unplug(stage, three):
    trader, gateway, venue = three
    trader.gets("event=logon")

    # A fill, a blocked order and a blocked replace.
    trader.order("11=filled 38=100 40=1")
    fill = trader.gets("11=filled 39=2")
    trader.order("11=resting 38=300")
    trader.gets("11=resting 39=0")
    trader.order("11=BLOCKED-order 38=601")
    assert trader.gets("35=8 11=BLOCKED-order 39=8")["58"].startswith("DOWNSIDE")
    trader.order("11=BLOCKED-replace 41=resting 38=901", "G")
    assert trader.gets("35=9 11=BLOCKED-replace 39=0")["58"].startswith("DOWNSIDE")
    trader.do("send", "S", fields("117=BLOCKED-quote 55=EUR/USD"))
    trader.gets("35=j 372=S")
    assert stage.held() == (300, 100)

    # The venue asks for all of that again, and then the trader does.
    venue.do("expect", int(venue.gets("11=filled")["34"]))
    trader.order("11=after 38=1")
    trader.gets("35=8 11=resting 150=8 39=0 103=6")
    trader.gets("35=8 11=BLOCKED-order 39=8")
    trader.gets("11=after 150=0")
    trader.do("expect", int(fill["34"]))
    trader.order("11=replaced 41=resting 38=200", "G")
    trader.gets("11=filled 39=2 43=Y")
    trader.gets("11=BLOCKED-order 39=8 43=Y")
    trader.gets("11=replaced 150=5")
    assert stage.held() == (201, 100)

    # Each of the three is killed. Meanwhile the others go on sending.
    resting = fields("11=replaced 55=EUR/USD 54=1 38=200")
    gateway.kill()
    trader.gets("event=logout")
    venue.gets("event=logout")
    venue.do("report", resting, "F", "1", {"32": 50, "31": 1, "14": 50, "151": 150})
    trader.order("11=BLOCKED-offline 38=1")
    gateway.start()
    trader.gets("event=logon")
    soon(lambda: stage.held() == (151, 150))
    soon(lambda: _was_told(trader, "BLOCKED-offline"))

    trader.kill()
    venue.gets("event=logout")
    venue.do("report", resting, "F", "1", {"32": 25, "31": 1, "14": 75, "151": 125})
    trader.start()
    trader.gets("11=replaced 14=75")
    assert stage.held() == (126, 175)

    venue.kill()
    trader.gets("event=logout")
    venue.start()
    trader.gets("event=logon")
    trader.order("11=last 38=10")
    trader.gets("11=last 39=0")

    # An unplug, a refused logon, and back again.
    venue.do("report", resting, "F", "2", {"32": 125, "31": 1, "14": 200, "151": 0})
    trader.gets("11=replaced 39=2")
    stage.set_mode("unplugged")
    trader.gets("41=after 39=4")
    trader.gets("41=last 39=4")
    assert trader.gets("35=5")["58"].startswith("UNPLUGGED")
    assert trader.gets("35=5")["58"] == "UNPLUGGED: the pool is unplugged"
    assert stage.held() == (0, 300)
    stage.set_mode("normal")
    trader.gets("event=logon")
    trader.order("11=again 38=10 40=1")
    trader.gets("11=again 39=2")

    assert (stage.held(), Fill.objects.count()) == ((0, 310), 5)
    assert "11=filled" in venue.log("messages")
    assert "BLOCKED" not in venue.log("messages")
    assert [end for end in (trader, venue) if "\x0135=3\x01" in end.log("messages")] == []
    assert "Traceback" not in gateway.output.read_text()


@pytest.mark.parametrize("version", ["FIX.4.4"])
def test_quickfix_rolls_a_position_at_99_percent_by_a_tom_next_swap(stage, three):
    trader, _, venue = three
    today = calendar.today()
    tom, following, later = (tenor_date(f"T+{days}", ["EUR"], today, today, ()) for days in (1, 2, 3))
    apply_settings(group(all_dates=True))
    stage.api.fill("990 EUR", "990 USD", settle_date=tom)
    trader.gets("event=logon")

    swap = f"40=G 54=1 38=990 192=990 64={tom:%Y%m%d} 193={following:%Y%m%d} 640=1.0001"
    trader.order(f"11=BLOCKED-outright 38=990 64={following:%Y%m%d}")
    assert trader.gets("11=BLOCKED-outright 39=8")["58"].startswith("DOWNSIDE")
    trader.order(f"11=roll {swap}")
    trader.gets("11=roll 39=2")
    trader.order(f"11=BLOCKED-again {swap}")
    assert trader.gets("11=BLOCKED-again 39=8")["58"].endswith(f"against a limit of 1000.00 on {tom}")

    # And on by another day, as an order with legs.
    legs = [
        fields(f"600=EUR/USD 624={side} 687=990 588={day:%Y%m%d} 566={price}")
        for side, day, price in ((2, following, "1.0001"), (1, later, "1.0002"))
    ]
    order = fields(f"55=EUR/USD 54=B 167=FOR 40=2 60={timestamp()}") | {"555": legs}
    trader.do("send", "AB", order | {"11": "by-legs"})
    trader.gets("11=by-legs 39=2")
    trader.do("send", "AB", order | {"11": "BLOCKED-legs"})
    assert trader.gets("35=8 11=BLOCKED-legs 39=8")["58"].startswith("DOWNSIDE")

    list(rollover.roll(following, force=True, actor="test"))
    position = stage.api.position()
    assert (position["currencies"]["EUR"]["net"], position["measures"]["downside"]) == ("990", "990.20")
    assert (position["live_orders"], position["measures"]["pending"]) == (0, "0.00")
    assert "BLOCKED" not in venue.log("messages")
    assert [end for end in (trader, venue) if "\x0135=3\x01" in end.log("messages")] == []


def _was_told(trader, order_id):
    return any(
        event.get("11") == order_id and event.get("58", "").startswith("REPLAYED") for event in trader.events
    )
