"""One server at one address. The other set-ups differ in where a key is, and in who names the primary."""

from functools import cache, cached_property
from typing import Any

import redis
from redis import exceptions
from redis.backoff import NoBackoff
from redis.retry import Retry

from common.concurrency import event_loop
from common.redis import loop_connection, urls
from common.redis.errors import Redirected
from common.redis.urls import Address, Url

# Longer than a tree's lease: one that did not answer in time catches up before it decides again.
TIMEOUT_SECONDS = 3
# For a question that another server can answer as well.
ASK_SECONDS = 0.75

# How a server says that it is no primary, or not yet one.
_NO_PRIMARY = ("READONLY", "UNBLOCKED", "MASTERDOWN", "CLUSTERDOWN")


def is_no_primary(error: exceptions.ResponseError) -> bool:
    return error.status_code in _NO_PRIMARY


class _LeavesReplicas:
    """A connection that hangs up on a server that has become a replica, and so is dialled again."""

    def read_response(self: Any, *args: Any, **kwargs: Any) -> Any:
        try:
            return super().read_response(*args, **kwargs)  # type: ignore[misc]
        except exceptions.ResponseError as error:
            if not is_no_primary(error):
                raise
            self.disconnect()
            raise exceptions.ConnectionError("the server has become a replica") from None


@cache
def _leaving_replicas(kind: type) -> type:
    return type("Connection", (_LeavesReplicas, kind), {})


class Standalone:
    """Its only shard has no name."""

    def __init__(self, url: Url) -> None:
        self.url = url
        self.options: dict[str, Any] = {
            "connection_class": redis.Connection,
            "protocol": 2,
            "socket_timeout": TIMEOUT_SECONDS,
            "socket_connect_timeout": TIMEOUT_SECONDS,
            **url.options,
        }
        self.sentinel_password = self.options.pop("sentinel_password", self.options.get("password"))
        self.sentinel_username = self.options.pop("sentinel_username", self.options.get("username"))
        self.is_cluster = url.kind == urls.CLUSTER
        self.can_fail_over = bool(url.hosts)
        self.node = cache(self._node)

    @cached_property
    def client(self) -> Any:
        return redis.Redis(connection_pool=self.pool(retry=_resending(1)))

    def pool(self, **more: Any) -> redis.ConnectionPool:
        kind = _leaving_replicas(self.options["connection_class"])
        return redis.ConnectionPool(
            **self.options | _place(self._address_of("")) | more | {"connection_class": kind}
        )

    def dial(self, shard: str) -> Any:
        """A new connection to its primary."""
        options = self.options | _place(self._address_of(shard)) | {"retry": _resending(0)}
        options.pop("max_connections", None)
        kind = options.pop("connection_class")
        connection = loop_connection.create(kind, options) if event_loop.is_current() else kind(**options)
        connection.connect()
        return connection

    def shards(self) -> list[str]:
        return [""]

    def shard_of(self, key: str) -> str:
        return ""

    def follow(self, shard: str, redirected: Redirected) -> bool:
        """Whether the slot has arrived, so that the call may be sent again at once."""
        raise exceptions.ResponseError("it is part of a cluster, so give a redis+cluster:// URL")

    def primary_info(self, shard: str) -> dict[str, Any]:
        """INFO of whichever server is the primary now. Behind one address, only a new connection can tell."""
        with redis.Redis.from_pool(self.pool()) as fresh:
            return dict(fresh.info())

    def primary_changed(self, shard: str) -> None:
        self.client.connection_pool.disconnect(inuse_connections=False)

    def info(self, address: Address) -> dict[str, Any]:
        return dict(self.node(address).info())

    def _address_of(self, shard: str) -> Address | None:
        """Of its primary. None if the options say where it is, as for a socket."""
        return self.url.hosts[0] if self.url.hosts else None

    def _node(self, address: Address, **more: Any) -> Any:
        brief = {"socket_timeout": ASK_SECONDS, "socket_connect_timeout": ASK_SECONDS, "retry": _resending(1)}
        return redis.Redis(
            connection_pool=redis.ConnectionPool(**self.options | brief | _place(address) | more)
        )


def _place(address: Address | None) -> dict[str, Any]:
    return {"host": address[0], "port": address[1]} if address else {}


def _resending(times: int) -> Retry:
    return Retry(NoBackoff(), times, (redis.ConnectionError,))
