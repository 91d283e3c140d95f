"""Who may log on, and what bad or slow peers can do."""

import logging
import ssl
from contextlib import suppress

import pytest
import trustme

from fix import venues
from fix.models import InlineSession
from fix.process import logons
from tests.fix.stage import Pair, Peer, RunningGateway, address_of, frame, soon
from tests.nodes import free_port
from tests.support import apply_settings, user

pytestmark = pytest.mark.slow


def test_a_stranger_and_a_second_logon_are_told_why_and_the_venue_is_not_dialled(stage, pair, monkeypatch):
    monkeypatch.setattr(logons, "GRACE_SECONDS", 0.1)
    assert stage.refusal("49=nobody 56=V").startswith("UNKNOWN_CREDENTIAL")
    assert stage.refusal().startswith("ALREADY_LOGGED_ON")
    assert not stage.was_dialled()
    pair.order("A", 1)


def test_a_credential_may_be_a_comp_id_with_its_sub_id(stage):
    stage.define(comp_id="T2/desk").start()
    pair = stage.log_on(header="49=T2 50=desk 56=V")
    pair.order("A", 100)
    assert pair.code("11=B 38=1 50=elsewhere") == "INVALID_ORDER"
    stage.log_on(header="49=T2 50=elsewhere 56=V").order("A", 7)
    assert (stage.held(), stage.held(pool="other")) == ((100, 0), (7, 0))


def test_nothing_is_reserved_until_the_venue_has_taken_the_logon(stage):
    trader = Peer(stage.define().start().dial(), "49=T 56=V")
    trader.socket.sendall(
        trader.frame("A", "554=wrong") + trader.frame("D", "11=A 55=EUR/USD 54=1 40=1 38=5")
    )
    venue = Peer(stage.accept(), "49=V 56=T")
    venue.take("A")
    venue.send("5", "58=password")
    assert trader.take("5").get("58") == "password"
    venue.close()
    assert (trader.take(), stage.api.listed("orders")) == (None, [])


def test_a_venue_that_cannot_be_reached_is_named(stage):
    stage.define(connect=f"127.0.0.1:{free_port()}").start()
    assert stage.refusal().startswith("VENUE_UNREACHABLE")


@pytest.mark.parametrize(
    ("side", "data", "cause"),
    [
        ("trader", frame("0")[:-4] + b"999\x01", "garbled input from the trader: the CheckSum (10) is wrong"),
        ("trader", b"8=FIX.4.4\x019=70000\x01", "above the limit of 65,536"),
        ("venue", b"HTTP/1.1 400", "garbled input from the venue: a message must start"),
    ],
    ids=["checksum", "size", "venue"],
)
def test_garbled_input_closes_that_session_only(stage, pair, caplog, side, data, cause):
    bystander = stage.log_on(header="49=T2 56=V")
    getattr(pair, side).socket.sendall(data)
    assert (pair.trader.take(), pair.venue.take()) == (None, None)
    assert cause in caplog.text
    bystander.order("A", 1)


def test_a_connection_that_never_logs_on_is_closed(stage, monkeypatch, caplog):
    monkeypatch.setattr(logons, "LOGON_SECONDS", 1)
    stage.define().start()
    silent, slow, rude = (Peer(stage.dial(), "49=T 56=V") for _ in range(3))
    slow.socket.sendall(slow.frame("A")[:30])
    rude.send("D", "11=A")
    assert [one.take() for one in (silent, slow, rude)] == [None] * 3
    assert "no Logon within 1 s" in caplog.text
    assert not stage.was_dialled()


def test_idle_connections_are_bounded_and_keep_no_trader_out(stage, monkeypatch):
    monkeypatch.setattr(logons, "LOGON_SECONDS", 600)
    monkeypatch.setattr(logons, "MAX_WAITING", 5)
    stage.define().start()
    idle = [Peer(stage.dial(), "") for _ in range(8)]
    assert [one.take() for one in idle[:3]] == [None] * 3
    stage.log_on().order("A", 1)


@pytest.mark.parametrize(("writer", "reader"), [("trader", "venue"), ("venue", "trader")])
def test_a_slow_reader_holds_back_its_own_session_only(stage, pair, writer, reader):
    bystander, source = stage.log_on(header="49=T2 56=V"), getattr(pair, writer)
    source.socket.settimeout(1)
    frames, unsent = [], b""
    with suppress(TimeoutError):
        while len(frames) < 2000:
            if not unsent:
                frames.append(unsent := source.frame("0", f"58={'x' * 50_000}"))
            unsent = unsent[source.socket.send(unsent) :]
    # The kernel's buffers hold a few megabytes. Without a bound, all 100 would have been taken.
    assert len(frames) < 1000
    bystander.order("A", 1)
    assert [getattr(pair, reader).take().raw for _ in frames[:-1]] == frames[:-1]


def test_venues_apply_without_a_restart(stage):
    stage.start()
    pair = stage.define().log_on()
    assert pair.code("11=A 38=1 55=7") == "UNKNOWN_SYMBOL"
    stage.port = free_port()
    stage.define(symbols={"7": {"symbol": "EUR/USD"}})
    stage.dial()
    pair.order("B", 1, "55=7")
    venues.remove("SIM", actor="test")
    assert (pair.trader.take(), pair.venue.take()) == (None, None)


