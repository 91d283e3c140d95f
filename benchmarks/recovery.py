"""A rebuild and a roll of a million fills, each beside the bare SQL aggregate of the same rows.

usage: python -m benchmarks.recovery
"""

import sys
import time
import tracemalloc
from collections.abc import Callable
from datetime import timedelta
from statistics import median

from django.db import connection

from benchmarks.harness import book, installation
from positions import calendar, rollover
from positions.recovery import reconciliation, sync

USERS, FILLS, RUNS = 1000, 1_000_000, 5

# Both legs of each fill in one pass, which is the quickest way to ask.
AGGREGATE = """
    SELECT user_id, buy_ccy, sell_ccy, sum(buy_amt), sum(sell_amt) FROM positions_fill
    WHERE validity AND expires_on = %s GROUP BY 1, 2, 3
"""


def aggregate() -> None:
    with connection.cursor() as cursor:
        cursor.execute(AGGREGATE, [calendar.today() + timedelta(1)])
        assert len(cursor.fetchall()) == USERS * len(book.PAIRS)


def rebuild() -> None:
    sync.rebuild_all(cause="benchmark", actor="benchmark")


def roll() -> None:
    (done,) = rollover.roll(calendar.today() + timedelta(1), force=True, actor="benchmark")
    assert done.leaving


def seconds(action: Callable[[], None]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def peak_megabytes(action: Callable[[], None]) -> float:
    tracemalloc.start()
    action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def new_day(users: list[str], fills: int) -> None:
    """Every fill leaves at the next roll."""
    with connection.cursor() as cursor:
        cursor.execute("TRUNCATE positions_fill CASCADE")
    book.add_fills(users, fills, settling_in_days=1)


def main() -> int:
    users, times, peaks = book.add_tree("broker", USERS), [], []
    for _ in range(RUNS):
        new_day(users, FILLS)
        installation.watch_calls()
        times.append((median(seconds(aggregate) for _ in range(3)), seconds(rebuild), seconds(roll)))
        installation.show_long_calls()
        assert reconciliation.differences() == []
    bare, rebuilt, rolled = map(median, zip(*times, strict=True))
    print(f"  aggregate {bare:.2f} s, rebuild {rebuilt:.2f} s, roll {rolled:.2f} s")
    for fills in (FILLS // 10, FILLS):
        new_day(users, fills)
        peaks.append((peak_megabytes(rebuild), peak_megabytes(roll)))
        print(f"  peak memory at {fills:,} fills: rebuild {peaks[-1][0]:.1f} MB, roll {peaks[-1][1]:.1f} MB")
    verdicts = [
        installation.judge("a rebuild, beside the aggregate", rebuilt / bare, 3),
        installation.judge("a roll, beside the aggregate", rolled / bare, 3),
        installation.judge("memory, at ten times the fills", max(peaks[1]) / max(peaks[0]), 1.2),
    ]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    with installation.running():
        sys.exit(main())
