"""A message waits for what its reader may rely on, and for no more."""

import threading

import pytest

from common.concurrency import event_loop
from positions.models import Fill
from positions.runtime import functions, posting_steps
from tests.fix.stage import ORDER, PATIENCE, Peer, being_passed, report

pytestmark = pytest.mark.slow


@pytest.fixture
def calls(pair, monkeypatch):
    """The functions that the gateway calls in Redis while a trader waits."""
    pair.order("first", 1)
    found, call = [], functions.call

    def noting(function, *arguments):
        reply = call(function, *arguments)
        found.extend([function] * event_loop.is_current())
        return reply

    monkeypatch.setattr(functions, "call", noting)
    return found


def seen_at_once(trader: Peer):
    data = trader.socket.recv(2**16)
    being_passed.pop(data, None)
    return data


def test_an_order_and_each_report_of_it_are_one_call(stage, pair, calls):
    def calls_of(step):
        del calls[:]
        step()
        return calls

    assert calls_of(lambda: pair.order("A", 600)) == ["check"]
    assert calls_of(lambda: pair.ack("A")) == []
    pair.replace("B", "A", 500)
    assert calls_of(lambda: pair.report("11=B 41=A 150=5 39=0 38=500 14=0")) == ["change"]
    assert calls_of(lambda: pair.fill("B", 200, 200)) == ["lookup"]
    assert calls_of(lambda: pair.report("11=X 41=B 150=4 39=4 14=200")) == ["change"]
    assert stage.held() == (1, 200)


def test_a_cancel_frees_what_is_left_although_the_record_has_changed_unseen(stage, pair):
    pair.order("A", 600)
    stage.api.fill("100 EUR", "100 USD", order_id="A")
    assert stage.held() == (500, 100)
    pair.report("11=X 41=A 150=4 39=4 14=0")
    assert stage.held() == (0, 100)


def test_a_trader_sees_a_fill_once_it_is_stored_and_its_next_order_waits_until_it_counts(
    stage, pair, monkeypatch
):
    pair.order("A", 100)
    go_on, apply = threading.Event(), posting_steps.apply
    monkeypatch.setattr(posting_steps, "apply", lambda *a, **k: go_on.wait(PATIENCE) and apply(*a, **k))
    try:
        # Far more than was reserved, so only the fill itself can stop the next order.
        sent = pair.venue.send("8", report("11=A 17=E 150=F 39=2 32=900 31=1 14=900"))
        assert seen_at_once(pair.trader) == sent
        assert [fill.exec_id for fill in Fill.objects.all()] == ["E"]
        threading.Timer(0.3, go_on.set).start()
        assert pair.code("11=B 38=200") == "DOWNSIDE"
    finally:
        go_on.set()


def test_a_trader_that_has_seen_a_cancel_behind_a_fill_has_its_room_back(stage, pair):
    pair.order("A", 1000)
    reports = ["11=A 150=F 39=1 32=100 31=1 14=100", "11=A 150=4 39=4 14=100"]
    pair.venue.socket.sendall(b"".join(pair.venue.frame("8", report(text)) for text in reports))
    assert [pair.trader.take().get("150") for _ in reports] == ["F", "4"]
    assert stage.held() == (0, 100)
    pair.passes("D", f"{ORDER} 11=B 38=900")
