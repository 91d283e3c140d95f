"""The kill switch and the dead man's switch."""

import time
from datetime import timedelta

import pytest
from django.utils import timezone

from fix.process import relay
from positions.models import Pool
from tests.fix.stage import ORDER, Peer, report, soon
from tests.support import run

pytestmark = pytest.mark.slow


def confirm_cancel(pair, cancel, filled=0):
    pair.report(f"11={cancel.get('11')} 41={cancel.get('41')} 150=4 39=4 14={filled}")


def see_out(pair):
    """Returns what the trader is told."""
    pair.venue.take("5")
    pair.venue.send("5")
    text = pair.trader.take("5").get("58")
    assert (pair.trader.take(), pair.venue.take()) == (None, None)
    return text


def test_an_unplug_cancels_each_order_in_the_traders_name_reads_the_answers_and_cuts(stage, pair):
    bystander = stage.log_on(header="49=T2 56=V")
    for name in "AB":
        pair.order(name, 300)
        pair.ack(name)
    stage.set_mode("unplugged")
    first, second = pair.venue.take("F"), pair.venue.take("F")
    expected = {"49": "T", "34": "4", "41": "A", "37": "VA", "55": "EUR/USD", "54": "1", "38": "300"}
    assert first.only(expected) == expected
    pair.trader.send("D", f"{ORDER} 11=late 38=1")
    pair.fill("A", 100, 100)
    confirm_cancel(pair, first, 100)
    confirm_cancel(pair, second)
    assert see_out(pair) == "UNPLUGGED: the pool is unplugged; the venue expects MsgSeqNum 7 next"
    assert stage.held() == (0, 100)
    assert (stage.refusal(), stage.was_dialled()) == ("UNPLUGGED: the pool is unplugged", False)
    bystander.order("C", 1)


def test_a_mass_cancel_is_used_where_the_venue_takes_it(stage):
    pair = stage.define(mass_cancel=True).start().log_on()
    pair.order("A", 300)
    stage.set_mode("unplugged", "broker")
    request = pair.venue.take("q")
    assert request.get("530") == "7"
    pair.says("r", f"11={request.get('11')} 531=7")
    pair.report("11=A 150=4 39=4 14=0")
    see_out(pair)
    assert stage.held() == (0, 0)


def test_a_refused_mass_cancel_is_followed_by_a_cancel_of_each(stage):
    pair = stage.define(mass_cancel=True).start().log_on()
    pair.order("A", 300)
    stage.set_mode("unplugged")
    pair.says("r", f"11={pair.venue.take('q').get('11')} 531=0")
    confirm_cancel(pair, pair.venue.take("F"))
    see_out(pair)
    assert stage.held() == (0, 0)


def test_an_order_whose_cancel_is_not_answered_stays_reserved_with_an_alert(stage, pair, monkeypatch):
    monkeypatch.setattr(relay, "CANCEL_SECONDS", 0.2)
    pair.order("A", 300)
    stage.set_mode("unplugged")
    assert [one and one.msg_type for one in (pair.venue.take() for _ in range(3))] == ["F", "5", None]
    assert soon(lambda: stage.alerts("NOT_CANCELLED"))[0].endswith("stay reserved: A")
    assert stage.held() == (300, 0)


def test_the_orders_of_a_trader_that_is_away_stay_reserved_with_an_alert(stage, pair):
    pair.order("A", 300)
    pair.close()
    stage.restart()
    stage.set_mode("unplugged")
    assert len(soon(lambda: stage.alerts("NOT_CANCELLED"))) == 1
    assert (stage.held(), stage.was_dialled()) == ((300, 0), False)


def test_a_locked_pool_keeps_its_session_and_may_cancel(stage, pair):
    pair.order("A", 300)
    stage.set_mode("locked")
    assert pair.code("11=B 38=1") == "LOCKED"
    pair.passes("F", "11=X 41=A")


def test_traffic_is_the_heartbeat_silence_trips_the_switch_and_a_logon_resets_it(stage):
    pair = stage.define(pool={"heartbeat_seconds": 3}).start().log_on()
    pair.order("A", 300)
    until = time.monotonic() + 4
    while time.monotonic() < until:
        pair.passes("0")
        time.sleep(0.1)
    pair.order("B", 300)
    for cancel in (pair.venue.take("F"), pair.venue.take("F")):
        confirm_cancel(pair, cancel)
    see_out(pair)
    assert stage.held() == (0, 0)
    stage.log_on(text="141=Y").order("C", 300)


def test_a_rebuild_does_not_trip_the_switch_of_a_trader_that_is_quiet(stage):
    stage.define(pool={"heartbeat_seconds": 600})
    Pool.objects.update(heartbeat_set_at=timezone.now() - timedelta(days=1))
    pair = stage.start().log_on()
    pair.order("A", 300)
    soon(lambda: all(one.beat_at > one.heard_at for one in stage.running.gateway.credentials.relays.values()))
    run("reconcile", "--repair")
    soon(lambda: stage.api.codes("buy", 1, dry_run=True) == [])
    pair.order("B", 300)


def test_a_trader_that_does_not_read_cannot_hold_up_the_cancels(stage, pair):
    pair.order("A", 300)
    pair.venue.socket.settimeout(1)
    unsent = b""
    try:
        while True:
            unsent = unsent or pair.venue.frame("B", f"58={'x' * 50_000}")
            unsent = unsent[pair.venue.socket.send(unsent) :]
    except TimeoutError:
        pair.venue.socket.settimeout(60)
    stage.set_mode("unplugged")
    cancel = pair.venue.take("F")
    pair.venue.socket.sendall(unsent)
    pair.venue.send("8", report(f"11={cancel.get('11')} 41=A 150=4 39=4 14=0"))
    assert soon(lambda: stage.held() == (0, 0))


def test_an_engine_that_keeps_its_numbers_is_told_a_refusal_once(stage):
    stage.define(pool={"mode": "unplugged"}).start()
    heard = []
    for number in (7, 8):
        trader = Peer(stage.dial(), "49=T 56=V", number=number)
        trader.send("A", "98=0 108=30")
        heard.append(bool(trader.take()))
    assert heard == [True, False]


def test_an_order_that_was_ended_by_hand_is_reserved_again_by_its_next_report_and_cancelled(stage, pair):
    pair.order("A", 300)
    pair.ack("A")
    user = stage.api.listed("orders")[0]["user"]
    stage.api.post("orders/end/", {"user": user, "order_id": "A", "reason": "It looks dead"})
    assert stage.held() == (0, 0)
    assert pair.code("11=B 41=A 38=400", "G") == "UNKNOWN_ORDER"
    pair.fill("A", 100, 100)
    assert stage.held() == (200, 100)
    assert "order A of T at SIM is live with 300 EUR" in soon(lambda: stage.alerts("FIX_RESTATED"))[0]
    stage.set_mode("unplugged")
    confirm_cancel(pair, pair.venue.take("F"), 100)
    see_out(pair)
    assert stage.held() == (0, 100)
