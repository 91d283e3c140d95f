"""Orders and reports through a running gateway, and what each leaves reserved."""

import pytest
from django.core.management import call_command

from imports import fill_import
from positions import calendar
from positions.models import Fill
from positions.recovery import reconciliation
from tests.fix.stage import ORDER, frame, report, soon


def test_an_order_leaves_unchanged_once_reserved_and_its_fill_counts_before_the_trader_sees_it(stage, pair):
    nested = frame("D", f"{ORDER} 11=inner 38=999999").decode()
    group = [
        ("453", 2),
        ("448", "b"),
        ("452", 1),
        ("448", "a"),
        ("452", 3),
        ("212", len(nested)),
        ("213", nested),
    ]
    pair.passes("D", f"{ORDER} 11=A 38=600", more=group)
    assert stage.held() == (600, 0)
    pair.fill("A", 200, 200)
    assert stage.held() == (400, 200)
    pair.fill("A", 400, 600, 2)
    assert stage.held() == (0, 600)
    assert stage.api.listed("orders")[0]["status"] == "filled"


def test_an_order_over_the_limit_never_leaves_and_nobody_sees_a_gap(stage, pair):
    told = pair.blocked("D", f"{ORDER} 11=A 38=1001")
    expected = {
        "35": "8",
        "11": "A",
        "150": "8",
        "39": "8",
        "103": "3",
        "55": "EUR/USD",
        "38": "1001",
        "49": "V",
    }
    assert told.only(expected) == expected
    assert told.get("58") == "DOWNSIDE at trader: 1001.00 against a limit of 1000.00"
    assert pair.order("B", 1000).number == 3
    assert stage.api.listed("orders", decision="rejected")[0]["order_id"] == "A"


def test_a_blocked_replace_tells_the_orders_true_status(stage, pair):
    pair.order("A", 600)
    pair.ack("A")
    pair.fill("A", 100, 100)
    told = pair.blocked("G", f"{ORDER} 11=B 41=A 38=1001")
    expected = {"35": "9", "11": "B", "41": "A", "37": "VA", "39": "1", "434": "2"}
    assert (told.only(expected), told.get("58")[:8], stage.held()) == (expected, "DOWNSIDE", (500, 100))
    assert pair.code("11=C 41=nothing 38=1", "G") == "UNKNOWN_ORDER"


def test_a_price_through_the_band_is_blocked(stage, pair):
    stage.api.patch("pools/trader/", {"limits": {"price_band": 2}})
    told = pair.blocked("D", "21=1 55=EUR/USD 54=1 40=2 44=1.0201 11=A 38=1")
    assert told.get("58") == "PRICE_BAND at trader: 2.01 against a limit of 2"


def test_a_used_id_is_never_forwarded_again(stage, pair):
    pair.order("live", 10)
    pair.order("ended", 10)
    pair.report("11=ended 150=4 39=4")
    pair.code("11=blocked 38=5000")
    stage.api.order("buy", 10, order_id="by-api", currency="EUR")
    pair.order("by-api", 10)  # An API gateway's id is not the session's.
    for _ in range(2):
        for name in ("live", "ended", "blocked", "by-api"):
            assert pair.code(f"11={name} 38=10") in ("ORDER_ID_REUSED", "ORDER_ENDED"), name
        stage.restart()
        pair = stage.log_on(pair)
    assert stage.held() == (30, 0)


def test_a_pipelined_stream_is_decided_in_order_however_it_is_split(stage, pair):
    texts = [("D", "11=A 38=600"), ("D", "11=B 38=600"), ("G", "11=C 41=A 38=700"), ("G", "11=D 41=B 38=1")]
    data = b"".join(pair.trader.frame(kind, f"{ORDER} {text}") for kind, text in texts)
    pair.trader.socket.sendall(data)
    for byte in pair.trader.frame("D", f"{ORDER} 11=E 38=300"):
        pair.trader.socket.sendall(bytes([byte]))
    assert [pair.venue.take().msg_type for _ in range(5)] == ["D", "1", "G", "1", "D"]
    assert stage.held() == (1000, 0)


