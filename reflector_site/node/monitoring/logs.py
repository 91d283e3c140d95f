"""Log lines as JSON objects, for whatever collects them."""

import json
import logging
from datetime import UTC, datetime

from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import ResponseError
from redis.exceptions import TimeoutError as RedisTimeoutError

_OUTAGES = (RedisConnectionError, RedisTimeoutError, ResponseError)


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname,
            "logger": record.name,
            "process": record.process,
            "message": record.getMessage(),
            # Only what is asked for by name: other extras, such as a request, hold secrets.
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


def is_news(record: logging.LogRecord) -> bool:
    """Django logs each 503 as an error. They are meant, and in an outage there are thousands a second."""
    return getattr(record, "status_code", None) != 503


def without_outage_tracebacks(record: logging.LogRecord) -> bool:
    """Celery adds one to each try at reconnecting. They would bury a real fault."""
    if not (record.exc_info and record.name.startswith(("celery", "kombu"))):
        return True
    # Here, since most processes never load Celery.
    from celery.beat import SchedulingError
    from kombu.exceptions import OperationalError as BrokerError

    error = record.exc_info[1]
    if isinstance(error, SchedulingError):
        error = error.__context__
    if isinstance(error, (*_OUTAGES, BrokerError)):
        state = "refuses" if isinstance(error, ResponseError) else "is away"
        record.msg, record.args, record.exc_info = "Redis %s: %s", (state, error), None
    return True
