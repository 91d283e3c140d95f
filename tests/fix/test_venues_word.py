"""Through a running gateway: what is reserved and booked follows the venue's word."""

import socket
from datetime import timedelta

import pytest
from django.urls import reverse

from fix.models import UnbookedFill
from fix.records import bypass
from imports import fill_import
from positions import calendar
from positions.models import Fill
from tests import pages
from tests.fix.stage import ORDER, PATIENCE, Peer, address_of, frame, report, soon
from tests.support import run

pytestmark = pytest.mark.slow

TWO_SESSIONS = {
    "credentials": [{"id": 1, "venue": "SIM", "comp_id": "T"}, {"id": 3, "venue": "SIM", "comp_id": "T3"}]
}


def day(offset=0):
    return f"{calendar.today() + timedelta(days=offset):%Y%m%d}"


def roll():
    run("rollover", "--to", calendar.today() + timedelta(days=1), "--force")


def imported(*frames):
    return fill_import.import_fills(b"\n".join(frames) + b"\n", name="log", actor="test")


def logged(text, kind="8", header="49=V 56=T"):
    return frame(kind, report(text), header=header)


@pytest.fixture
def copy(stage):
    """Returns a function that sends a report by drop copy, and waits until it is dealt with."""
    listener = socket.create_server(("127.0.0.1", 0))
    listener.settimeout(PATIENCE)
    stage.sockets.append(listener)

    def start(**venue):
        stage.define(
            drop_copy={"connect": address_of(listener), "sender": "DC", "target": "V"}, **venue
        ).start()
        send.connect()

    def connect(number=1):
        send.venue = Peer(stage.accept(listener), "49=V 56=DC", number=number)
        send.venue.take("A")
        send.venue.send("A", "98=0 108=30")

    def send(text, kind="8", **options):
        send.venue.send(kind, report(text), **options)
        send.venue.send("1", "112=there")
        assert send.venue.take("0")

    send.start, send.connect = start, connect
    return send


