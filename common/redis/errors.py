from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import ResponseError

from common.errors import Unavailable


class ShardAway(RedisConnectionError, Unavailable):
    """One shard of a cluster cannot be used. The others may be fine."""

    def __init__(self, shard: str, state: str = "is away") -> None:
        super().__init__(f"the Redis shard {shard} {state}")
        self.shard = shard


class Redirected(ResponseError):
    """The key's slot has moved to another shard, or is on its way. Nothing was done."""


class NoFunction(ResponseError):
    """The library is not loaded."""
