"""Celery's connection to Redis. It is made as the runtime's is, and its queues hold no work twice."""

import hashlib
import logging
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any

from celery.worker import consumer
from celery.worker.state import maybe_shutdown
from django.conf import settings
from kombu.transport import redis as kombu_redis
from kombu.utils.json import dumps
from redis import Redis
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import ResponseError

from common.outages import refusal_of_redis
from common.redis import Script, client, topology, urls
from common.redis.standalone import TIMEOUT_SECONDS

log = logging.getLogger(__name__)

_RECONNECT_SECONDS, _TRIES_PER_LOG_LINE = 0.5, 60
_PREFIX = "rf:tasks:"
# The first release's queues had no bound. Nothing reads them now.
_OLD_KEYS = [f"rf:celery:{name}" for name in ("celery", "feeds", "unacked", "unacked_index")]
# From the last time that the work was sent, so only that of a deleted feed is ever forgotten.
_REMEMBER_SECONDS = 30 * 86_400
_ENQUEUE = Script(Path(__file__).with_name("enqueue.lua"))
_TRY_WRITING = "#!lua flags=allow-oom\nreturn 1"
_BIND = "#!lua flags=allow-oom\nreturn redis.call('SADD', KEYS[1], ARGV[1])"

CELERY_SETTINGS = {
    # Only a name for Celery's log lines: `_pool` says where to connect.
    "broker_url": "redis://REDIS_URL",
    "broker_transport": f"{__name__}:Transport",
    "broker_transport_options": {
        "global_keyprefix": _PREFIX,
        "polling_interval": 1,
        # How long a worker waits on a connection that has gone silent.
        "health_check_interval": TIMEOUT_SECONDS,
        # A task that is lost with its worker is sent again by the schedule.
        "ack_emulation": False,
    },
    "broker_connection_max_retries": None,
    "worker_consumer": f"{__name__}:Consumer",
}


@cache
def _pool() -> Any:
    """Made by redis-py. Kombu would check no certificate, and knows few of the URL's options."""
    return topology.of(settings.TASKS_REDIS_URL).pool(
        db=urls.parse(settings.TASKS_REDIS_URL).options.get("db", 0)
    )


def drop_old_queues() -> None:
    """Redis takes this even when it is full."""
    if not topology.setup().is_cluster:
        client().unlink(*_OLD_KEYS)


class Consumer(consumer.Consumer):
    def ensure_connected(self, conn: Any) -> Any:
        """Celery's pauses grow to 30 s, and a failover is over in a few."""
        tries = count()

        def note(error: Exception, _: float) -> None:
            if next(tries) % _TRIES_PER_LOG_LINE == 0:
                log.error("Redis %s: %s", refusal_of_redis(error) or "is away", error)

        pauses = {
            "interval_start": _RECONNECT_SECONDS,
            "interval_step": 0,
            "interval_max": _RECONNECT_SECONDS,
        }
        return conn.ensure_connection(note, callback=maybe_shutdown, **pauses)


def check() -> None:
    """Raises what keeps a task from being queued."""
    Redis(connection_pool=_pool()).eval(_TRY_WRITING, 0)


class Channel(kombu_redis.Channel):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        check()  # A Redis that refuses writes is waited for like one that is away.
        super().__init__(*args, **kwargs)

    def _queue_bind(self, exchange: str, routing_key: str, pattern: str, queue: str) -> None:
        """Kombu's own, but a full Redis takes it."""
        binding = self.sep.join([routing_key or "", pattern or "", queue or ""])
        with self.conn_or_acquire() as redis:
            redis.eval(_BIND, 1, _PREFIX + self.keyprefix_queue % exchange, binding)

    def _connparams(self, asynchronous: bool = False) -> dict[str, Any]:
        self.connection_class = _pool().connection_class
        # Kombu derives a class from it that tells the event loop of a lost connection.
        return _pool().connection_kwargs | {
            "connection_class": super()._connparams(asynchronous)["connection_class"]
        }

    def _put(self, queue: str, message: dict[str, Any], **_: Any) -> None:
        """The run that waits will do all that this one would, so a queue is bounded without any clock."""
        if self.closed:  # By a reconnection while the queue was declared. On this error kombu tries again.
            raise RedisConnectionError("the connection was lost")
        work = hashlib.sha256(f"{message['headers'].get('task')} {message['body']}".encode()).hexdigest()
        keys = f"{_PREFIX}{queue}", f"{_PREFIX}{queue}:last:{work}"
        with self.conn_or_acquire() as redis:
            redis.eval(_ENQUEUE.source, len(keys), *keys, dumps(message), _REMEMBER_SECONDS)


class Transport(kombu_redis.Transport):
    Channel = Channel
    connection_errors = (*kombu_redis.Transport.connection_errors, ResponseError)
    # Or log lines would add a port to the name, and not the true one.
    can_parse_url = True
