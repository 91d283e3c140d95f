"""Whether a server is still the primary. One that was replaced may go on answering, and not know."""

import threading
import time
from concurrent import futures
from typing import NamedTuple

from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import RedisError
from redis.exceptions import TimeoutError as RedisTimeoutError

from common.concurrency import event_loop
from common.redis import server_identity
from common.redis.standalone import TIMEOUT_SECONDS, Standalone

# No process takes an answer from a primary later than this after it was replaced.
SURE_SECONDS = 2
# A shard that was away at the last asking must not hold the threads that the others need.
_GLANCE_SECONDS = 0.1


class _Seen(NamedTuple):
    server: str
    asked_at: float


class PrimaryWatch:
    """Over one shard. It asks on the side, about once a second while in use, so calls do not wait for it."""

    def __init__(self, setup: Standalone, shard: str) -> None:
        self._setup, self._shard = setup, shard
        self._seen = _Seen("", -SURE_SECONDS)
        self._asking: futures.Future[_Seen] | None = None
        self._began = 0.0
        self._lock = threading.Lock()
        self.has_failed = False

    def primary(self) -> str:
        seen, now = self._seen, time.monotonic()
        if now < seen.asked_at + SURE_SECONDS / 2:
            return seen.server
        if now < seen.asked_at + SURE_SECONDS:
            self._ask()
            return seen.server
        return self._seen_after(now - SURE_SECONDS / 2).server

    def require(self, server: str) -> None:
        # What was seen may be older than the caller's connection.
        if self.primary() != server and self._seen_after(time.monotonic()).server != server:
            raise RedisConnectionError("the server is no longer the primary")

    def doubt(self) -> None:
        """After a call has failed."""
        self._seen = self._seen._replace(asked_at=-SURE_SECONDS)

    @event_loop.blocking
    def _seen_after(self, moment: float) -> _Seen:
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while True:
            asking = self._ask()
            if self.has_failed and self._setup.is_cluster:
                deadline = min(deadline, self._began + _GLANCE_SECONDS)
            try:
                seen = asking.result(max(0, deadline - time.monotonic()))
            except TimeoutError:
                raise RedisTimeoutError("Redis did not answer in time") from None
            if seen.asked_at >= max(moment, time.monotonic() - SURE_SECONDS):
                return seen

    def _ask(self) -> futures.Future[_Seen]:
        with self._lock:
            if self._asking is None or (self._asking.done() and not self._has_just_failed()):
                self._asking, self._began = futures.Future(), time.monotonic()
                threading.Thread(target=self._find_out, args=(self._asking, self._began), daemon=True).start()
            return self._asking

    def _has_just_failed(self) -> bool:
        return self.has_failed and self._setup.is_cluster and time.monotonic() < self._began + _GLANCE_SECONDS

    def _find_out(self, answer: futures.Future[_Seen], began: float) -> None:
        try:
            seen = _Seen(server_identity.of_primary(self._setup.primary_info(self._shard)), began)
            if self._seen.server not in ("", seen.server):
                self._setup.primary_changed(self._shard)
        except Exception as error:
            self.has_failed = isinstance(error, RedisError)
            answer.set_exception(error)
        else:
            self._seen, self.has_failed = seen, False
            answer.set_result(seen)
