"""The past, the stress test and the roll, with 10,000 users, 1,000,000 fills and a year of closes.

usage: python -m benchmarks.history [USERS]

Requests are made in process. One date's closes are made by the product, and copied to the other 364.
"""

from benchmarks.harness import installation  # isort: skip

import random
import sys
import time
from collections.abc import Callable
from datetime import timedelta
from itertools import cycle, repeat
from statistics import median
from typing import Any
from unittest.mock import patch

from django.contrib.auth.models import User
from django.db import connection, transaction
from django.test import Client
from django.utils import timezone

from benchmarks.harness import book
from benchmarks.harness.timing import in_turns
from common import api_keys, periods
from common.postgres import timeouts
from common.shapes import convert
from positions import calendar, outbox, rollover
from positions.history import closing, sampling
from positions.models import DayEnd, PoolVersion
from positions.pools import changes
from positions.rules.pool_definition import PoolDefinition

FILLS_PER_USER = 100
DAYS = 365
ROLLS = 4
LIMITS = ("downside", "exposure", "daily_loss")

AGGREGATE = """
    SELECT buy_ccy, sell_ccy, sum(buy_amt), sum(sell_amt) FROM positions_fill
    WHERE validity AND expires_on > %(today)s
        AND user_id IN (SELECT id FROM positions_pool WHERE path @> ARRAY[%(root)s::bigint])
    GROUP BY 1, 2
"""
# Unlogged only so that it loads sooner; it is read in the same way.
COPY_CLOSES = """
    ALTER TABLE positions_storedclose SET UNLOGGED;
    INSERT INTO positions_dayend SELECT date - n, -n, at - n * interval '1 day', rates, rates_version, closes
    FROM positions_dayend, generate_series(1, %(copies)s) AS n;
    INSERT INTO positions_storedclose (id, pool_id, date, content)
    SELECT id - n * 1000000::bigint, pool_id, date - n, content
    FROM generate_series(%(copies)s, 1, -1) AS n, LATERAL (
        SELECT * FROM positions_storedclose WHERE id > 0 AND n > 0 OFFSET 0) AS one_date;
    UPDATE positions_poolversion SET since = -1000000 WHERE until IS NULL;
    ANALYZE positions_storedclose, positions_dayend, positions_poolversion
"""


@timeouts.long_timeouts()
def load(count: int) -> list[str]:
    """Each user has limits of its own, which put a few of them near or over."""
    chance, pools = random.Random(1), book.tree_of("broker", count)
    users = [pool for pool in pools if "expiry" in pool]
    for user in users:
        user["limits"] = {name: chance.randrange(35 * 10**6, 10**9) for name in LIMITS}
    changes.apply(convert(pools, list[PoolDefinition]), actor="benchmark")
    names = [user["name"] for user in users]
    book.add_fills(names, FILLS_PER_USER * count, settling_in_days=30)
    first, again = seconds(sampling.sample), seconds(sampling.sample)
    print(f"  a sample of every limit's use: {first:.1f} s, and again {again:.1f} s")
    roll()
    print(f"  making one date's closes: {seconds(closing.make_due):.1f} s")
    with connection.cursor() as cursor:
        cursor.execute(COPY_CLOSES, {"copies": DAYS - 1})
        cursor.execute(
            """SELECT count(*), avg(length(content)),
                   pg_total_relation_size('positions_storedclose') / count(*)
               FROM positions_storedclose"""
        )
        print(
            "  {:,} closes: {:.0f} bytes of content each, and {:,} with row and indexes".format(
                *cursor.fetchone()
            )
        )
    return names


def seconds(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def roll() -> float:
    """Returns for how long it kept fills out."""
    times, keep_fills_out = [], outbox.keep_fills_out

    def timed() -> None:
        keep_fills_out()
        times.append(time.perf_counter())
        transaction.on_commit(lambda: times.append(time.perf_counter()))

    with patch.object(outbox, "keep_fills_out", timed):
        list(rollover.roll(calendar.today() + timedelta(1), force=True, actor="benchmark"))
    return times[1] - times[0]


def roll_without_closes() -> float:
    with patch.object(DayEnd.objects, "create"):
        return roll()


def measure(users: list[str]) -> int:
    web = Client(headers={"Host": "localhost"})
    web.force_login(User.objects.create_superuser("benchmark"))
    token = api_keys.create("benchmark", "viewer", actor="benchmark")
    api = Client(headers={"Host": "localhost", "Authorization": f"Bearer {token}"})
    at, root = periods.shown(timezone.now()), PoolVersion.objects.get(name="broker").pool_id

    def asking(client: Client, path: str, body: Any = None) -> Callable[[str], None]:
        def ask(name: str) -> None:
            address = path.format(name)
            reply = client.post(address, body, "application/json") if body else client.get(address)
            assert reply.status_code == 200, reply.content
            assert b"No live figures" not in reply.content

        return ask

    def aggregate(_: str) -> None:
        with connection.cursor() as cursor:
            cursor.execute(AGGREGATE, {"today": calendar.today(), "root": root})
            assert len(cursor.fetchall()) == len(book.PAIRS)

    present, past = (asking(api, f"/api/v1/pools/{{}}/position/{query}") for query in ("", f"?at={at}"))
    some, broker = cycle(random.Random(2).sample(users, len(users))), repeat("broker")
    now, then = in_turns(
        {"a user's position": (present, some), "a user's at": (past, some)}, rounds=20, calls=10
    )
    summed, of_root = in_turns(
        {"the aggregate": (aggregate, broker), "the root's at": (past, broker)}, rounds=5, calls=1
    )
    overview, stressed, *_ = in_turns(
        {
            "the overview page": (asking(web, "/"), broker),
            "POST stress/": (asking(api, "/api/v1/stress/", {"moves": {"EUR": "-10", "JPY": "5"}}), broker),
            "the stress page": (asking(web, "/stress/?moves=EUR-10"), broker),
            "a user's History, over a year": (asking(web, "/pools/{}/history/?months=12"), some),
        },
        rounds=9,
        calls=1,
    )
    # No fill leaves, so the roll is at its shortest, and what closes add weighs the most.
    kept_out, bare = map(median, zip(*((roll(), roll_without_closes()) for _ in range(ROLLS)), strict=True))
    print(f"  a roll keeps fills out for {kept_out * 1000:.0f} ms, and {bare * 1000:.0f} ms without closes")
    verdicts = [
        installation.judge("a user's at, beside its present position", then / now, 3),
        installation.judge("the root's at, beside the aggregate", of_root / summed, 3),
        installation.judge("a stress test, beside the overview", stressed / overview, 2),
        installation.judge("fills kept out, beside a roll without closes", kept_out / bare, 1.2),
    ]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    with installation.running():
        sys.exit(measure(load(int(sys.argv[1]) if sys.argv[1:] else 10_000)))
