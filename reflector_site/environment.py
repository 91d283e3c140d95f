"""Typed reading of environment variables. A bad value stops start-up and is named."""

import os
from collections.abc import Callable
from typing import TypeVar

from common.errors import Refused

T = TypeVar("T")


def read(name: str, default: str, parse: Callable[[str], T]) -> T:
    try:
        return parse(os.environ.get(name) or default)
    except (ValueError, LookupError, Refused) as error:
        raise Refused(f"cannot be used ({error})", name) from None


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
