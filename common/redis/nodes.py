"""Every server of the set-up, replicas and Sentinels too."""

import logging
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from redis.exceptions import RedisError

from common.concurrency import event_loop
from common.errors import Refused
from common.redis import server_identity, shards, urls
from common.redis.cluster import Cluster
from common.redis.sentinels import WithSentinels
from common.redis.server_identity import Census
from common.redis.topology import setup
from common.redis.urls import Address

log = logging.getLogger(__name__)

_OLDEST_VERSION = 7


def check() -> None:
    """At start-up. A replica may be the primary tomorrow. One that is away is passed over."""
    servers = setup()
    if not isinstance(servers, (Cluster, WithSentinels)):
        found = {"Redis": dict(servers.client.info())}
    else:
        infos = _infos(servers.addresses())
        found = {f"Redis at {urls.named(address)}": info for address, info in infos.items() if info}
    for name, info in found.items():
        if fault := fault_of(info, in_cluster=servers.is_cluster):
            raise Refused(f"{name} {fault}")
        if "maxmemory_policy" not in info:
            log.warning("%s does not say its maxmemory-policy. Make sure that it is noeviction", name)
    for shard in servers.shards() if servers.is_cluster else ():
        if f"Redis at {shard}" in found and _needs_every_shard(shard):
            log.warning("%s stops whenever any shard does: set cluster-require-full-coverage to no", shard)


def fault_of(info: dict[str, Any], *, in_cluster: bool) -> str:
    version, policy = str(info["redis_version"]), info.get("maxmemory_policy", "noeviction")
    if int(version.partition(".")[0]) < _OLDEST_VERSION:
        return f"has version {version}, and Reflector needs {_OLDEST_VERSION} or newer"
    if policy != "noeviction":
        return f"has maxmemory-policy {policy}, which could drop positions; set it to noeviction"
    if info.get("cluster_enabled") and not in_cluster:
        return "is part of a cluster; give a redis+cluster:// URL"
    return ""


def primaries() -> set[str]:
    """The identities of those to which a cluster could move a slot."""
    found = census(with_replicas=False) if setup().is_cluster else Census(set(), set(), set())
    return (found.serving | found.empty) - {""}


@event_loop.blocking
def census(*, with_replicas: bool = True) -> Census:
    servers, found = setup(), Census(set(), set(), set())
    assert isinstance(servers, Cluster)
    for address, listed in servers.view().items():
        if listed.is_primary or with_replicas:
            is_away = listed.is_suspected or (listed.has_slots and _is_known_to_be_away(urls.named(address)))
            info = None if is_away else _info(address)
            if listed.is_primary and listed.has_slots:
                found.serving.add(server_identity.of(info) if info and info["role"] == "master" else "")
            elif info:
                (found.empty if info["role"] == "master" else found.replicas).add(server_identity.of(info))
    return found


def answering() -> dict[tuple[str, str], bool]:
    """(redis or sentinel, address) -> whether it answers. Empty for one server, which has no other name."""
    servers = setup()
    if not isinstance(servers, (Cluster, WithSentinels)):
        return {}
    try:
        addresses = servers.addresses()
    except RedisError:
        addresses = list(servers.url.hosts) if servers.is_cluster else []
    found = {("redis", urls.named(address)): bool(info) for address, info in _infos(addresses).items()}
    if isinstance(servers, WithSentinels):
        for address in servers.url.hosts:
            found["sentinel", urls.named(address)] = False
            with suppress(RedisError):
                found["sentinel", urls.named(address)] = bool(servers.ask_sentinel(address, "MYID"))
    return found


def _is_known_to_be_away(shard: str) -> bool:
    watching = shards.watch(shard)
    with suppress(RedisError):
        if watching.has_failed:
            watching.primary()
    return watching.has_failed


def _needs_every_shard(shard: str) -> bool:
    with suppress(RedisError):  # Hosted services hide CONFIG.
        return (
            "yes" in setup().node(urls.address_of(shard)).config_get("cluster-require-full-coverage").values()
        )
    return False


def _infos(addresses: list[Address]) -> dict[Address, dict[str, Any] | None]:
    with ThreadPoolExecutor(16) as threads:
        return dict(zip(addresses, threads.map(_info, addresses), strict=True))


def _info(address: Address) -> dict[str, Any] | None:
    try:
        return setup().info(address)
    except RedisError:
        return None
