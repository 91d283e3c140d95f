"""`fills import` beside a bare COPY of the same rows into the same table.

usage: python -m benchmarks.fills_import [--fills 1000000] [--blotter]
"""

import argparse
import os
import random
import subprocess
import sys
import time
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

from django.db import connection

from benchmarks.harness import installation
from common.shapes import convert
from positions import calendar
from positions.models import Fill
from positions.pools import changes
from positions.rules.pool_definition import PoolDefinition

ROOT = Path(__file__).resolve().parent.parent
USERS = 50
PAIRS = [("EUR", "USD", 1.09), ("GBP", "USD", 1.31), ("USD", "CHF", 0.84), ("EUR", "NZD", 2.01)]
TABLE_HEADER = (
    "exec_id,credential_id,seq_num,internal,validity,buy_ccy,sell_ccy,buy_amt,sell_amt,"
    "trade_date,settle_date,venue_name,comp_id,taker,client_id,expires_at_settlement"
)
BLOTTER_HEADER = "exec_id,credential_id,symbol,side,quantity,price,trade_date"


class Run(NamedTuple):
    fills: int
    copy_seconds: float
    import_seconds: float
    megabytes: float


def write_fills(path: Path, count: int, today: date, *, blotter: bool) -> None:
    """Fills that all still count, so that every one is summed for the runtime."""
    chance = random.Random(1)
    settle_dates = [f"{today + timedelta(days):%Y%m%d}" for days in range(2, 30)]
    traded = f"{today:%Y%m%d}"
    with path.open("w") as file:
        print(BLOTTER_HEADER if blotter else TABLE_HEADER, file=file)
        for number in range(count):
            user, (base, quote, price) = chance.randrange(USERS), chance.choice(PAIRS)
            quantity, price = chance.randrange(1000, 5_000_000), price + chance.random() / 100
            if blotter:
                file.write(f"E{number},{user},{base}/{quote},buy,{quantity},{price:.5f},{traded}\n")
            else:
                file.write(
                    f"E{number},{user},{number},f,t,{base},{quote},{quantity},{quantity * price:.2f},"
                    f"{traded},{chance.choice(settle_dates)},Venue,C{user},True,6792,True\n"
                )


def time_import(path: Path, count: int) -> tuple[float, float]:
    """Seconds and peak megabytes of the whole command, its start-up included."""
    started = time.perf_counter()
    command = [sys.executable, str(ROOT / "manage.py"), "fills", "import", str(path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        assert process.stdout is not None
        answer = process.stdout.read().strip()
    if status or answer != f"{count:,} new, 0 known, 0 expired":
        sys.exit(f"the import failed: {answer}")
    return seconds, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def time_copy(path: Path) -> float:
    """Seconds to copy what the import stored back into the emptied table, and commit."""
    names = [
        field.column for field in Fill._meta.concrete_fields if not (field.generated or field.primary_key)
    ]
    target = f"{Fill._meta.db_table} ({', '.join(names)})"
    with connection.cursor() as cursor:
        with path.open("wb") as file, cursor.copy(f"COPY {target} TO STDOUT") as copy:
            file.writelines(copy)
        empty_table()
        started = time.perf_counter()
        with path.open("rb") as file, cursor.copy(f"COPY {target} FROM STDIN") as copy:
            while block := file.read(2**20):
                copy.write(block)
        return time.perf_counter() - started


def empty_table() -> None:
    with connection.cursor() as cursor:
        cursor.execute(f"TRUNCATE {Fill._meta.db_table} CASCADE")
        cursor.execute("CHECKPOINT")


def measure(folder: Path, counts: list[int], *, blotter: bool) -> list[Run]:
    users = [
        {"name": f"fund-{n}", "expiry": "settlement", "credentials": [{"id": n, "venue": "Venue"}]}
        for n in range(USERS)
    ]
    runs = []
    with installation.running():
        changes.apply(convert(users, list[PoolDefinition]), actor="benchmark")
        for count in counts:
            write_fills(folder / "fills.csv", count, calendar.today(), blotter=blotter)
            empty_table()
            seconds, megabytes = time_import(folder / "fills.csv", count)
            runs.append(Run(count, time_copy(folder / "stored.tsv"), seconds, megabytes))
    return runs


def report(small: Run, large: Run) -> bool:
    print("    fills   COPY s  import s  ratio  µs/fill  peak MB")
    for fills, copy, seconds, megabytes in (small, large):
        per_fill = seconds / fills * 1e6
        print(f"{fills:9,} {copy:8.2f} {seconds:9.2f} {seconds / copy:6.2f} {per_fill:8.1f} {megabytes:8.0f}")
    growth = (large.import_seconds / large.fills) / (small.import_seconds / small.fills)
    verdicts = [
        installation.judge("the import, beside COPY", large.import_seconds / large.copy_seconds, 5),
        installation.judge("peak memory", large.megabytes, 300, " MB"),
        installation.judge("the time per fill, at ten times the fills", growth, 1.25),
    ]
    return all(verdicts)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fills", type=int, default=1_000_000)
    parser.add_argument("--blotter", action="store_true", help="compute legs and spot dates too")
    arguments = parser.parse_args()
    runs = measure(installation.HOME, [arguments.fills // 10, arguments.fills], blotter=arguments.blotter)
    return 0 if report(*runs) else 1


if __name__ == "__main__":
    sys.exit(main())
