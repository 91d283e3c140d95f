import os
from contextlib import ExitStack
from urllib.parse import quote

import psutil
import pytest
import redis
from django.conf import settings

from common.disk import Room
from reflector_site.home import socket_folder
from reflector_site.node.embedded import valkey_log
from reflector_site.node.embedded.valkey import Valkey
from reflector_site.node.monitoring import shared_counters
from reflector_site.node.processes import wait_for_exit
from tests.disks import NO_SMALL_DISK, filled, small_disk
from tests.nodes import HttpApi, Node, eventually
from tests.pauses import frozen
from tests.support import apply_settings, fill_body, order_body, user

pytestmark = pytest.mark.slow

GB = 2**30


@pytest.fixture
def disk(tmp_path):
    with small_disk(tmp_path / "home", 400) as is_mounted:
        if not is_mounted:
            pytest.skip(NO_SMALL_DISK)
        yield tmp_path / "home"


@pytest.mark.parametrize(
    ("free", "size", "marks"),
    [
        (6, 1000, (False, False)),
        (4, 1000, (True, False)),
        (0.2, 1000, (True, True)),
        (0.21, 1, (False, False)),
        (0.06, 1, (True, False)),
        (0.04, 1, (True, True)),
    ],
)
def test_the_marks_suit_large_and_small_disks(tmp_path, free, size, marks):
    room = Room(tmp_path, free * GB, size * GB)
    assert (room.is_low, room.is_full) == marks


@pytest.fixture
def valkey(disk):
    server = Valkey(disk, disk / "run")
    server.start()
    server.redis = redis.Redis(unix_socket_path=str(disk / "run/redis.sock"), protocol=2)
    server.redis.set("early", 1)
    yield server
    if server.process():
        kill(server)


def kill(server):
    process = server.process()
    process.kill()
    wait_for_exit(process, 30)


@pytest.mark.parametrize("end", [Valkey.stop, kill])
def test_valkey_keeps_its_files_if_every_write_has_reached_them(valkey, end):
    end(valkey)
    valkey.start()
    assert valkey.redis.get("early") == b"1"


@pytest.mark.parametrize("end", [Valkey.stop, kill])
@pytest.mark.parametrize("log", ["as it is", "ending with a page", "emptied"])
def test_valkey_starts_empty_after_a_write_that_it_acknowledged_and_lost(valkey, disk, end, log):
    if log == "ending with a page":
        with valkey.log.open("ab") as file:
            file.write(b" " * (-file.tell() % 4096))
    elif log == "emptied":
        os.truncate(valkey.log, 0)
    with filled(disk):
        assert valkey.redis.set("late", "x" * 10_000)
        end(valkey)
    valkey.start()
    assert (valkey.redis.keys(), (disk / "valkey.untrusted/appendonlydir").exists()) == ([], True)


def test_valkey_that_has_made_up_for_a_failed_write_stops_cleanly(valkey, disk):
    with filled(disk):
        valkey.redis.set("late", "x" * 10_000)
        assert valkey.answers()
    eventually(lambda: valkey.redis.info("persistence")["aof_last_write_status"] == "ok")
    valkey.stop()
    valkey.start()
    assert valkey.redis.strlen("late") == 10_000


def test_without_room_for_its_log_valkey_is_not_trusted_after_a_kill(valkey, monkeypatch):
    monkeypatch.setattr(valkey_log, "_fallocate", None)
    valkey.stop()
    valkey.start()
    assert valkey.redis.keys() == [b"early"]
    kill(valkey)
    valkey.start()
    assert valkey.redis.keys() == []


def problems(api, path="/healthz"):
    return " / ".join(api.request("GET", path).json()["problems"])


def test_a_node_warns_stops_in_time_and_loses_no_order_to_a_full_disk(tmp_path, disk):
    with Node(tmp_path) as node:
        node.apply(user(downside="1200000"), rates={"EUR": "1"})
        api = node.up().api()
        fill = fill_body("1 EUR", "1 USD", trade_date=api.position()["business_date"])
        with filled(disk, leaving_megabytes=60):
            assert (
                "MB of 400 are free"
                in eventually(lambda: api.listed("alerts", code="DISK_LOW"))[0]["message"]
            )
            assert (api.codes("buy", 1), problems(api)) == ([], "")
        with filled(disk, leaving_megabytes=19):
            eventually(lambda: api.post("orders/?dry_run=true", order_body("buy", 1)).status_code == 503)
            for said in (
                api.post("orders/", order_body("buy", 1)).json()["error"],
                problems(api),
                node.run("ready", status=1).stderr,
                eventually(lambda: api.listed("alerts", code="DISK_FULL"))[0]["message"],
            ):
                assert f"the disk under {disk}" in said
            assert api.post("fills/", fill).status_code == 201
        assert (api.codes("buy", 1), problems(api)) == ([], "")

        # All at once, while the tree still has its lease. A list is more than the file's last page holds.
        orders = [order_body("buy", 10_000) for _ in range(100)]
        with ExitStack() as full:
            # Or one of their writes could be the first that fails.
            with frozen(node.child("worker")), frozen(node.child("beat")):
                node.redis().hset("rf:{1}:head", "lease_ms", 2**50)
                full.enter_context(filled(disk))
                assert {one["decision"] for one in api.post("orders/", orders).json()} == {"accepted"}
            assert "Traceback" not in node.said()
            node.stop()
        node.up()
        assert api.codes("buy", 1_000_000)[0] == "RESYNC_REQUIRED"


@pytest.mark.parametrize("workers", ["1", "2"])
def test_with_a_full_home_a_web_node_starts_decides_counts_and_stops_a_pool(api, tmp_path, disk, workers):
    apply_settings(user(downside=100))
    outside = {
        "DATABASE_URL": f"postgres://reflector@/reflector?host={quote(str(socket_folder()))}",
        "REDIS_URL": settings.REDIS_URL,
        "REFLECTOR_SECRET_KEY": "x" * 50,
    }
    with filled(disk), Node(tmp_path, REFLECTOR_WEB_WORKERS=workers, **outside) as node:
        web = HttpApi(node.up("--only", "web").port, api.token)
        (server,) = psutil.Process(node.process.pid).children()
        processes = server.children()
        for route in ("orders/", "order-events/", "heartbeat/", "fills/", "fills/bust/"):
            assert (web.post(route, [1]).status_code, HttpApi(web.port).post(route).status_code) == (400, 401)
        assert web.codes("buy", 1) == []
        assert web.patch("pools/trader/", {"limits": {"downside": 50}}).status_code == 200
        assert web.patch("pools/trader/", {"mode": "locked"}).status_code == 200
        assert web.codes("buy", 1) == ["LOCKED"]
        assert b'reasons_total{code="LOCKED"} 1.0' in web.request("GET", "/metrics").content
        assert (server.children(), node.stop()) == (processes, 0)
        assert "Traceback" not in node.said(), node.said()


def test_a_process_without_room_for_its_counters_counts_alone(disk, monkeypatch, capsys):
    monkeypatch.setenv(shared_counters.VARIABLE, str(disk))
    with filled(disk):
        shared_counters.take_room()
    assert (shared_counters.VARIABLE in os.environ, list(disk.iterdir())) == (False, [])
    assert "count each web process alone" in capsys.readouterr().err
