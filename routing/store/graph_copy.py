"""One process's copy of the shared graph.

Version numbers alone cannot show that Redis was flushed or restored: new writes soon reach the same
numbers again. So the copy also holds the random mark of the last write it saw, and starts over when
Redis no longer knows that mark.
"""

from pathlib import Path
from threading import Lock

from common.redis import Script, client
from routing.engine.graph import Answer, Graph
from routing.engine.routes import Bounds
from routing.engine.tradable_routes import TradableRoute
from routing.prices import Node, pair_of
from routing.store import keys, records
from routing.store.price_updates import MAX_MARKETS

PAGE_SIZE = 500
MAX_PATHS = 100_000
MAX_PATH_BYTES = 4096

_read = Script(Path(__file__).with_name("read.lua"))
_remember = Script(Path(__file__).with_name("remember.lua"))


class GraphCopy:
    """Catches up before every answer. Threads may share it."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._graph = Graph()
        self._version = 0
        self._mark = b""

    def best_rate(self, source: Node, target: Node) -> Answer:
        with self._lock:
            self._catch_up()
            return self._graph.best_rate(source, target, SharedMemory(self._version, self._mark))

    def route(self, source: Node, target: Node, bounds: Bounds) -> TradableRoute:
        with self._lock:
            self._catch_up()
            return self._graph.tradable_route(source, target, bounds)

    def nodes(self) -> list[Node]:
        with self._lock:
            self._catch_up()
            return sorted(self._graph.book.nodes)

    def _catch_up(self) -> None:
        # Enough for the largest graph twice. Without a bound, fast writers could hold a reader for ever.
        for _ in range(2 * MAX_MARKETS // PAGE_SIZE):
            if self._read_page() < PAGE_SIZE:
                return

    def _read_page(self) -> int:
        start_over, version, mark, page = _read(
            [keys.RECORDS, keys.CHANGES, keys.MARKS], self._version, self._mark, PAGE_SIZE
        )
        if start_over:
            self._graph = Graph()
        lines = page.decode().splitlines()
        for change in map(records.decode, lines):
            if isinstance(change, records.Withdrawal):
                self._graph.book.remove((change.exchange, pair_of(change.base, change.quote)))
            else:
                self._graph.book.offer(change)
        self._version, self._mark = version, mark
        return len(lines)


class SharedMemory:
    """The cached paths of all processes, as used by a copy at one version."""

    def __init__(self, version: int, mark: bytes) -> None:
        self._version = version
        self._mark = mark

    def remember(self, request: str, path: str) -> None:
        # A path too long to keep still displaces the one before it, which is no longer the latest.
        kept = path if len(path.encode()) <= MAX_PATH_BYTES else ""
        _remember(
            [keys.PATHS, keys.PATH_VERSIONS, keys.MARKS], request, kept, self._version, self._mark, MAX_PATHS
        )

    def recall(self, request: str) -> str | None:
        path = client().hget(keys.PATHS, request)
        return path.decode() if path else None