# What the trader (>) and the venue (<) say, and then what is reserved and bought. A is an order of 100.
RACES = {
    "fills while a cancel is pending": [
        ("<8 11=A 150=F 39=1 32=20 31=1 14=20", 80, 20),
        (">F 11=X 41=A", 80, 20),
        ("<8 11=X 41=A 150=6 39=6 14=20", 80, 20),
        ("<8 11=A 150=F 39=6 32=30 31=1 14=50", 50, 50),
        ("<8 11=X 41=A 150=4 39=4 14=50", 0, 50),
    ],
    "filled before the cancel": [
        (">F 11=X 41=A", 100, 0),
        ("<8 11=A 150=F 39=2 32=100 31=1 14=100", 0, 100),
        ("<9 11=X 41=A 39=2 434=1 102=0", 0, 100),
    ],
    "a fill bears the id of the cancel": [
        (">F 11=X 41=A", 100, 0),
        ("<8 11=X 150=F 39=1 32=30 31=1 14=30", 70, 30),
        ("<8 11=X 150=4 39=4 14=30", 0, 30),
    ],
    "raised while fills come": [
        (">G 11=B 41=A 38=120", 120, 0),
        ("<8 11=B 41=A 150=E 39=E 14=0", 120, 0),
        ("<8 11=A 150=F 39=E 32=10 31=1 14=10", 110, 10),
        ("<8 11=B 41=A 150=5 39=1 14=10", 110, 10),
        ("<8 11=B 150=F 39=2 32=110 31=1 14=120", 0, 120),
    ],
    "filled, and then raised": [
        (">G 11=B 41=A 38=120", 120, 0),
        ("<8 11=A 150=F 39=2 32=100 31=1 14=100", 20, 100),
        ("<8 11=B 41=A 150=5 39=1 14=100", 20, 100),
        ("<8 11=B 150=4 39=4 14=100", 0, 100),
    ],
    "filled, and the raise is refused": [
        (">G 11=B 41=A 38=120", 120, 0),
        ("<8 11=A 150=F 39=2 32=100 31=1 14=100", 20, 100),
        ("<9 11=B 41=A 39=2 434=2 102=0", 0, 100),
    ],
    "lowered only once the venue says so": [
        (">G 11=B 41=A 38=80", 100, 0),
        ("<8 11=A 150=F 39=1 32=15 31=1 14=15", 85, 15),
        ("<8 11=B 41=A 150=5 39=5 14=15", 65, 15),
    ],
    "lowered to less than is filled": [
        (">G 11=B 41=A 38=70", 100, 0),
        ("<8 11=A 150=F 39=1 32=80 31=1 14=80", 20, 80),
        ("<8 11=B 41=A 150=5 39=2 14=80", 0, 80),
    ],
    "two replaces, and the first is refused": [
        (">G 11=B 41=A 38=300", 300, 0),
        (">G 11=C 41=B 38=60", 300, 0),
        ("<9 11=B 41=A 39=0 434=2", 100, 0),
        ("<8 11=C 41=A 150=5 39=0 14=0", 60, 0),
    ],
    "two replaces, and the second is refused": [
        (">G 11=B 41=A 38=80", 100, 0),
        (">G 11=C 41=B 38=300", 300, 0),
        ("<8 11=B 41=A 150=5 39=E 14=0", 300, 0),
        ("<8 11=C 41=B 150=8 39=8", 80, 0),
    ],
    "cancelled with a replace open": [(">G 11=B 41=A 38=300", 300, 0), ("<8 11=A 150=4 39=4 14=0", 0, 0)],
    "a session reject of the replace": [(">G 11=B 41=A 38=300", 300, 0), ("<3 45=3", 100, 0)],
    "expired": [("<8 11=A 150=C 39=C 14=0", 0, 0)],
    "a duplicate fill ends its order": [
        ("<8 11=A 17=E 150=F 39=1 32=40 31=1 14=40", 60, 40),
        ("<8 11=A 17=E 150=F 39=4 32=40 31=1 14=40 97=Y", 0, 40),
    ],
    "corrected and busted": [
        ("<8 11=A 17=E 150=F 39=1 32=40 31=1 14=40", 60, 40),
        ("<8 11=A 17=F 19=E 150=G 39=1 32=30 31=1 14=30", 70, 30),
        ("<8 11=A 19=F 150=H 39=0 14=0", 100, 0),
        ("<8 11=A 150=4 39=4 14=0", 0, 0),
    ],
    "corrected and busted in 4.2": [
        ("<8 11=A 17=E 20=0 150=1 39=1 32=40 31=1 14=40", 60, 40),
        ("<8 11=A 17=F 20=2 19=E 150=1 39=1 32=30 31=1 14=30", 70, 30),
        ("<8 11=A 20=3 150=1 39=1 32=30 31=1 14=30", 70, 30),
        ("<8 11=A 20=1 19=E 150=1 39=0 14=0", 100, 0),
    ],
    "a trade capture report": [
        ("<AE 571=R 17=E 552=1 11=A 32=40 31=1", 60, 40),
        ("<8 11=A 17=E 150=F 39=1 32=40 31=1 14=40", 60, 40),
        ("<AE 571=T 17= 570=Y 552=1 11=A 32=40 31=1", 60, 40),
        ("<AE 571=S 17=E 487=1 552=1 11=A", 100, 0),
    ],
}


