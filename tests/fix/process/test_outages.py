"""Servers that are away, frozen or emptied, and a disk that is full."""

import asyncio
import shutil
import sqlite3
import threading

import pytest

from common.access import Caller
from common.concurrency import event_loop
from common.redis import client
from fix.models import InlineSession
from fix.process import credentials, node, node_files
from positions import tasks
from positions.fills import booking
from positions.models import Fill, Pool
from positions.orders import archive, order_check
from positions.recovery import resync
from tests.fix.stage import ORDER, PATIENCE, report, soon
from tests.pauses import frozen_server
from tests.support import redis_is_away

pytestmark = pytest.mark.slow


def impatient(workers):
    workers.timeout_seconds = 0.3


def patient_again(workers):
    workers.timeout_seconds = 60
    soon(lambda: not workers.is_stalled)


def lose_redis():
    client().flushall()
    tasks.keep_in_step()


def is_resynced():
    return not Pool.objects.get(name="trader").resync_required


def disk_is_full(*_, **__):
    raise sqlite3.OperationalError("database or disk is full")


def test_with_redis_frozen_orders_are_blocked_cancels_pass_and_all_is_put_right_afterwards(stage, pair):
    pair.order("A", 300)
    pair.order("B", 300)
    fill, redis = report("11=B 150=F 39=1 32=100 31=1 14=100"), stage.running.gateway.node.redis
    impatient(redis)
    impatient(stage.running.gateway.node.postgres)
    with frozen_server("valkey"):
        assert [pair.code(f"11={name} 38=10") for name in "CD"] == ["UNAVAILABLE"] * 2
        pair.passes("F", "11=X 41=A")
        pair.says("8", "11=X 41=A 150=4 39=4 14=0")
        pair.says("8", fill)
        for kind in ("q", "H", "V", "1"):
            pair.passes(kind)
    patient_again(redis)
    assert soon(lambda: stage.held() == (200, 100))
    pair.order("E", 700)


def test_with_redis_away_a_trader_can_log_on_to_cancel(stage, pair, monkeypatch):
    pair.order("A", 300)
    pair.close()
    with monkeypatch.context() as away:
        away.setattr("redis.connection.UnixDomainSocketConnection._connect", redis_is_away)
        away.setattr("redis.asyncio.connection.UnixDomainSocketConnection._connect", redis_is_away)
        client().execute_command("CLIENT KILL TYPE normal SKIPME no")
        stage.restart()
        pair = stage.log_on(pair)
        assert pair.code("11=B 38=1") == "UNAVAILABLE"
        pair.passes("F", "11=X 41=A")
        pair.says("8", "11=X 41=A 150=4 39=4 14=0")
        stage.restart()
    assert soon(lambda: stage.held() == (0, 0))


def test_a_yes_that_comes_too_late_is_not_forwarded_and_is_freed(stage, pair, monkeypatch):
    pair.order("first", 1)
    decide = order_check.decide

    def slow(*arguments):
        verdicts = decide(*arguments)
        event_loop.wait(asyncio.sleep(60))
        return verdicts

    monkeypatch.setattr(order_check, "decide", slow)
    impatient(redis := stage.running.gateway.node.redis)
    assert pair.code("11=A 38=300") == "UNAVAILABLE"
    patient_again(redis)
    assert soon(lambda: [one["status"] for one in stage.api.listed("orders", order_id="A")] == ["rejected"])
    assert stage.held() == (1, 0)


def test_an_order_whose_venue_leaves_while_it_is_decided_is_freed(stage, pair, monkeypatch):
    decide = order_check.decide

    def racing(*arguments):
        pair.venue.close()
        assert event_loop.blocking(pair.trader.take)() is None
        return decide(*arguments)

    monkeypatch.setattr(order_check, "decide", racing)
    pair.trader.send("D", f"{ORDER} 11=A 38=300")
    assert soon(lambda: [order["status"] for order in stage.api.listed("orders")] == ["rejected"])


