import logging
import socket

import pytest
from django.test import Client

from fix.models import DropCopySession, Sighting
from fix.protocol.endpoint import Endpoint, SessionEnded
from fix.protocol.messages import Message
from fix.records import bypass, drop_copy_sessions
from positions.models import Fill
from tests.fix.stage import PATIENCE, Peer, RunningGateway, address_of, message, report, soon
from tests.support import redis_is_away

pytestmark = pytest.mark.slow


@pytest.fixture
def copying(stage, monkeypatch):
    """The venue's side of the drop copy."""
    monkeypatch.setenv("SIM_PASSWORD", "hunter2")
    listener = socket.create_server(("127.0.0.1", 0))
    listener.settimeout(PATIENCE)
    stage.sockets.append(listener)

    class Copying:
        def define(self, venue=None, **more):
            copy = {
                "connect": address_of(listener),
                "sender": "DC",
                "target": "V",
                "password_env": "SIM_PASSWORD",
            }
            stage.define(drop_copy=copy | more, **(venue or {}))
            return self

        def accept(self, number=1, version="FIX.4.4", answer=True):
            venue = Peer(stage.accept(listener), "49=V 56=DC", version, number)
            venue.take("A")
            if answer:
                venue.send("A", "98=0 108=30")
            return venue

        def start(self, **more):
            self.define(**more)
            stage.start()
            return self.accept(version=more.get("version", "FIX.4.4"))

    return Copying()


def fill(exec_id, text="128=T"):
    return report(f"17={exec_id} 11=O{exec_id} 150=F 39=2 32=10 31=1 {text}")


def settle(venue):
    """Returns once the gateway has dealt with all that was sent."""
    venue.send("1", "112=there")
    assert venue.take("0").get("112") == "there"


def booked():
    return list(Fill.objects.order_by("pk").values_list("exec_id", flat=True))


def fix_problems():
    return [problem for problem in Client().get("/readyz").json()["problems"] if "FIX" in problem]


@pytest.mark.parametrize(
    ("version", "expected"),
    [
        ("FIX.4.2", {"96": "hunter2"}),
        ("FIX.4.4", {"554": "hunter2"}),
        ("FIXT.1.1", {"554": "hunter2", "1137": "9"}),
    ],
)
def test_it_logs_on_with_the_password_and_books_for_the_user_that_a_report_names(
    stage, copying, version, expected
):
    venue = copying.start(version=version, venue={"listen": None, "connect": None})
    assert venue.heard[0].only(["96", "554", "1137"]) == expected
    for exec_id, text in enumerate(["128=T", "115=T2", "1=T", "128=T2 1=T"]):
        venue.send("8", fill(exec_id, text))
    venue.send("8", report("128=T 150=H 19=0"))
    settle(venue)
    assert (stage.held(), stage.held(pool="other"), Sighting.objects.count()) == ((0, 10), (0, 20), 0)


def test_a_gap_is_asked_for_also_after_a_second_disconnect_and_a_restart(stage, copying):
    venue = copying.start()
    venue.send("8", fill("A"))
    venue.number += 1
    venue.send("8", fill("C"))
    assert venue.take("2").only(["7", "16"]) == {"7": "3", "16": "0"}
    assert booked() == ["A"]
    stage.restart()
    venue = copying.accept(5)
    assert venue.heard[0].number == 3
    assert venue.take("2").get("7") == "3"
    for number, exec_id in [(2, "A"), (3, "B"), (4, "C")]:
        venue.send("8", fill(exec_id), number=number)
    venue.send("4", "123=Y 36=6", number=5)
    settle(venue)
    assert (booked(), DropCopySession.objects.get().next_in) == (["A", "B", "C"], 7)


def test_a_resend_request_gets_a_gap_fill(copying):
    venue = copying.start()
    settle(venue)
    venue.send("2", "7=1 16=0")
    assert venue.take("4").only(["34", "43", "123", "36"]) == {"34": "1", "43": "Y", "123": "Y", "36": "3"}


def test_the_number_moves_only_with_its_fill(stage, copying, monkeypatch):
    venue = copying.start()
    settle(venue)
    renew = drop_copy_sessions.renew
    with monkeypatch.context() as broken:
        broken.setattr(
            drop_copy_sessions,
            "renew",
            lambda row, **to: redis_is_away() if "fills" in to else renew(row, **to),
        )
        venue.send("8", fill("A"))
        assert venue.take() is None
    assert (booked(), DropCopySession.objects.get().next_in) == ([], 3)
    venue = copying.accept(4)
    assert venue.take("2").get("7") == "3"
    venue.send("8", fill("A"), number=3)
    assert soon(booked) == ["A"]


def test_a_fill_that_cannot_be_booked_is_kept_and_holds_up_no_other(stage, copying):
    venue = copying.start()
    venue.socket.sendall(
        b"".join(
            venue.frame("8", text) for text in (fill("A", "128=nobody"), fill("B", "128=T 55=?"), fill("C"))
        )
    )
    settle(venue)
    kept = stage.api.listed("fix/unbooked-fills")
    assert ([one["user"] for one in kept], booked()) == (["trader", ""], ["C"])
    stage.define(comp_id="nobody")
    assert stage.api.post(f"fix/unbooked-fills/{kept[1]['id']}/book/", {"reason": "added"}).status_code == 200
    assert stage.held() == (0, 20)


