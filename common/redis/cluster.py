"""A Redis Cluster, by the map of slots that redis-py keeps."""

from collections.abc import Container, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from typing import Any, NamedTuple

import redis
from redis import exceptions
from redis.backoff import NoBackoff
from redis.cluster import ClusterNode, RedisCluster
from redis.crc import key_slot
from redis.retry import Retry

from common.concurrency import event_loop
from common.redis import urls
from common.redis.errors import Redirected
from common.redis.standalone import Standalone
from common.redis.urls import Address, Url


@contextmanager
def _as_outage() -> Iterator[None]:
    """redis-py's errors about a cluster as a whole are not RedisErrors."""
    try:
        yield
    except exceptions.RedisClusterException as error:
        raise exceptions.ConnectionError(str(error)) from error


class _ClusterClient(RedisCluster):
    @_as_outage()
    def execute_command(self, *args: Any, **kwargs: Any) -> Any:
        return super().execute_command(*args, **kwargs)


class Cluster(Standalone):
    """A shard is named by the address of its primary."""

    def __init__(self, url: Url) -> None:
        super().__init__(url)
        self._slot_of = cache(lambda tag: key_slot(tag.encode()))
        self._silent: set[Address] = set()

    @cached_property
    @_as_outage()
    def client(self) -> Any:
        options = dict(self.options)
        return _ClusterClient(
            startup_nodes=[ClusterNode(*address) for address in self.url.hosts],
            require_full_coverage=False,
            retry=Retry(NoBackoff(), 1),
            ssl=options.pop("connection_class") is redis.SSLConnection,
            **options,
        )

    def shards(self) -> list[str]:
        return sorted(node.name for node in self.client.get_primaries())

    def shard_of(self, key: str) -> str:
        slot = self._slot_of(key[: key.find("}") + 1] or key)
        # The first use of the client asks the cluster for its map.
        client = vars(self).get("client") or event_loop.blocking(getattr)(self, "client")
        try:
            return client.nodes_manager.get_node_from_slot(slot).name
        except exceptions.SlotNotCoveredError:
            self.primary_changed("")
            raise exceptions.ConnectionError(f"no shard serves slot {slot}") from None

    @event_loop.blocking
    def follow(self, shard: str, redirected: Redirected) -> bool:
        kind, _, where = str(redirected).partition(" ")
        if kind == "MOVED":
            moved = exceptions.MovedError(where)
            moved.host = moved.host or urls.address_of(shard)[0]
            self.client.nodes_manager.move_slot(moved)
        return kind == "MOVED"

    def primary_info(self, shard: str) -> dict[str, Any]:
        """Another node must agree: one that wakes from a pause does not know yet that it was replaced."""
        address = urls.address_of(shard)
        seen = self.view(other_than=address).get(address)
        if not (seen and seen.is_primary and seen.has_slots) or seen.has_failed:
            self.primary_changed(shard)
            raise exceptions.ConnectionError("the cluster does not take it for a primary")
        return self.info(address)

    @event_loop.blocking
    def primary_changed(self, shard: str) -> None:
        with suppress(exceptions.RedisClusterException):
            self.client.nodes_manager.initialize(last_failed_node_name=shard)

    def addresses(self) -> list[Address]:
        return list(self.view())

    def view(self, other_than: Address | None = None) -> dict[Address, "Listed"]:
        """CLUSTER NODES, from the first node that answers."""
        known = dict.fromkeys(
            [*((node.host, node.port) for node in self.client.get_nodes()), *self.url.hosts]
        )
        others = [address for address in known if address != other_than] or list(known)
        for address in sorted(others, key=self._silent.__contains__):
            try:
                nodes = self.node(address).execute_command("CLUSTER NODES")
            except exceptions.RedisError:
                self._silent.add(address)
                continue
            self._silent.discard(address)
            return dict(
                _listed(address, known, *one) for one in nodes.items() if "noaddr" not in one[1]["flags"]
            )
        raise exceptions.ConnectionError("no node of the cluster answers")

    def _address_of(self, shard: str) -> Address:
        return urls.address_of(shard)


class Listed(NamedTuple):
    """What the cluster says of one of its nodes."""

    is_primary: bool
    has_slots: bool
    is_suspected: bool
    has_failed: bool


def _listed(
    asked: Address, known: Container[Address], name: str, node: dict[str, Any]
) -> tuple[Address, Listed]:
    (host, port), flags = urls.address_of(name), node["flags"].split(",")
    by_name = node["hostname"], port
    listed = Listed(
        "master" in flags, bool(node["slots"]), bool({"fail", "fail?"} & {*flags}), "fail" in flags
    )
    return by_name if by_name in known else (host or asked[0], port), listed
