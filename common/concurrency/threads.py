"""Calls that run in other threads, so that a caller can give up on a server that does not answer."""

import os
import queue
import threading
import weakref
from collections import deque
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, TypeVar

from django.db import connection

from common.errors import Unavailable

T = TypeVar("T")

_MOST_FOR_POSTGRES = 8

_Call = tuple[Future[Any], Callable[[], Any]]
_Inbox = queue.SimpleQueue[_Call | None]


class Threads:
    """Not a ThreadPoolExecutor, for which a process waits at its exit even if a thread is stuck.

    With `most` of them busy, further calls wait their turn.
    """

    def __init__(self, name: str, most: int | None = None, *, uses_postgres: bool = True) -> None:
        self._name, self._most, self._uses_postgres = name, most, uses_postgres
        self.forget()
        _every.add(self)

    def forget(self) -> None:
        """As a forked process must, which has none of its parent's threads."""
        self.lock = threading.RLock()
        self._inboxes: list[_Inbox] = []
        self._idle: list[_Inbox] = []
        self._waiting: deque[_Call] = deque()
        self._keys: dict[Future[Any], Hashable] = {}

    def start(self, work: Callable[[], T], key: Hashable = None) -> Future[T]:
        future: Future[T] = Future()
        future.set_running_or_notify_cancel()  # Or it could be cancelled, and then take no result.
        with self.lock:
            self._keys[future] = key
            if not self._idle and len(self._inboxes) != self._most:
                self._add_thread()
            # The thread that was used last is used next: it is the quickest.
            (self._idle.pop().put if self._idle else self._waiting.append)((future, work))
        return future

    def under_way(self, key: Hashable = None) -> list[Future[Any]]:
        """The calls that have not ended; with a key, those that were started with it."""
        with self.lock:
            return [future for future, its_key in self._keys.items() if key in (None, its_key)]

    def close(self) -> None:
        for inbox in self._inboxes:
            inbox.put(None)

    def _add_thread(self) -> None:
        inbox: _Inbox = queue.SimpleQueue()
        threading.Thread(target=self._serve, args=[inbox], daemon=True, name=self._name).start()
        self._inboxes.append(inbox)
        self._idle.append(inbox)

    def _serve(self, inbox: _Inbox) -> None:
        while call := inbox.get():
            self._run(inbox, *call)
            del call  # Its result may be large.

    def _run(self, inbox: _Inbox, future: Future[T], work: Callable[[], T]) -> None:
        try:
            try:
                result = work()
            finally:
                self._end(inbox, future)
        except BaseException as error:
            future.set_exception(error)
        else:
            future.set_result(result)

    def _end(self, inbox: _Inbox, future: Future[Any]) -> None:
        with self.lock:
            self._keys.pop(future, None)
            if self._waiting:
                inbox.put(self._waiting.popleft())
            else:
                self._idle.append(inbox)
        if self._uses_postgres:
            connection.close()  # Back to the pool, which replaces it if it is broken.


_every: weakref.WeakSet[Threads] = weakref.WeakSet()
for_postgres = Threads("postgres")


def _forget_all() -> None:
    for threads in _every:
        threads.forget()


os.register_at_fork(after_in_child=_forget_all)


def single_flight(work: Callable[[], T], key: Hashable = None) -> Future[T]:
    """Start work for Postgres. While a call with this key is under way, that one stands for it."""
    with for_postgres.lock:
        if key and (same := for_postgres.under_way(key)):
            return same[0]
        if len(for_postgres.under_way()) >= _MOST_FOR_POSTGRES:
            raise Unavailable("too many requests are waiting for Postgres")
        return for_postgres.start(work, key)
