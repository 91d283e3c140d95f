"""Requests for the same trees that arrive together share one commit.

One thread commits while the others gather behind it. It then wakes the first of them to commit the rest.
"""

import os
import threading
from dataclasses import dataclass, field

from django.db import OperationalError, connection

from common.shapes import MAX_BATCH
from positions.fills import booking_transaction
from positions.fills.booking_transaction import Request


@dataclass(eq=False)
class _Waiter:
    request: Request
    woken: threading.Event = field(default_factory=threading.Event)
    is_done: bool = False


# The first of each line is the one that commits.
_lines: dict[frozenset[int], list[_Waiter]] = {}
_lock = threading.Lock()


def commit(request: Request) -> None:
    """Leaves the outcomes or the error in the request. Each wait is for commits that are bounded."""
    if connection.in_atomic_block:
        booking_transaction.commit([request])  # It commits with its caller's transaction.
        return
    mine, trees = _Waiter(request), request.trees
    with _lock:
        line = _lines.setdefault(trees, [])
        line.append(mine)
        leads = len(line) == 1
    if not leads:
        # Or waiting threads would use up the pool that the leaders need.
        connection.close()
        mine.woken.wait()
    if not mine.is_done:
        _lead(trees, line)


def _lead(trees: frozenset[int], line: list[_Waiter]) -> None:
    batch, size = list[_Waiter](), 0
    for waiter in list(line):
        size += len(waiter.request.reports)
        if batch and size > MAX_BATCH:
            break
        batch.append(waiter)
    try:
        _commit([waiter.request for waiter in batch])
    except BaseException as error:
        for waiter in batch:
            waiter.request.error = waiter.request.error or _as_exception(error)
        if not isinstance(error, Exception):
            raise
    finally:
        with _lock:
            del line[: len(batch)]
            for waiter in batch:
                waiter.is_done = True
                waiter.woken.set()
            if line:
                line[0].woken.set()
            else:
                del _lines[trees]


def _commit(requests: list[Request]) -> None:
    try:
        booking_transaction.commit(requests)
    except OperationalError as error:
        if len(requests) == 1 or not booking_transaction.is_held_by_import(error):
            raise
        # That is one request's trouble, and the others need not share it.
        for request in requests:
            try:
                booking_transaction.commit([request])
            except Exception as own:
                request.error = own


def _as_exception(error: BaseException) -> Exception:
    return error if isinstance(error, Exception) else OperationalError("the process is ending")


def _forget() -> None:
    global _lock
    _lines.clear()
    _lock = threading.Lock()


os.register_at_fork(after_in_child=_forget)
