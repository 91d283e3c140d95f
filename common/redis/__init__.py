"""Redis, as one server, behind Sentinels or as a cluster.

`client()` and `Script` serve what may be lost in a failover. The runtime goes through `shards`, which
never takes an answer from a server that is no longer the primary.
"""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from redis.exceptions import NoScriptError

from common.redis import shards
from common.redis.topology import setup


def client() -> Any:
    """The shared client; replies are bytes. It resends once if its connection has died."""
    return setup().client


class Script:
    """A Lua file."""

    def __init__(self, path: Path) -> None:
        self.source = path.read_text()
        self.sha = hashlib.sha1(self.source.encode(), usedforsecurity=False).hexdigest()

    def __call__(self, keys: Iterable[str], *args: bytes | str | int | float) -> Any:
        names = list(keys)
        shards.fail_if_away(names[0])
        try:
            return client().evalsha(self.sha, len(names), *names, *args)
        except NoScriptError:
            return client().eval(self.source, len(names), *names, *args)