def test_a_session_is_cut_when_its_credential_goes_to_another_user(stage, pair):
    apply_settings(
        user("trader", "broker"),
        user("heir", "broker", downside="50", credentials=[{"id": 1, "venue": "SIM", "comp_id": "T"}]),
    )
    assert pair.trader.take() is None
    stage.log_on(pair).order("A", 5)
    assert stage.held(pool="heir") == (5, 0)


def test_a_port_that_is_taken_raises_an_alert(stage):
    stage.define(listen=address_of(stage.listener), connect="127.0.0.1:1").start()
    assert "cannot listen on" in soon(lambda: stage.alerts("FIX_LISTEN"))[0]


def test_a_credential_is_on_one_node_at_a_time_and_its_orders_follow_it(stage, pair):
    pair.order("A", 300)
    pair.ack("A")
    # Both nodes are on this machine, so the second gets the port once the first has stopped listening.
    first, second = stage.running, RunningGateway(stage.folder / "second")
    try:
        soon(lambda: stage.alerts("FIX_LISTEN"))
        (listener,) = first.gateway._listeners.values()
        first.loop.call_soon_threadsafe(listener.cancel)
        soon(lambda: second.gateway._listeners)
        assert stage.refusal().startswith("ALREADY_LOGGED_ON")
        pair.close()
        soon(lambda: not first.gateway.credentials.by_key["SIM", "T"].is_taken)
        pair = stage.log_on(pair)
        pair.replace("B", "A", 400)
        soon(lambda: InlineSession.objects.get().node == second.gateway.node.name)
        assert stage.held() == (400, 0)
    finally:
        second.stop()


def test_a_traders_password_is_kept_nowhere(stage, caplog, settings):
    caplog.set_level(logging.DEBUG, "fix")
    secrets = [("553", "me"), ("554", "hunter2"), ("925", "hunter2"), ("95", 7), ("96", "hunter2")]
    pair = stage.define().start().log_on(more=secrets)
    pair.passes("BE", "554=hunter2")
    pair.blocked("U9", "554=hunter2")
    pair.says("5", "58=hunter2")
    pair.trader.socket.sendall(frame("A", "554=hunter2")[:-4] + b"999\x01")
    pair.close()
    Peer(stage.dial(), "49=T 56=V").send("A", "554=hunter2", more=[("95", 3), ("96", "hunter2")])
    soon(lambda: "which connected for" in caplog.text)
    stage.running.stop()
    files = [*stage.folder.rglob("*.sqlite*"), *settings.REFLECTOR_HOME.glob("settings/*")]
    pages = [stage.api.get(path).content for path in ("events/", "alerts/", "fix/sessions/")]
    assert b"U9" in pages[-1]
    assert [
        text
        for text in (caplog.text.encode(), *pages, *(f.read_bytes() for f in files))
        if b"hunter2" in text
    ] == []


@pytest.fixture
def authority(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")
    return authority


def serving(authority, name):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert(name).configure_cert(context)
    return context


def test_tls_on_both_sides(stage, authority, tmp_path, caplog):
    ca, own = str(tmp_path / "ca.pem"), str(tmp_path / "own.pem")
    stage.define(listen_tls={"certificate": own, "client_ca": ca}, connect_tls={"ca": ca}).start()
    context = ssl.create_default_context(cafile=ca)
    plain = Peer(stage.dial(), "49=T 56=V")
    plain.send("A")
    with suppress(OSError), context.wrap_socket(stage.dial(), server_hostname="127.0.0.1") as anonymous:
        anonymous.sendall(frame("A"))
        assert anonymous.recv(1) == b""
    soon(lambda: caplog.text.count("TLS failed") == 2)
    assert not stage.was_dialled()

    context.load_cert_chain(own)
    trader = Peer(context.wrap_socket(stage.dial(), server_hostname="127.0.0.1"), "49=T 56=V")
    trader.send("A", "108=300")
    venue = Peer(serving(authority, "127.0.0.1").wrap_socket(stage.accept(), server_side=True), "49=V 56=T")
    stage.sockets += [trader.socket, venue.socket]
    pair = Pair(trader, venue)
    venue.take("A")
    pair.says("A")
    pair.order("A", 600)
    pair.fill("A", 600, 600, 2)
    assert (pair.code("11=B 38=600"), stage.held()) == ("DOWNSIDE", (0, 600))


@pytest.mark.parametrize(("name", "trusted"), [("elsewhere.example", True), ("127.0.0.1", False)])
def test_a_venue_that_cannot_prove_its_name_never_gets_the_logon(
    stage, authority, tmp_path, caplog, name, trusted
):
    stage.define(connect_tls={"ca": str(tmp_path / "ca.pem")} if trusted else {}).start()
    trader = Peer(stage.dial(), "49=T 56=V")
    trader.send("A")
    with pytest.raises((ssl.SSLError, ConnectionError)):
        serving(authority, name).wrap_socket(stage.accept(), server_side=True)
    assert trader.take("5").get("58").startswith("VENUE_UNREACHABLE")
    assert "certificate verify failed" in caplog.text


def test_a_session_that_logs_out_is_not_shown_as_disconnected(stage, pair):
    pair.passes("5")
    pair.says("5")
    pair.venue.close()
    credential = stage.running.gateway.credentials.by_key["SIM", "T"]
    assert soon(lambda: credential.figures.ended_by) == "the session logged out"
