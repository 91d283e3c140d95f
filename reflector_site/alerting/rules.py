"""Which alerts a destination gets, in what words, and when it is tried again."""

from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta
from typing import Literal, NamedTuple

LONGEST_PAUSE = timedelta(minutes=5)


class Line(NamedTuple):
    raised_at: datetime
    code: str
    level: int | None
    message: str


class Message(NamedTuple):
    title: str
    body: str
    kind: Literal["info", "warning", "failure"]


def is_wanted(codes: Collection[str], pool: str, code: str, path: Collection[str]) -> bool:
    """`path` names the alert's pool and those above it. An empty filter lets everything through."""
    return (not codes or code in codes) and (not pool or pool in path)


def compose(lines: Sequence[Line]) -> Message:
    """Users' text goes in the body only, and never starts a line there."""
    title = f"Reflector: {lines[0].code if len(lines) == 1 else f'{len(lines)} alerts'}"
    body = "\n".join(
        f"{line.raised_at.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC {line.code} {' '.join(line.message.split())}"
        for line in lines
    )
    is_early_warning = all(line.level and line.level < 100 for line in lines)
    return Message(title, body, "warning" if is_early_warning else "failure")


def pause_after(failures: int) -> timedelta:
    return min(timedelta(seconds=2 ** min(failures, 16)), LONGEST_PAUSE)
