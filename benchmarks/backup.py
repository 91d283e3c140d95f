"""A backup of a million fills while a node trades, beside a bare pg_dump, and its restore.

usage: python -m benchmarks.backup [FILLS]
"""

import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from statistics import median

from django.db import connection

from benchmarks.harness import book, installation, node
from common import api_keys
from positions import calendar
from positions.models import Fill
from positions.recovery import reconciliation, sync
from reflector_site.home import socket_folder
from reflector_site.node.embedded import postgres

USERS, RUNS = 1000, 3
# Between one order with its fill and the next.
PAUSE_SECONDS = 0.01


def seconds(*command: object) -> float:
    started = time.perf_counter()
    subprocess.run(list(map(str, command)), check=True, capture_output=True)
    return time.perf_counter() - started


def reflector(*arguments: object) -> float:
    return seconds(sys.executable, "manage.py", *arguments)


def bare_dump() -> float:
    place = f"host={socket_folder()} port=5432 user=reflector dbname=reflector"
    return seconds(
        postgres.programs() / "pg_dump", "-Fc", "-Z1", "-f", installation.HOME / "bare.dump", place
    )


@contextmanager
def trading(port: int, users: list[str]) -> Iterator[list[float]]:
    """Gives the seconds that each order with its fill has taken."""
    token, today = api_keys.create("load", "gateway", actor="benchmark"), str(calendar.today())
    stop, waits = threading.Event(), list[float]()
    legs = {"buy_ccy": "EUR", "buy_amt": "1", "sell_ccy": "USD", "sell_amt": "1.1", "trade_date": today}

    def trade() -> None:
        line = node.Connection(port)
        for order in book.order_bodies(users):
            started = time.perf_counter()
            line.send(node.request("/api/v1/orders/", token, order))
            fill = {"user": order["user"], "exec_id": uuid.uuid4().hex, **legs}
            line.send(node.request("/api/v1/fills/", token, fill))
            waits.append(time.perf_counter() - started)
            if stop.wait(PAUSE_SECONDS):
                return

    with ThreadPoolExecutor(1) as side:
        load = side.submit(trade)
        try:
            yield waits
        finally:
            stop.set()
        load.result()


def main(fills: int) -> None:
    users, times = book.add_tree("broker", min(USERS, fills)), []
    book.add_fills(users, fills, settling_in_days=9)
    sync.rebuild_all(cause="benchmark", actor="benchmark")
    with node.serving() as port, trading(port, users) as waits:
        for run in range(RUNS):
            path, bare, before = installation.HOME / f"{run}.zip", bare_dump(), Fill.objects.count()
            times.append((bare, reflector("backup", path)))
    bare, backed_up = map(median, zip(*times, strict=True))
    megabytes, usual_ms, worst_ms = path.stat().st_size / 2**20, median(waits) * 1000, max(waits) * 1000
    print(f"  backup {backed_up:.1f} s, pg_dump {bare:.1f} s: {backed_up / bare:.2f}x; {megabytes:.0f} MB")
    print(f"  {len(waits):,} orders with a fill each: median {usual_ms:.0f} ms, worst {worst_ms:.0f} ms")
    after = Fill.objects.count()
    connection.close()
    connection.close_pool()  # type: ignore[attr-defined]
    restored = reflector("restore", path, "--overwrite")
    assert fills < before <= Fill.objects.count() <= after
    assert reconciliation.differences() == []
    print(f"  restore {restored:.1f} s, of {Fill.objects.count():,} fills, to a clean reconcile")


if __name__ == "__main__":
    with installation.running():
        main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
