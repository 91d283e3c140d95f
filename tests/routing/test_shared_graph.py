"""Each GraphCopy stands for a web process. Every test runs on Valkey, and on Redis where it is installed."""

import random
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path

import pytest

from common.redis import client, shards
from routing.engine.routes import Bounds
from routing.publishing import Quote, Withdrawal, publish_quotes, withdraw
from routing.store import graph_copy, keys, price_updates, records
from routing.store.graph_copy import GraphCopy
from tests import support

A, B = ("X", "A"), ("X", "B")


@pytest.fixture(scope="module")
def redis_url():
    if not shutil.which("redis-server"):
        pytest.skip("redis-server is not installed")
    with tempfile.TemporaryDirectory() as folder:
        socket = Path(folder) / "redis.sock"
        command = ["redis-server", "--port", "0", "--unixsocket", socket, "--save", "", "--dir", folder]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as server:
            while server.poll() is None and not socket.exists():
                time.sleep(0.02)
            yield f"unix://{socket}"
            server.terminate()


@pytest.fixture(autouse=True, params=["valkey", "redis"])
def server(request, db, settings):
    if request.param == "redis":
        settings.REDIS_URL = request.getfixturevalue("redis_url")
        shards.forget_all()
        client().flushall()
    yield
    shards.forget_all()


def quote(time_ns, bid, exchange="X", base="A"):
    return Quote(time_ns, exchange, base, "B", bid, bid + 1)


def rate(graph, source=A):
    path = graph.best_rate(source, B).path
    return path and path.rate


def test_a_quote_sells_at_the_bid_and_buys_at_the_ask():
    sides = [(2, 2), (3, 2), (0, 2), (float("nan"), 2), (None, 2), (1.5, Decimal(4))]
    accepted, ignored = publish_quotes(Quote(1, "X", "A", "B", bid, ask) for bid, ask in sides)
    assert (accepted, list(ignored)) == (1, [0, 1, 2, 3, 4])
    assert (rate(GraphCopy()), GraphCopy().best_rate(B, A).path.rate) == (Decimal("1.5"), Decimal("0.25"))


def test_times_are_compared_to_the_nanosecond_on_both_sides_of_1970():
    times = [-(10**19), -1, -2, 5, 2 * 10**18, 2 * 10**18 + 1, 2 * 10**18 + 1, 10**22, 3e18]
    assert list(publish_quotes(quote(time_ns, 2) for time_ns in times).ignored) == [2, 6, 7, 8]


def test_writers_in_any_order_end_in_the_same_graph(monkeypatch):
    monkeypatch.setattr(price_updates, "BATCH_SIZE", 7)
    monkeypatch.setattr(graph_copy, "PAGE_SIZE", 5)
    chance, follower = random.Random(1), GraphCopy()
    changes = [quote(time_ns, time_ns, base=f"C{n}") for n in range(20) for time_ns in range(1, 11)]
    # The first ten markets are withdrawn too early for it to last.
    changes += [Withdrawal(n, "X", "B", f"C{n}") for n in range(15)]
    chance.shuffle(changes)

    def write(share):
        for change in share:
            (publish_quotes if isinstance(change, Quote) else withdraw)([change])
            follower.route(("X", "C0"), B, Bounds())

    with ThreadPoolExecutor(4) as writers:
        list(writers.map(write, [changes[n::4] for n in range(4)]))
    assert publish_quotes(change for change in changes if isinstance(change, Quote)).accepted == 0
    for graph in follower, GraphCopy():
        assert [rate(graph, ("X", f"C{n}")) for n in range(20)] == [10] * 10 + [None] * 5 + [10] * 5


def test_a_copy_reads_only_what_changed(monkeypatch):
    publish_quotes(quote(1, 2, base=f"C{n}") for n in range(1200))
    graph = GraphCopy()
    assert len(graph.nodes()) == 1201
    read, decode = [], records.decode
    monkeypatch.setattr(records, "decode", lambda record: read.append(record) or decode(record))
    publish_quotes([quote(2, 3, base="C7"), quote(3, 4, base="C7")])
    assert rate(graph, ("X", "C7")) == rate(graph, ("X", "C7")) == 4
    assert len(read) == 1


