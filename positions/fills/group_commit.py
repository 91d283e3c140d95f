"""Requests for the same trees that arrive together share one commit.

One thread commits while the others gather behind it. It then wakes the first of them to commit the rest.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import accumulate

from django.db import OperationalError, connection

from common.shapes import MAX_BATCH
from positions.fills import booking_transaction
from positions.fills.booking_transaction import Request
from positions.rules.fills.fill_book import Outcome


@dataclass(eq=False)
class _Waiter:
    request: Request
    woken: threading.Event = field(default_factory=threading.Event)
    result: list[Outcome] | Exception | None = None


# The first of each line is the one that commits.
_lines: dict[frozenset[int], list[_Waiter]] = {}
_lock = threading.Lock()


def commit(request: Request) -> list[Outcome]:
    """Each wait is for commits that are bounded."""
    mine = _Waiter(request)
    if connection.in_atomic_block:
        (mine.result,) = booking_transaction.commit([request])  # With its caller's transaction.
    else:
        with _turn(mine) as group:
            for waiter, result in zip(group, _results([one.request for one in group]), strict=True):
                waiter.result = result
    if not isinstance(mine.result, list):
        raise mine.result or OperationalError("the process is ending")
    return mine.result


@contextmanager
def _turn(mine: _Waiter) -> Iterator[list[_Waiter]]:
    """Waits in line, and gives the group that this thread is to commit: none, if another has done so."""
    trees = mine.request.trees
    with _lock:
        line = _lines.setdefault(trees, [])
        line.append(mine)
        leads = len(line) == 1
    if not leads:
        # Or waiting threads would use up the pool that the leaders need.
        connection.close()
        mine.woken.wait()
    if mine not in list(line):
        yield []
        return
    sizes = accumulate(len(waiter.request.reports) for waiter in list(line))
    group = line[: max(1, sum(size <= MAX_BATCH for size in sizes))]
    try:
        yield group
    finally:
        with _lock:
            del line[: len(group)]
            for waiter in (*group, *line[:1]):
                waiter.woken.set()
            if not line:
                del _lines[trees]


def _results(requests: list[Request]) -> list[list[Outcome] | Exception]:
    try:
        return booking_transaction.commit(requests) if requests else []
    except Exception as error:
        if len(requests) > 1 and booking_transaction.is_held_by_import(error):
            # That is one request's trouble, and the others need not share it.
            return [_results([request])[0] for request in requests]
        return [error] * len(requests)


def _forget() -> None:
    global _lock
    _lines.clear()
    _lock = threading.Lock()


os.register_at_fork(after_in_child=_forget)