def test_with_postgres_frozen_a_restarted_gateway_trades_on_and_no_fill_is_lost(stage, pair, monkeypatch):
    pair.order("A", 600)
    reports = [
        report("11=A 17=E 150=F 39=1 32=200 31=1 14=200"),
        report("11=A 17=F 150=F 39=1 32=300 31=1 14=500"),
        report("11=A 19=E 150=H 39=1 14=300"),
        report("11=A 150=4 39=4 14=300"),
    ]
    monkeypatch.setattr(node, "POSTGRES_SECONDS", 0.3)
    impatient(stage.running.gateway.node.postgres)
    with frozen_server("postgres"):
        for text in reports:
            pair.says("8", text)
        stage.restart()
        pair = stage.log_on(pair)
        assert pair.code("11=B 38=701") == "DOWNSIDE"
        pair.order("C", 700)
    soon(lambda: not stage.running.gateway.node.journal.waiting)
    assert (stage.held(), Fill.objects.count()) == ((700, 300), 2)


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("ends_first", [False, True])
def test_an_order_that_the_runtime_lost_while_its_fills_were_in_the_journal_frees_all(
    stage, pair, monkeypatch, ends_first, restarts
):
    pair.order("A", 600)
    pair.says("8", report("11=A 17=E 150=F 39=1 32=200 31=1 14=200"))
    later = [
        report("11=A 17=F 150=F 39=1 32=30 31=1 14=230"),
        report("11=A 17=G 150=F 39=1 32=4 31=1 14=234"),
    ]
    cancel = report("11=A 150=4 39=4 14=234")
    with monkeypatch.context() as broken:
        broken.setattr(booking, "book", lambda *_, **__: redis_is_away())
        pair.says("8", later[0])
        lose_redis()
        pair.says("8", later[1])
        assert stage.held() == (600, 200)
        if ends_first:
            pair.says("8", cancel)
        if restarts:
            stage.restart()
            pair = stage.log_on(pair)
    if not ends_first:
        assert soon(lambda: stage.held() == (366, 234))
        pair.says("8", cancel)
    assert soon(lambda: stage.held() == (0, 234))


def test_a_replace_that_the_runtime_lost_gets_its_earlier_fills(stage, pair, monkeypatch):
    pair.order("A", 600)
    archive.copy_orders()
    pair.passes("G", f"{ORDER} 11=B 41=A 38=500")
    pair.says("8", "11=B 41=A 150=5 39=0 38=500 14=0")
    pair.says("8", report("11=B 17=E 150=F 39=1 38=500 32=200 31=1 14=200"))
    with monkeypatch.context() as broken:
        broken.setattr(booking, "book", lambda *_, **__: redis_is_away())
        pair.says("8", report("11=B 17=F 150=F 39=1 38=500 32=30 31=1 14=230"))
        lose_redis()
        pair.says("8", report("11=B 17=G 150=F 39=1 38=500 32=4 31=1 14=234"))
    pair.says("8", report("11=B 150=4 39=4 38=500 14=234"))
    assert soon(lambda: stage.held() == (0, 234))


@pytest.mark.parametrize("ends_first", [False, True])
def test_a_second_loss_does_not_take_those_fills_from_it_again(stage, pair, monkeypatch, ends_first):
    pair.order("A", 600)
    pair.says("8", report("11=A 17=E 150=F 39=1 32=200 31=1 14=200"))
    cancel = report("11=A 150=4 39=4 14=234")
    with monkeypatch.context() as broken:
        broken.setattr(booking, "book", lambda *_, **__: redis_is_away())
        pair.says("8", report("11=A 17=F 150=F 39=1 32=30 31=1 14=230"))
        lose_redis()
        pair.says("8", report("11=A 17=G 150=F 39=1 32=4 31=1 14=234"))
        assert soon(lambda: stage.held() == (600, 200))
        if ends_first:
            pair.says("8", cancel)
        archive.copy_orders()
        # So that Postgres has the order as it was put on record anew, and nothing later.
        monkeypatch.setattr(resync, "_copy_everything", lambda tree: None)
    assert soon(lambda: stage.held() == (0 if ends_first else 366, 234) and is_resynced())
    lose_redis()
    soon(is_resynced)
    if not ends_first:
        pair.says("8", cancel)
    assert soon(lambda: stage.held() == (0, 234))


def test_a_fill_that_cannot_be_read_stops_its_user_while_postgres_is_frozen(stage, pair):
    unknown = report("11=A 55=XXX 150=F 39=2 32=1 31=1 14=1")
    impatient(stage.running.gateway.node.postgres)
    with frozen_server("postgres"):
        pair.says("8", unknown)
        assert pair.code("11=B 38=1") == "FILL_UNBOOKED"
    soon(lambda: not stage.running.gateway.node.journal.waiting)
    assert pair.code("11=C 38=1") == "FILL_UNBOOKED"