# The venue's settings; then what the trader (>) and the venue (<) say, and what is reserved and bought.
SEQUENCES = {
    "a day order is replaced to GTC": (
        {},
        [
            (">D 11=A 38=100", 100, 0),
            ("<8 11=A 150=0 39=0", 100, 0),
            (">G 11=B 41=A 38=100 59=1", 100, 0),
            ("<8 11=B 41=A 150=5 39=0", 100, 0),
            ("<8 11=B 150=3 39=3", 100, 0),
        ],
    ),
    "a multiplier in the order": (
        {},
        [
            (">D 11=A 38=5 231=100", 500, 0),
            ("<8 11=A 150=F 39=1 32=2 31=1 14=2 151=3", 300, 200),
        ],
    ),
    "a multiplier in its reports alone": (
        {},
        [
            (">D 11=A 38=5", 5, 0),
            ("<8 11=A 150=0 39=0 14=0 151=5 231=100", 500, 0),
            ("<8 11=A 150=F 39=2 32=5 31=1 14=5 151=0 231=100", 0, 500),
        ],
    ),
    "15 beside a cash quantity": (
        {},
        [
            (">D 11=A 38= 152=100 15=USD", 100, 0),
            ("<8 11=A 15=USD 150=F 39=2 32=100 31=1 14=100", 0, 100),
        ],
    ),
    "15 in the fill alone": (
        {},
        [(">D 11=A 38=100", 100, 0), ("<8 11=A 15=USD 150=F 39=2 32=100 31=1 14=100", 0, 100)],
    ),
    "381 shows that 15 is the price's": (
        {},
        [
            (">D 11=A 38=100 15=USD 44=1.25", 0, 0),
            ("<8 11=A 37=V 15=USD 150=F 39=1 38=100 32=40 31=1.25 381=50 14=40 151=60", 60, 40),
            ("<8 11=A 37=V 15=USD 150=F 39=2 38=100 32=60 31=1.25 14=100 151=0", 0, 100),
        ],
    ),
    "cancelled with nothing left, whatever 39 says": (
        {},
        [
            (">D 11=A 38=100", 100, 0),
            ("<8 11=A 150=4 39=0 14=0 151=0", 0, 0),
        ],
    ),
    "ended, whatever 151 says": ({}, [(">D 11=A 38=100", 100, 0), ("<8 11=A 150=4 39=4 14=0 151=100", 0, 0)]),
    "an acknowledgement out of turn": (
        {},
        [
            (">D 11=A 38=100", 100, 0),
            ("<8 11=A 150=F 39=2 32=100 31=1 14=100 151=0", 0, 100),
            ("<8 11=A 150=0 39=0 14=0 151=100", 0, 100),
        ],
    ),
    "a fill and its trade capture report": (
        {},
        [
            (">D 11=A 38=100", 100, 0),
            ("<8 11=A 37=V 17=E 150=F 39=1 32=40 31=1 14=40", 60, 40),
            ("<AE 17= 571=R1 1003=T1 552=1 11=A 32=40 31=1", 60, 40),
            ("<AE 17= 571=R2 1003=T2 552=1 37=V 32=40 31=1", 20, 80),
            ("<8 11=A 37=V 17=F 150=F 39=1 32=40 31=1 14=80", 20, 80),
            ("<AE 17= 571=R3 1003=T1 487=1 570=Y 37=V", 60, 40),
            ("<8 11=A 37=V 19=F 150=H 39=0 14=0", 100, 0),
        ],
    ),
    "a correction under the trade's own id": (
        {},
        [
            ("<AE 17= 571=R1 1003=T 552=1 32=40 31=1", 0, 40),
            ("<AE 17= 571=R2 1003=T 487=2 552=1 32=30 31=1", 0, 30),
            ("<AE 17= 571=R3 1003=T 487=2 570=Y 552=1 32=40 31=1", 0, 40),
            ("<AE 17= 571=R2 1003=T 487=2 97=Y 552=1 32=30 31=1", 0, 40),
        ],
    ),
    "fills by their last quantity": (
        {"fills_from": "last_quantity"},
        [
            (">D 11=A 38=100", 100, 0),
            ("<8 11=A 37=V 150=I 39=1 32=40 31=1 14=40", 60, 40),
            ("<8 11=A 37=V 150=I 39=1 32=40 31=1 14=40", 60, 40),
            (">G 11=B 41=A 38=70", 60, 40),
            ("<8 11=V 41=B 37=V 150=I 39=1 38=70 44=1 14=40 151=30", 30, 40),
        ],
    ),
    "fills by the cumulative quantity": (
        {"fills_from": "cumulative"},
        [
            (">D 11=A 38=100", 100, 0),
            ("<8 11=A 37=V 150=I 39=1 6=1 14=40", 60, 40),
            ("<8 11=A 37=V 150=I 39=1 6=1 14=40", 60, 40),
            ("<8 11=A 37=V 150=4 39=4 6=1.01 14=90", 0, 90),
        ],
    ),
    "a reject by 379 alone": ({}, [(">D 11=A 38=100", 100, 0), ("<j 379=A", 0, 0)]),
    "a reject after Pending New": (
        {},
        [
            (">D 11=A 38=100", 100, 0),
            ("<8 11=A 37=V 150=A 39=A", 100, 0),
            ("<j 45=2 372=D", 0, 0),
        ],
    ),
    "a reject of something else of that id": (
        {},
        [
            (">D 11=A 38=100", 100, 0),
            ("<8 11=A 37=V 150=0 39=0", 100, 0),
            ("<j 379=A", 100, 0),
        ],
    ),
    "reports that change nothing": (
        {},
        [
            (">D 11=A 38=100", 100, 0),
            ("<8 11=A 150=2 39=0 14=0", 100, 0),
            ("<8 11=A 150=F 39=0 32=0 31=0 14=0", 100, 0),
            ("<8 11=A 37=V 17=E 150=F 39=1 32=40 31=1 14=40", 60, 40),
            ("<8 11=A 37=V 17=E 97=Y 75= 150=F 39=1 32=40 31=1 14=40", 60, 40),
            (">CA 11=M 1373=3 1374=7", 60, 40),
        ],
    ),
    "prices in 6 alone, and a resend": (
        {},
        [
            (">D 11=A 38=100", 100, 0),
            ("<8 11=A 37=V 17= 150=F 39=1 32=50 6=1 14=50", 50, 50),
            ("<8 11=A 37=V 17= 150=F 39=2 32=50 6=1.01 14=100", 0, 100),
            ("<8 11=A 37=V 17= 97=Y 150=F 39=2 32=50 6=1.01 14=100", 0, 100),
        ],
    ),
}


