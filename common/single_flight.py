"""Work for Postgres that is done on the side, so that its caller need not wait for a frozen server."""

import os
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, TypeVar

from django.db import connection

from common.errors import Unavailable

T = TypeVar("T")

_MOST_AT_ONCE = 8

_running: dict[Hashable, Future[Any]] = {}
_lock = threading.Lock()


def start(name: Hashable, work: Callable[[], T]) -> Future[T]:
    """While an errand of that name runs, it stands for this one."""
    with _lock:
        if name in _running:
            return _running[name]
        if len(_running) == _MOST_AT_ONCE:
            raise Unavailable("too many requests are waiting for Postgres")
        future = _running[name] = Future()
    # A daemon, so that no process waits for it in order to exit.
    threading.Thread(target=_run, args=(name, work, future), daemon=True).start()
    return future


def _run(name: Hashable, work: Callable[[], T], future: Future[T]) -> None:
    try:
        try:
            result = work()
        finally:
            with _lock:
                del _running[name]
            connection.close()
    except Exception as error:
        future.set_exception(error)
    else:
        future.set_result(result)


def _forget() -> None:
    global _lock
    _running.clear()
    _lock = threading.Lock()


os.register_at_fork(after_in_child=_forget)