def test_a_fill_that_is_safe_nowhere_is_not_shown_and_comes_again(stage, pair, monkeypatch):
    pair.order("A", 600)
    fill = report("11=A 150=F 39=2 32=600 31=1 14=600")
    with monkeypatch.context() as broken:
        broken.setattr(booking, "book", lambda *_, **__: redis_is_away())
        broken.setattr(node_files.JournalFile, "append", disk_is_full)
        pair.venue.send("8", fill)
        assert pair.trader.take() is None
    pair = stage.log_on(pair)
    pair.says("8", fill, number=2)
    assert stage.held() == (0, 600)
    assert soon(lambda: stage.alerts("FIX_DISK"))


def test_a_fill_whose_booking_always_fails_is_kept_and_holds_up_no_other(stage, pair, monkeypatch, caplog):
    book = booking.book
    monkeypatch.setattr(
        booking, "book", lambda fills, **by: 1 / all(f.exec_id != "E" for f in fills) and book(fills, **by)
    )
    for exec_id in "EF":
        pair.fill("A", 10, 10, text=f"17={exec_id}")
    assert "ZeroDivisionError" in soon(lambda: stage.alerts("FILL_UNBOOKED"))[0]
    assert soon(lambda: stage.held() == (0, 10))
    caplog.clear()


def test_orders_that_a_release_would_leave_unreserved_are_reserved_again(stage, pair):
    pair.order("A", 300)
    stage.running.stop()
    lose_redis()
    assert stage.api.post("pools/trader/release/", {"reason": "in a hurry"}).status_code == 200
    assert stage.held() == (0, 0)
    stage.start()
    assert soon(lambda: stage.held() == (300, 0))


def test_two_credentials_of_one_user_each_answer_for_their_own_orders(stage):
    credentials = [{"id": number, "venue": "SIM", "comp_id": name} for number, name in ((1, "T"), (3, "T3"))]
    stage.define(pool={"credentials": credentials}).start()
    for name, quantity in (("T", 300), ("T3", 200)):
        stage.log_on(header=f"49={name} 56=V").order(name, quantity)
    tasks.keep_in_step()
    lose_redis()
    soon(is_resynced)
    assert stage.held() == (500, 0)


def test_with_a_full_disk_orders_are_blocked_and_cancels_pass(stage, pair, monkeypatch):
    pair.order("A", 600)
    monkeypatch.setattr(node_files.OrderFile, "save", disk_is_full)
    assert pair.code("11=B 38=1") == "UNAVAILABLE"
    pair.passes("F", "11=X 41=A")
    pair.report("11=X 41=A 150=4 39=4 14=0")
    assert stage.held() == (0, 0)


@pytest.mark.parametrize("connected", [True, False])
def test_the_gateway_answers_a_resync_from_a_list_that_survives_its_restart(stage, pair, connected):
    pair.order("A", 300)
    pair.fill("A", 100, 100)
    pair.order("B", 200)
    pair.replace("C", "B", 250)
    pair.order("ended", 50)
    pair.report("11=ended 150=4 39=4 14=0")
    stage.restart()
    pair = stage.log_on(pair) if connected else pair
    lose_redis()
    soon(is_resynced)
    assert soon(lambda: stage.held() == (450, 100))
    pair = pair if connected else stage.log_on(pair)
    pair.report("11=C 41=B 150=5 39=0 14=0")
    assert stage.held() == (450, 100)
    assert pair.code("11=D 38=451") == "DOWNSIDE"
    pair.order("E", 450)


def test_a_resync_knows_the_fills_under_ids_that_were_lost(stage, pair):
    pair.order("A", 300)
    pair.fill("A", 100, 100)
    for new, old in ("BA", "CB"):
        pair.replace(new, old, 400)
        pair.report(f"11={new} 41={old} 150=5 39=1 14=100")
    lose_redis()
    soon(is_resynced)
    assert soon(lambda: stage.held() == (300, 100))
    pair.report("11=C 150=4 39=4 14=100")
    assert stage.held() == (0, 100)