def test_a_path_cached_by_one_process_serves_another_until_its_price_is_withdrawn():
    publish_quotes([quote(1, 2), quote(1, 2.5, "Y")])
    assert rate(GraphCopy()) == Decimal("2.5")
    publish_quotes([quote(2, 2.25, "Y"), quote(2, 9, "Z")])
    answer = GraphCopy().best_rate(A, B)
    assert (answer.status, answer.path.rate) == ("cached", Decimal("2.25"))
    withdraw([Withdrawal(2, "Y", "A", "B")])
    assert GraphCopy().best_rate(A, B).status == "cycle"


def test_a_slow_process_does_not_overwrite_a_later_path():
    publish_quotes([quote(1, 2)])
    (mark,) = client().zrange(keys.MARKS, 0, -1)
    graph_copy.SharedMemory(5, mark).remember("request", "later")
    graph_copy.SharedMemory(4, mark).remember("request", "earlier")
    graph_copy.SharedMemory(6, b"from before a restore").remember("request", "foreign")
    assert graph_copy.SharedMemory(5, mark).recall("request") == "later"


@pytest.mark.parametrize("writes_since", [0, 1, 5])
@pytest.mark.parametrize("restored", [False, True])
def test_a_flushed_or_restored_server_is_noticed_whatever_version_it_has_reached(restored, writes_since):
    graph = GraphCopy()
    publish_quotes([quote(1, 2)])
    backup = {key: client().dump(key) for key in client().scan_iter()}
    publish_quotes([quote(2, 3)])
    assert rate(graph) == 3

    client().flushall()
    for key, dump in backup.items() if restored else ():
        client().restore(key, 0, dump)
    for n in range(writes_since):
        publish_quotes([quote(1, 2, base=f"C{n}")])
    assert rate(graph) == (2 if restored else None)
    assert graph.nodes() == GraphCopy().nodes()


def test_a_write_sent_twice_gets_its_first_answer(monkeypatch):
    script = price_updates._write
    monkeypatch.setattr(price_updates, "_write", lambda *args: script(*args) and script(*args))
    assert publish_quotes([quote(1, 2), quote(2, 3)]) == (2, {})
    assert client().zcard(keys.MARKS) == 1


def test_what_redis_holds_is_bounded(monkeypatch):
    monkeypatch.setattr(price_updates, "MARKS_KEPT", 3)
    monkeypatch.setattr(price_updates, "MAX_MARKETS", 5)
    monkeypatch.setattr(graph_copy, "MAX_PATHS", 2)
    busy, idle = GraphCopy(), GraphCopy()
    for time_ns in range(1, 21):
        publish_quotes([quote(time_ns, time_ns, base=f"C{time_ns % 5}")])
        rate(idle if time_ns == 1 else busy, ("X", f"C{time_ns % 5}"))

    assert "full" in publish_quotes([quote(1, 2)]).ignored[0]
    assert [client().zcard(key) for key in (keys.CHANGES, keys.MARKS, keys.PATH_VERSIONS)] == [5, 3, 2]
    assert set(client().hkeys(keys.PATHS)) == {b"X C4 X B", b"X C0 X B"}
    assert rate(idle, ("X", "C1")) == 16


def test_a_path_too_long_to_keep_displaces_the_one_before(monkeypatch):
    monkeypatch.setattr(graph_copy, "MAX_PATH_BYTES", len("X A X B"))
    graph = GraphCopy()
    for exchange, bid in ("X", 2), ("Y", 2.5), ("Z", 9):
        publish_quotes([quote(1, bid, exchange)])
        answer = graph.best_rate(A, B)
    assert answer.status == "cycle"


def test_clearing_frees_a_market_from_a_price_dated_far_ahead():
    graph = GraphCopy()
    publish_quotes([quote(10**20, 2)])
    assert rate(graph) == 2
    support.run("prices", "clear")
    publish_quotes([quote(1, 3)])
    assert rate(graph) == 3
