"""The client against the real API, behind a front that misbehaves on request."""

import threading
import time
from dataclasses import replace
from datetime import date, timedelta
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from django.db import connection
from django.test import Client as InProcess

from positions import calendar
from positions.models import Pool
from positions.pools import user_blocks
from reflector_client import Client, FarFill, FarLeg, Fill, Order, Reason, Refused, Unavailable
from tests.nodes import free_port
from tests.support import Api, apply_settings, user

pytestmark = pytest.mark.slow

NAME = "fund #1?"


class Front(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests += 1
        headers = {"Authorization": self.headers["Authorization"]}
        reply = InProcess().generic(self.command, self.path, body, "application/json", headers=headers)
        connection.close()
        # The work is done by now: only the reply suffers.
        mishap = self.server.mishaps.pop(0) if self.server.mishaps else (reply.status_code, reply.content)
        if mishap != "drop":
            self.send_response(mishap[0])
            self.end_headers()
            self.wfile.write(mishap[1])

    do_GET = do_POST

    def log_message(self, *_):
        pass


@pytest.fixture
def front(db):
    apply_settings(user(NAME, downside="1000"))
    with HTTPServer(("127.0.0.1", 0), Front) as server:
        server.mishaps, server.requests = [], 0
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@pytest.fixture
def client(front):
    with Client(
        f"http://127.0.0.1:{front.server_port}/", Api("gateway").token, timeout_seconds=60, retry_seconds=60
    ) as client:
        yield client


def buy(order_id, quantity):
    return Order(NAME, order_id, "EUR/USD", "buy", quantity, "1")


def fill_of(order_id, amount):
    legs = {"buy_ccy": "EUR", "buy_amt": amount, "sell_ccy": "USD", "sell_amt": amount}
    return Fill(user=NAME, exec_id="X", order_id=order_id, trade_date=calendar.today(), **legs)


def eur(client):
    held = client.position(NAME)["currencies"]["EUR"]
    return held["bought"], held["buying"]


def test_an_order_goes_through_its_whole_life(client):
    assert client.order(buy("A", Decimal("6E+2")))
    assert client.headroom(NAME, "EUR/USD", "buy", 1) == 400
    assert client.fills([fill_of("A", "100.5")]) == ["booked"]
    assert eur(client) == ("100.5", "499.5")
    assert client.bust(NAME, "X", calendar.today()) == "busted"
    assert client.report(NAME, "A", "canceled") == "applied"
    assert client.position(NAME)["currencies"] == {}


def test_a_rejection_is_false_and_says_why(client):
    accepted, rejected = client.orders([buy("A", 600), buy("B", 600)], dry_run=True)
    assert (bool(accepted), bool(rejected)) == (True, False)
    assert rejected.reasons == (Reason("DOWNSIDE", NAME, "1000.00", "1200.00"),)


@pytest.mark.parametrize("mishap", ["drop", (503, b'{"error": "away"}'), (502, b"<html>"), (200, b'{"orde')])
def test_a_lost_reply_is_asked_for_again_and_counts_once(client, front, mishap):
    front.mishaps = [mishap, mishap]
    assert client.order(buy("A", 600))
    front.mishaps = [mishap]
    assert client.fill(fill_of("A", 100)) == "seen"
    assert (front.requests, eur(client)) == (5, ("100", "500"))


def test_a_bad_request_is_not_retried_and_names_its_field(client, front):
    with pytest.raises(Refused) as refused:
        client.order(buy("A", "-1"))
    assert (refused.value.status, refused.value.field, front.requests) == (400, "quantity", 1)


def test_without_a_server_there_is_no_decision():
    with pytest.raises(Unavailable):
        Client(f"http://127.0.0.1:{free_port()}", "token", retry_seconds=0.1).order(buy("A", 1))


def test_a_float_is_never_sent(client, front):
    with pytest.raises(TypeError, match="quantity is a float"):
        client.order(buy("A", 0.1))
    assert front.requests == 0


def test_a_heartbeat_asks_for_a_resync_until_it_is_sent(client):
    user_blocks.set_resync(list(Pool.objects.all()), True, summary="test", actor="test")
    assert client.heartbeat().resync_required == [NAME]
    forward = Order(NAME, "A", "EUR/USD", "buy", 5, settle_date=date(2150, 1, 5))
    assert client.resync(NAME, [forward]).adopted == ["A"]
    assert client.heartbeat(NAME).resync_required == []


def test_of_several_urls_it_keeps_to_the_one_that_answers(front):
    urls = [f"http://127.0.0.1:{port}" for port in (free_port(), front.server_port)]
    with Client(urls, Api("gateway").token, retry_seconds=0) as client:
        assert client.order(buy("A", 1))
        front.mishaps = ["drop"]
        with pytest.raises(Unavailable):
            client.order(buy("B", 1))
        assert (client.order(buy("B", 1)).repeated, front.requests) == (True, 3)


@pytest.mark.parametrize("ask", [lambda client: client.order(buy("Z", 1)), lambda client: client.heartbeat()])
def test_with_a_list_of_live_orders_it_resyncs_by_itself(front, ask):
    book = {buy("lost", 600): 0}
    with Client(
        f"http://127.0.0.1:{front.server_port}", Api("gateway").token, live_orders=lambda _: book
    ) as client:
        # The first is not in the gateway's book yet, and the second is no longer.
        assert all(client.orders([buy("just accepted", 30), buy("canceled", 5)]))
        client.report(NAME, "canceled", "canceled")
        user_blocks.set_resync(list(Pool.objects.all()), True, summary="test", actor="test")
        ask(client)
        assert eur(client) == ("0", "630")
        assert [client.order(buy(str(size), size)).codes for size in (371, 370)] == [["DOWNSIDE"], []]


def test_no_order_is_decided_while_its_users_list_is_on_its_way(front):
    asked, sent = threading.Event(), []

    def live_orders(_):
        asked.set()
        time.sleep(0.3)
        sent.append(front.requests)
        return []

    with Client(
        f"http://127.0.0.1:{front.server_port}", Api("gateway").token, live_orders=live_orders
    ) as client:
        user_blocks.set_resync(list(Pool.objects.all()), True, summary="test", actor="test")
        beating = threading.Thread(target=client.heartbeat)
        beating.start()
        assert asked.wait(30)
        assert client.order(buy("A", 600))
        beating.join()
        assert (sent, eur(client)) == ([1], ("0", "600"))


@pytest.mark.parametrize("live_orders", [lambda _: None, lambda _: 1 / 0])
def test_without_a_list_the_user_stays_blocked(front, live_orders):
    user_blocks.set_resync(list(Pool.objects.all()), True, summary="test", actor="test")
    with Client(
        f"http://127.0.0.1:{front.server_port}", Api("gateway").token, live_orders=live_orders
    ) as client:
        assert [client.order(buy(name, 1)).codes for name in "AB"] == [["RESYNC_REQUIRED"]] * 2


def test_a_swap_is_ordered_sized_and_filled(client):
    apply_settings(user(NAME, downside="1000", all_dates=True), rates={"EUR": "1"})
    far = FarLeg(calendar.today() + timedelta(40), Decimal(1))
    assert client.headroom(NAME, "EUR/USD", "buy", 1, far=far) == 1000
    assert client.order(replace(buy("A", 1000), far=far))
    (reason,) = client.order(replace(buy("B", 1), far=far)).reasons
    assert (reason.code, bool(reason.peak_date)) == ("DOWNSIDE", True)
    back = FarFill(settle_date=far.settle_date, buy_amt=1000, sell_amt=1000)
    client.fill(replace(fill_of("A", 1000), far=back))
    assert (eur(client), client.position(NAME)["live_orders"]) == (("1000", "0"), 0)
