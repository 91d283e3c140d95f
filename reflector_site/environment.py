"""Typed reading of environment variables. A bad value stops start-up and is named."""

import logging
import os
from collections.abc import Callable
from typing import TypeVar
from urllib.parse import urlsplit

from common.errors import Refused
from common.redis import urls

T = TypeVar("T")


def read(name: str, default: str, parse: Callable[[str], T]) -> T:
    try:
        return parse(os.environ.get(name) or default)
    except (ValueError, LookupError, Refused) as error:
        raise Refused(f"cannot be used ({error})", name) from None


def url(*schemes: str) -> Callable[[str], str]:
    """Its errors never quote the text, which may hold a password."""

    def parse(text: str) -> str:
        try:
            parts = urlsplit(text)
            if parts.scheme in schemes and parts.port != 0:
                return text
        except ValueError:
            pass
        raise ValueError(
            f"give a {schemes[0]}:// URL, with any special character of a password percent-encoded"
        )

    return parse


def redis_url(text: str) -> str:
    urls.parse(text)
    return text


def broker_url(text: str) -> str:
    if urls.parse(text).kind == urls.CLUSTER:
        raise ValueError("Celery's broker cannot be a cluster; give a redis:// or redis+sentinel:// URL")
    return text


def flag_for_one_server(redis: str, text: str) -> bool:
    if flag(text) and urls.parse(redis).kind != urls.PLAIN:
        raise ValueError("it is for a Redis with no replica")
    return flag(text)


def log_format(text: str) -> str:
    if text not in ("text", "json"):
        raise ValueError("give text or json")
    return text


def log_level(text: str) -> int:
    return logging.getLevelNamesMapping()[text.upper()]


def flag(text: str) -> bool:
    if text.lower() not in {"1", "true", "yes", "0", "false", "no"}:
        raise ValueError("give 1 or 0")
    return text.lower() in {"1", "true", "yes"}


def words(text: str) -> list[str]:
    return text.replace(",", " ").split()


def count(text: str) -> int:
    if int(text) < 1:
        raise ValueError("give 1 or more")
    return int(text)
