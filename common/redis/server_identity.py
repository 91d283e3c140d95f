"""A name for one unbroken term of a server as a primary. Data kept under another may lack its last writes."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from redis.exceptions import ConnectionError as RedisConnectionError


class Census(NamedTuple):
    """The identities of a cluster's nodes. A primary with slots that did not answer counts as ""."""

    serving: set[str]
    empty: set[str]
    replicas: set[str]


def of(info: Mapping[str, Any]) -> str:
    """The id of the process and, if that was ever promoted, of the history that it took over."""
    taken_over = str(info.get("master_replid2", "")).lstrip("0")[:8]
    return f"{info['run_id']}.{taken_over}".rstrip(".")


def of_primary(info: Mapping[str, Any]) -> str:
    if info["role"] != "master":
        raise RedisConnectionError("the server is a replica")
    return of(info)


def process_of(identity: str) -> str:
    return identity.partition(".")[0]


def is_same_term(earlier: str, now: str) -> bool:
    """Redis forgets what it took over once it has had no replica for long. A promotion would name it anew."""
    return now in (earlier, process_of(earlier))


def came_by_migration(source: str, target: str, known: Collection[str], now: Census) -> bool:
    """Whether a slot's keys can only have come whole, and not by way of a replica or a restart.

    `known` were the primaries at a time when the keys were still on `source`.
    """
    if target not in known:
        return False
    # A primary that has given away its last slot becomes a replica.
    is_drained = process_of(source) in map(process_of, now.empty | now.replicas)
    return source in now.serving or (is_drained and now.serving <= set(known))
