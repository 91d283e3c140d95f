"""The connection to the runtime, and Lua scripts kept in files."""

import hashlib
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import redis
from django.conf import settings
from redis.backoff import NoBackoff
from redis.exceptions import NoScriptError
from redis.retry import Retry

TIMEOUT_SECONDS = 5

_INCLUDE = re.compile(r"^-- include (\S+)$", re.MULTILINE)


@cache
def client() -> Any:
    """The shared client; replies are bytes. It resends once after a lost reply."""
    return redis.Redis.from_url(
        settings.REDIS_URL,
        protocol=2,
        socket_timeout=TIMEOUT_SECONDS,
        socket_connect_timeout=TIMEOUT_SECONDS,
        retry=Retry(NoBackoff(), 1),
    )


class Script:
    """A Lua file. A line `-- include other.lua` stands for the file of that name beside it."""

    def __init__(self, path: Path) -> None:
        self.source = _with_includes(path)
        self.sha = hashlib.sha1(self.source.encode(), usedforsecurity=False).hexdigest()

    def __call__(self, keys: Iterable[str], *args: bytes | str | int | float) -> Any:
        names = list(keys)
        try:
            return client().evalsha(self.sha, len(names), *names, *args)
        except NoScriptError:
            return client().eval(self.source, len(names), *names, *args)


def _with_includes(path: Path) -> str:
    return _INCLUDE.sub(lambda match: _with_includes(path.parent / match[1]), path.read_text())