def test_only_a_fill_that_did_not_pass_the_gateway_is_a_bypass(stage, copying, monkeypatch):
    venue = copying.start()
    pair = stage.log_on()
    pair.order("OA", 10)
    pair.order("OB", 10)
    pair.says("8", fill("A", ""))
    venue.send("8", fill("C", "128=T 11=unknown"))
    settle(venue)
    pair.says("8", fill("C", "11=unknown"))
    pair.close()
    for exec_id in "ABD":
        venue.send("8", fill(exec_id))
    settle(venue)
    monkeypatch.setattr(bypass, "GRACE_SECONDS", 0)
    soon(lambda: not Sighting.objects.filter(in_doubt=True).exists())
    assert stage.alerts("BYPASS") == ["trader: fill D of T at SIM did not pass the gateway"]
    assert stage.held() == (0, 40)


def test_a_session_that_is_down_raises_one_alert_and_is_not_ready_and_shows_no_password(
    stage, copying, caplog, settings
):
    caplog.set_level(logging.DEBUG, "fix")
    copying.define()
    assert fix_problems() == ["1 FIX drop copy session(s) are down"]
    stage.start()
    for number in (1, 2, 3):
        copying.accept(number, answer=False).send("5", "58=hunter2?")
    venue = copying.accept(4, answer=False)
    assert stage.alerts("DROP_COPY_DOWN") == ["The drop copy of SIM is down: the other side logged out: ***?"]
    shown = [stage.api.get(path).text for path in ("fix/sessions/", "events/")]
    shown += [caplog.text, *(file.read_text() for file in settings.REFLECTOR_HOME.glob("settings/*"))]
    assert [text for text in shown if "hunter2" in text] == []
    venue.send("A", "98=0 108=30")
    soon(lambda: not fix_problems())


def test_a_password_that_is_not_set_is_named(stage, copying):
    copying.define(password_env="NOT_SET")
    stage.start()
    assert "password_env names is not set" in soon(lambda: stage.alerts("DROP_COPY_DOWN"))[0]


def test_one_node_holds_the_session_and_another_takes_over(stage, copying):
    venue = copying.start(venue={"listen": None, "connect": None})
    first, stage.running = stage.running, RunningGateway(stage.folder / "second")
    try:
        soon(lambda: stage.running.gateway._copies)
        venue.send("8", fill("A"))
        settle(venue)
        assert DropCopySession.objects.get().node == first.gateway.node.name
    finally:
        first.stop()
    venue = copying.accept(venue.number)
    venue.send("8", fill("B"))
    settle(venue)
    assert (booked(), venue.heard[0].number) == (["A", "B"], 3)


def test_one_that_is_stopped_just_as_postgres_answers_hangs_up(stage, copying):
    venue = copying.start()
    settle(venue)
    gateway = stage.running.gateway
    (_, task), start = gateway._copies["SIM"], gateway.node.background.start

    def start_and_stop_at_the_answer(function, *arguments):
        answer = start(function, *arguments)
        if function is drop_copy_sessions.advance:
            gateway.node.background.start = start
            answer.add_done_callback(lambda _: task.cancel())
        return answer

    gateway.node.background.start = start_and_stop_at_the_answer
    venue.send("1", "112=there")
    assert venue.take() is None


def logged_on(next_in=1, first=None):
    end = Endpoint("FIX.4.4", {"49": "V", "56": "T"}, next_in=next_in, beat=10)
    end.log_on()
    end.receive(message("A", "", first or next_in), 0)
    end.take_outbox()
    return end


def test_an_endpoint_beats_tests_a_silent_peer_and_gives_up():
    end, said = logged_on(), []
    for now in (9, 10, 14):
        end.tick(now)
        said.append((data := end.take_outbox()) and Message(data).msg_type)
    assert said == [b"", "0", "1"]
    with pytest.raises(SessionEnded, match="silent"):
        end.tick(27)


def test_an_endpoint_asks_again_for_a_gap_that_stays_open():
    end = logged_on()
    assert not any(end.receive(message("8", "", number), 1) for number in (5, 6))
    assert Message(end.take_outbox()).get("7") == "2"
    end.tick(12)
    assert Message(end.take_outbox()).get("7") == "2"


@pytest.mark.parametrize(
    ("text", "number", "cause"), [("", 3, "too low"), ("49=other", 8, "not this session's")]
)
def test_an_endpoint_logs_out_of_a_session_that_is_out_of_step(text, number, cause):
    end = logged_on(7)
    with pytest.raises(SessionEnded, match=cause):
        end.receive(message("8", text, number), 0)
    assert Message(end.take_outbox()).msg_type == "5"


def test_an_endpoint_follows_a_venue_that_starts_from_one():
    assert logged_on(500, first=1).receive(message("8", "", 2), 0)