@pytest.mark.parametrize("race", RACES)
def test_the_reservation_is_right_at_every_step(stage, pair, race):
    pair.order("A", 100)
    pair.ack("A")
    for line, *expected in RACES[race]:
        kind, text = line[1:].split(" ", 1)
        if line[0] == ">":
            pair.passes(kind, text)
        else:
            pair.says(kind, report(text))
        assert list(stage.held()) == expected, line


@pytest.mark.parametrize(
    ("kind", "text"), [("3", "45=2 373=1"), ("j", "45=2 372=D"), ("8", "11=A 150=8 39=8")]
)
def test_an_order_that_the_venue_refuses_is_freed(stage, pair, kind, text):
    pair.order("A", 100)
    pair.says(kind, text)
    assert stage.held() == (0, 0)


def test_a_cancel_that_overtakes_its_fill_keeps_the_filled_part_reserved(stage, pair):
    pair.order("A", 1000)
    pair.venue.number += 1
    pair.report("11=A 150=4 39=4 14=900")
    assert stage.held() == (900, 0)
    assert pair.code("11=B 38=200") == "DOWNSIDE"
    pair.fill("A", 900, 900, number=2)
    assert stage.held() == (0, 900)


def test_a_fill_is_one_whether_inline_resent_by_api_or_from_a_log(stage, pair):
    pair.order("A", 100)
    fill = pair.fill("A", 40, 40, text="17=E")
    pair.fill("A", 40, 40, text="17=E", number=fill.number)
    stage.api.fill("40 EUR", "40 USD", exec_id="E", order_id="A")
    assert fill_import.import_fills(fill.raw + b"\n", name="log", actor="test").known == 1
    stored = Fill.objects.values_list("venue_name", "credential_id", "trade_date").get()
    assert (stored, stage.held()) == (("SIM", 1, calendar.today()), (60, 40))


def test_a_resend_request_that_a_second_disconnect_loses_is_made_good(stage):
    pair = stage.define(on_disconnect="cancels_silently").start().log_on()
    pair.order("A", 100)
    pair.close()
    missed = pair.venue.number
    pair.venue.number += 1
    for _ in range(2):
        pair = stage.log_on(pair)
        pair.passes("2", f"7={missed} 16=0")
        assert stage.held() == (100, 0)
        if _ == 0:
            pair.close()
    pair.fill("A", 30, 30, number=missed)
    assert stage.held() == (70, 30)
    pair.says("4", f"123=Y 36={pair.venue.number}", number=missed + 1)
    assert stage.held() == (0, 30)


def test_a_fill_on_its_way_when_the_trader_leaves_is_booked(stage, pair, monkeypatch):
    monkeypatch.setattr("fix.process.relay.LINGER_SECONDS", 60)
    pair.order("A", 100)
    pair.trader.close()
    assert pair.venue.take() is None
    pair.venue.send("8", report("11=A 150=F 39=2 32=100 31=1 14=100"))
    assert soon(lambda: stage.held() == (0, 100))


def test_reconcile_finds_nothing_after_trading(stage, pair):
    pair.order("A", 100)
    pair.replace("B", "A", 200)
    pair.fill("A", 40, 40)
    call_command("reconcile")
    assert stage.held() == (160, 40)


def test_a_replace_that_raises_a_filled_order_counts_as_a_live_order_again(stage, pair):
    stage.api.patch("pools/trader/", {"limits": {"live_orders": 1}})
    for order_id in "AB":
        pair.order(order_id, 100)
        pair.fill(order_id, 100, 100, 2)
    pair.replace("A2", "A", 150)
    assert reconciliation.differences() == []
    assert pair.code("11=B2 41=B 38=150", "G") == "LIVE_ORDERS"
    pair.report("11=A2 41=A 150=4 39=4 14=100")
    assert (stage.held(), reconciliation.differences()) == ((0, 200), [])