@pytest.mark.parametrize("name", SEQUENCES)
def test_what_is_reserved_and_booked_follows_the_venue(stage, name):
    settings, lines = SEQUENCES[name]
    pair = stage.define(**settings).start().log_on()
    for line, *expected in lines:
        kind, text = line[1:].split(" ", 1)
        if line[0] == ">":
            pair.passes(kind, f"{ORDER} {text}" if kind == "D" else text)
        else:
            pair.says(kind, report(text) if kind != "j" else text)
        assert list(stage.held()) == expected, line
    assert not UnbookedFill.objects.exists()
    run("reconcile")


def test_a_burst_of_reports_is_read_as_they_would_be_one_by_one(stage, pair):
    pair.order("A", 100)
    texts = ["150=0 39=0 14=0", "150=F 39=1 32=50 6=1 14=50", "150=F 39=2 32=50 6=1.01 14=100"]
    pair.venue.socket.sendall(b"".join(pair.venue.frame("8", report(f"11=A 37=V {text}")) for text in texts))
    assert all(pair.trader.take("8") for _ in texts)
    assert stage.held("USD", "selling", "sold") == (0, 101)


@pytest.mark.parametrize("restarts", [False, True])
def test_a_bust_reopens_an_order_whatever_the_limits_and_a_stop_cancels_it(stage, pair, restarts):
    pair.order("A", 600)
    pair.fill("A", 600, 600, 2, "17=E 37=V")
    if restarts:
        stage.restart()
        pair = stage.log_on(pair)
    stage.set_mode("locked")
    pair.report("11=A 37=V 150=H 19=E 39=0 38=600 14=0 151=600")
    assert (stage.held(), [one["status"] for one in stage.api.listed("orders")]) == ((600, 0), ["live"])
    assert len(soon(lambda: stage.alerts("FIX_RESTATED"))) == 1
    run("reconcile")
    stage.set_mode("unplugged")
    assert pair.venue.take("F").only(["41", "37", "38"]) == {"41": "A", "37": "V", "38": "600"}


def test_an_absurd_restatement_stops_new_risk_but_not_the_session(stage, pair):
    pair.order("A", 100)
    pair.report("11=A 150=D 39=0 14=0 151=999999999999999 44=999999999999999")
    assert pair.code("11=B 38=1") == "DOWNSIDE"
    pair.report("11=A 150=4 39=4 14=0")
    assert stage.held() + stage.held("USD", "selling") == (0, 0, 0)


def test_by_api_a_bust_reopens_nothing(stage):
    stage.define()
    stage.api.order("buy", 100, order_id="A")
    stage.api.fill("100 EUR", "100 USD", exec_id="E", order_id="A")
    stage.api.post("fills/bust/", {"user": "trader", "exec_id": "E", "trade_date": str(calendar.today())})
    assert (stage.held(), stage.api.codes("buy", 200, replaces="A")) == ((0, 0), ["UNKNOWN_ORDER"])


