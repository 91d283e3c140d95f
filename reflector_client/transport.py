"""HTTP with retries. Every request of the API is safe to send again, so all are retried alike."""

import json
import random
import threading
import time
from collections.abc import Sequence
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Any
from urllib.parse import urlsplit

from reflector_client.errors import Refused, Unavailable

_FIRST_PAUSE_SECONDS = 0.02
_LONGEST_PAUSE_SECONDS = 1.0


class _Node:
    def __init__(self, url: str, timeout_seconds: float) -> None:
        self._url = urlsplit(url)
        if self._url.scheme not in ("http", "https") or not self._url.hostname:
            raise ValueError(f"{url!r} is not a URL such as http://127.0.0.1:8000")
        self._timeout_seconds = timeout_seconds
        self._idle: list[HTTPConnection] = []
        self._lock = threading.Lock()

    def try_once(self, path: str, data: bytes | None, headers: dict[str, str]) -> Any:
        connection, path = self._take(), f"{self._url.path.rstrip('/')}/api/v1/{path}"
        try:
            connection.request("GET" if data is None else "POST", path, data, headers)
            response = connection.getresponse()
            content = response.read()
        except BaseException:
            # A late reply must never be taken for the next request's.
            connection.close()
            raise
        with self._lock:
            self._idle.append(connection)
        return _result(response.status, content)

    def close(self) -> None:
        with self._lock:
            while self._idle:
                self._idle.pop().close()

    def _take(self) -> HTTPConnection:
        with self._lock:
            if self._idle:
                return self._idle.pop()
        kind = HTTPSConnection if self._url.scheme == "https" else HTTPConnection
        return kind(self._url.netloc, timeout=self._timeout_seconds)


class Transport:
    def __init__(
        self, url: str | Sequence[str], token: str, timeout_seconds: float, retry_seconds: float
    ) -> None:
        self._nodes = [_Node(one, timeout_seconds) for one in ([url] if isinstance(url, str) else url)]
        if not self._nodes:
            raise ValueError("give at least one URL")
        self._current = 0
        self._headers = {"Authorization": f"Bearer {token.strip()}", "Content-Type": "application/json"}
        self._retry_seconds = retry_seconds

    def call(self, path: str, body: Any = None) -> Any:
        """GET, or with a body POST. Each URL is tried at least once."""
        data = None if body is None else json.dumps(body).encode()
        deadline, pause = time.monotonic() + self._retry_seconds, 0.0
        while True:
            first, count = self._current, len(self._nodes)
            for place in range(first, first + count):
                node = self._nodes[place % count]
                try:
                    return node.try_once(path, data, self._headers)
                except (OSError, HTTPException, Unavailable) as error:
                    # The others that lie idle have most likely died with this one.
                    node.close()
                    self._current, failure = (place + 1) % count, error
            if time.monotonic() + pause >= deadline:
                raise Unavailable(f"no answer from Reflector: {failure}") from failure
            # Spread out, so that gateways do not all come back at once.
            time.sleep(pause * random.uniform(0.5, 1))
            pause = min(_LONGEST_PAUSE_SECONDS, pause * 2 or _FIRST_PAUSE_SECONDS)

    def close(self) -> None:
        for node in self._nodes:
            node.close()


def _result(status: int, content: bytes) -> Any:
    try:
        body = json.loads(content)
    except ValueError:
        body = None  # A proxy's page, or a reply that was cut off.
    if status in (200, 201) and body is not None:
        return body
    failure = body if isinstance(body, dict) else {}
    message = failure.get("error") or f"status {status} with {content[:80]!r}"
    if 300 <= status < 500 and status not in (408, 429):
        raise Refused(status, message, failure.get("field", ""))
    raise Unavailable(message)
