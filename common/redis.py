"""The connection to the runtime, and Lua scripts kept in files."""

import hashlib
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import redis
from django.conf import settings
from redis.backoff import NoBackoff
from redis.exceptions import NoScriptError
from redis.retry import Retry

# Longer than a tree's lease: one that did not answer in time catches up before it decides again.
TIMEOUT_SECONDS = 3


@cache
def client() -> Any:
    """The shared client; replies are bytes. It resends once if its connection has died."""
    return redis.Redis.from_url(
        settings.REDIS_URL,
        protocol=2,
        socket_timeout=TIMEOUT_SECONDS,
        socket_connect_timeout=TIMEOUT_SECONDS,
        retry=Retry(NoBackoff(), 1, (redis.ConnectionError,)),
    )


class Script:
    """A Lua file."""

    def __init__(self, path: Path) -> None:
        self.source = path.read_text()
        self.sha = hashlib.sha1(self.source.encode(), usedforsecurity=False).hexdigest()

    def __call__(self, keys: Iterable[str], *args: bytes | str | int | float) -> Any:
        names = list(keys)
        try:
            return client().evalsha(self.sha, len(names), *names, *args)
        except NoScriptError:
            return client().eval(self.source, len(names), *names, *args)