@pytest.mark.parametrize(("venue", "left"), [({}, 100), ({"cancels_at_logout": True}, 0)])
def test_a_silent_venue_is_not_taken_to_cancel_at_a_logout_unless_it_does(stage, venue, left):
    pair = stage.define(on_disconnect="cancels_silently", **venue).start().log_on()
    pair.order("A", 100)
    pair.passes("5")
    pair.says("5")
    pair.close()
    pair = stage.log_on(pair)
    assert stage.held() == (left, 0)
    pair.report("11=A 150=I 39=0 14=0 151=100")
    assert stage.held() == (100, 0)


def test_an_order_that_the_venues_logon_asks_for_is_freed(stage, pair):
    for name in "AB":
        pair.order(name, 100)
    pair.close()
    stage.log_on(pair, text="789=3")
    assert stage.held() == (100, 0)


def test_a_counter_starts_again_each_day_but_an_id_never_leaves_twice_in_one(stage, pair):
    pair.order("1", 100)
    pair.fill("1", 100, 100, 2, f"17=1 37=V1 75={day()}")
    pair.order("2", 50, "59=1")
    roll()
    pair.order("1", 100)
    assert pair.code("11=2 38=50") == "ORDER_ID_REUSED"
    pair.fill("1", 30, 30, 1, "17=1 37=V3")
    # Yesterday's, under the same ClOrdID and ExecID.
    pair.report("11=1 37=V1 150=H 19=1 39=4 14=0 151=0")
    assert stage.held() == (120, 30)
    pair.report("11=1 37=V3 150=4 39=4 14=30")
    for _ in range(2):
        assert pair.code("11=1 38=100") in ("ORDER_ID_REUSED", "ORDER_ENDED")
        stage.restart()
        pair = stage.log_on(pair)
    assert [one["status"] for one in stage.api.listed("orders", order_id="1", decision="accepted")] == [
        "canceled",
        "filled",
    ]
    assert (stage.held(), len(stage.api.listed("fills", order_id="1"))) == ((50, 30), 2)
    run("reconcile")


def test_two_sessions_of_a_user_both_count_from_one(stage):
    first = stage.define(pool=TWO_SESSIONS).start().log_on()
    second = stage.log_on(header="49=T3 56=V")
    first.order("1", 100)
    second.trader.socket.sendall(
        second.trader.frame("D", f"{ORDER} 11=1 38=200") + second.trader.frame("G", "11=2 41=1 38=300")
    )
    assert [second.venue.take().msg_type for _ in range(2)] == ["D", "G"]
    fills = [one.fill("1", 40, 40, text=f"17=1 37=V{number}") for number, one in enumerate((first, second))]
    assert stage.held() == (320, 80)
    assert imported(*(fill.raw for fill in fills)).known == 2
    assert imported(logged("11=1 37=V1 17=2 150=F 32=10 31=1", header="49=V 56=T3")).new == 1
    first.report("11=1 37=V0 150=4 39=4 14=40")
    assert stage.held() == (250, 90)
    second.report("11=1 37=V1 150=H 19=1 39=1 14=10 151=190")
    assert stage.held() == (290, 50)
    assert len(stage.api.listed("orders", order_id="1")) == 2
    assert "1~" in pages.words(pages.superuser().get(reverse("pool-orders", args=["trader"]), {"q": "1"}))


def test_a_gtc_order_past_its_date_is_replaced_and_filled(stage, pair):
    pair.order("A", 100, f"59=1 64={(settles := day())}")
    roll()
    pair.replace("B", "A", 200, f"64={settles}")
    pair.fill("A", 40, 40)
    pair.fill("A", 40, 80, text=f"64={settles}")
    assert stage.held() == (120, 80)


def test_a_fill_after_the_roll_is_one_with_its_copy(stage, copy):
    copy.start()
    pair, late = stage.log_on(), f"11=A 37=V 17=E 150=F 39=1 32=40 31=1 14=40 64={day()} 60={day()}-23:30:00"
    pair.order("A", 100)
    pair.report(f"{late} 75=")
    copy(f"{late} 128=T")
    assert imported(logged(late)).new == 0
    assert (stage.held(), stage.alerts("POSSIBLE_DUPLICATE")) == ((60, 40), [])


