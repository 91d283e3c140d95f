"""Each server of a set-up that has several, by its address."""

from django.db import connection
from redis.exceptions import RedisError

from common.outages import outage, refusal_of_redis
from common.postgres import failover
from common.redis import nodes, urls
from common.redis.sentinels import WithSentinels
from common.redis.topology import setup


def answering() -> dict[tuple[str, str], bool]:
    """(postgres, redis or sentinel; address) -> whether it answers."""
    return nodes.answering() | {("postgres", name): bool(role) for name, role in _postgres_roles().items()}


def redis_is_away(error: Exception) -> str:
    servers = setup()
    if refusal_of_redis(error):
        return outage(error)
    if not isinstance(servers, WithSentinels):
        return f"Redis is away: {error}" if servers.is_cluster else "Redis is away"
    try:
        return f"Redis is away: its primary {urls.named(servers.primary())} cannot be used"
    except RedisError as cause:
        return f"Redis is away: {cause}"


def postgres_is_away() -> str:
    states = {"primary": "has just taken over", "standby": "is a standby", "": "does not answer"}
    hosts = ", ".join(f"{name} {states[role]}" for name, role in _postgres_roles().items())
    return f"Postgres is away: {hosts}" if hosts else "Postgres is away"


def _postgres_roles() -> dict[str, str]:
    options = connection.get_connection_params()
    found = failover.roles(options) if failover.hosts_of(options)[1:] else {}
    return {":".join(host): role for host, role in found.items()}