def test_a_list_that_a_power_loss_may_have_cut_short_is_not_given_as_an_answer(stage, pair, monkeypatch):
    monkeypatch.setattr(credentials, "AGAIN_SECONDS", 0.1)
    pair.passes("0")
    # The disk as it was before the order.
    (stage.folder / "crashed").mkdir()
    with sqlite3.connect(stage.folder / "node/orders.sqlite") as file:
        file.backup(sqlite3.connect(stage.folder / "crashed/orders.sqlite"))
    pair.order("A", 300)
    stage.running.stop()
    tasks.keep_in_step()
    lose_redis()
    monkeypatch.setattr(node, "_boot_id", lambda: "another")
    stage.start("crashed")
    assert soon(lambda: [text for text in stage.alerts("RESYNC_REQUIRED") if "may lack orders" in text])
    pair = stage.log_on(pair)
    assert (pair.code("11=B 38=1"), stage.held()) == ("RESYNC_REQUIRED", (300, 0))

    assert stage.api.post("pools/trader/release/", {"reason": "checked"}).status_code == 200
    pair.report("11=A 150=4 39=4 14=0")
    assert stage.held() == (0, 0)
    soon(lambda: not stage.running.gateway.credentials.by_key["SIM", "T"].orders.state.is_doubtful)
    lose_redis()
    soon(is_resynced)


def assert_it_awaits_a_risk_manager(stage, pair):
    assert soon(lambda: [text for text in stage.alerts("RESYNC_REQUIRED") if "may lack orders" in text])
    assert (pair.code("11=B 38=900"), is_resynced()) == ("RESYNC_REQUIRED", False)


@pytest.mark.parametrize("put_back", ["the folder", "its changed files"])
def test_a_list_from_a_backup_does_not_end_a_resync(stage, pair, put_back):
    own, backup = stage.folder / "node", stage.folder / "backup"
    pair.order("old", 50)
    stage.running.stop()
    shutil.copytree(own, backup)
    stage.start().log_on(pair).order("A", 900)
    stage.running.stop()
    if put_back == "the folder":
        shutil.rmtree(own)
        shutil.copytree(backup, own)
    else:
        shutil.copy2(backup / "orders.sqlite", own)
    InlineSession.objects.all().delete()  # Postgres has gone back too.
    lose_redis()
    # The doubt outlasts a restart.
    stage.start().restart()
    assert_it_awaits_a_risk_manager(stage, stage.log_on(text="141=Y"))


@pytest.mark.parametrize("postgres_has", ["a list", "none"])
def test_a_node_without_a_list_of_its_own_does_not_end_a_resync(stage, pair, postgres_has):
    pair.order("A", 900)
    pair.close()
    stage.running.stop()
    if postgres_has == "none":
        InlineSession.objects.all().delete()
    lose_redis()
    assert_it_awaits_a_risk_manager(stage, stage.start("new").log_on(pair))


def test_a_folder_that_was_moved_is_trusted_again_once_the_runtime_agrees_with_it(stage, pair):
    pair.order("A", 300)
    stage.running.stop()
    shutil.copytree(stage.folder / "node", stage.folder / "moved")
    (credential,) = stage.start("moved").running.gateway.credentials.by_key.values()
    soon(lambda: not credential.orders.state.is_doubtful)
    lose_redis()
    soon(is_resynced)
    assert stage.held() == (300, 0)


def test_a_doubtful_list_that_meets_a_new_resync_on_its_way_does_not_end_it(stage, pair):
    pair.order("A", 300)
    stage.running.stop()
    tasks.keep_in_step()
    lose_redis()
    answer = resync.resync("trader", [], Caller("fix:SIM:T", "gateway"), may_lack_orders=True)
    assert (answer.awaiting, is_resynced(), stage.held()) == (["a risk manager"], False, (300, 0))


@pytest.mark.parametrize("clean_up", ["fails", "is stuck"])
def test_the_gateway_stops_whatever_becomes_of_a_chores_clean_up(stage, monkeypatch, clean_up):
    began = threading.Event()

    async def resync(_):
        try:
            began.set()
            await asyncio.Event().wait()
        finally:
            if clean_up == "fails" and not failed:
                failed.append(True)
                disk_is_full()
            elif clean_up == "is stuck":
                await asyncio.Event().wait()

    failed = []
    monkeypatch.setattr(credentials.LocalCredentials, "resync", resync)
    monkeypatch.setattr(node, "CLEAN_UP_SECONDS", 0.1)
    stage.define().start()
    assert began.wait(PATIENCE)
    stage.running.stop()
    assert not stage.running.thread.is_alive()