@pytest.mark.parametrize("names", ["1=T2", "115=T2", "128=T2"])
def test_a_fill_is_its_sessions_whichever_credential_it_names(stage, copy, monkeypatch, names):
    copy.start()
    pair, fill = stage.log_on(), f"11=A 37=V 150=F 39=1 32=40 31=1 60={day()}-10:00:00 {names}"
    pair.order("A", 100)
    inline = pair.report(f"{fill} 17=E 14=40")
    copy(f"{fill} 17=E 14=40")
    assert (imported(inline.raw).new, imported(logged(f"{fill} 17=E", header="49=V 56=DC")).new) == (0, 0)
    assert (stage.held(), stage.held(pool="other")) == ((60, 40), (0, 0))
    # A node that does not have the order books the copy as it is named, until the fill has passed.
    pair.order("B", 100)
    copy(f"{fill} 11=B 37=W 17=F 14=40")
    pair.report(f"{fill} 11=B 37=W 17=F 14=40")
    monkeypatch.setattr(bypass, "GRACE_SECONDS", 0)
    assert soon(lambda: stage.held(pool="other") == (0, 0))
    assert (stage.held(), stage.alerts("BYPASS")) == ((120, 80), [])


def test_a_drop_copy_names_its_trader_in_the_parties(stage, copy):
    copy.start()
    copy("11=A 150=F 32=10 31=1", more=[("453", 2), ("448", "T2"), ("452", 17), ("448", "T"), ("452", 3)])
    assert (stage.held(), stage.held(pool="other")) == ((0, 10), (0, 0))


def test_a_drop_copy_whose_venue_begins_a_day_above_one_asks_for_the_rest(stage, copy):
    copy.start()
    copy("128=T 150=F 32=10 31=1")
    copy.venue.close()
    copy.connect(2)
    assert copy.venue.take("2").get("7") == "1"
    copy.venue.send("8", report("128=T 150=F 32=5 31=1"), number=1)
    assert soon(lambda: stage.held() == (0, 15))
    assert "has begun its numbers anew" in soon(lambda: stage.alerts("FIX_GAP"))[0]


def test_cumulative_fills_go_on_from_what_is_booked_in_a_copy_and_in_a_log(stage, copy):
    copy.start(fills_from="cumulative")
    copy("128=T 11=A 37=V 150=I 39=1 14=40 6=1")
    copy.venue.close()
    copy.connect(copy.venue.number)
    copy("128=T 11=A 37=V 150=I 39=1 14=80 6=1.01")
    assert (
        imported(*(logged(f"11=A 37=V 150=I 39=1 {text}") for text in ("14=80 6=1.01", "14=100 6=1.01"))).new
        == 1
    )
    assert stage.held() + stage.held("USD", "sold") == (0, 100, 101)


def test_a_log_pairs_equal_fills_with_their_trade_capture_reports_once_each(stage):
    stage.define()
    fills = [logged(f"11=A 37=V 17={name} 150=F 32=40 31=1") for name in "EF"]
    captures = [logged(f"37=V 17= 571={name} 32=40 31=1", "AE") for name in "RST"]
    assert [imported(*some).new for some in (fills, captures, fills + captures)] == [2, 1, 0]
    assert (stage.held(), Fill.objects.filter(validity=True).count()) == ((0, 120), 3)


def test_another_version_gets_a_logout_that_says_so(stage):
    trader = Peer(stage.define().start().dial(), "49=T 56=V", "FIX.4.1")
    trader.send("A", "98=0 108=30")
    answer = trader.socket.recv(1000)
    assert answer.startswith(b"8=FIX.4.1\x01")
    assert b"\x0135=5\x01" in answer
    assert b"58=UNSUPPORTED_VERSION: FIX.4.1 is not supported; use FIX.4.2, FIX.4.3" in answer
