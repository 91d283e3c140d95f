"""What the commands share."""

import argparse
import getpass
import time
from collections.abc import Container
from datetime import date
from pathlib import Path

from django.core.management.base import BaseCommand
from django.db import InterfaceError, OperationalError
from redis.exceptions import RedisError

from common import documents
from common.errors import NotInForce, Refused, TooLarge, Unavailable
from common.outages import is_of_all_redis, refusal_of_redis

# The `reflector` command shows these as one line on stderr, and exits with 1.
EXPECTED_ERRORS = (Refused, Unavailable, OperationalError, InterfaceError, RedisError)

_CLEAR_LINE = "\r\x1b[K"


class Command(BaseCommand):
    requires_system_checks: list[str] = []
    _noted_at = 0.0

    @property
    def actor(self) -> str:
        try:
            return f"shell:{getpass.getuser()}"
        except (KeyError, OSError):
            return "shell"

    def note(self, text: str) -> None:
        """Say something that is not the result."""
        self.stderr.write(text, style_func=str)

    def note_now_and_then(self, text: str) -> None:
        """For progress: at most one line every two seconds."""
        if time.monotonic() > self._noted_at + 2:
            self._noted_at = time.monotonic()
            self.note(text)

    def show_status(self, text: str) -> None:
        """In a terminal, one line that is written over. Without text, it is cleared."""
        if self.stderr.isatty():
            self.stderr.write(_CLEAR_LINE + text, style_func=str, ending="")
            self.stderr.flush()

    def save_document(self, document: documents.Document, path: Path) -> None:
        try:
            documents.save(document, path, lambda title, rows: self.show_status(f"{title}: {rows:,} rows"))
        finally:
            self.show_status("")
        self.note(f"Wrote {path}.")


def explain(error: Exception) -> str:
    if is_of_all_redis(error):
        cause = refusal_of_redis(error)
        return f"Redis {cause}: {error}" if cause else f"Redis cannot be used: {error}"
    if isinstance(error, (OperationalError, InterfaceError)):
        return f"Postgres cannot be used: {str(error).strip()}"
    return f"{error}; it is safe to send again" if isinstance(error, NotInForce) else str(error)


def iso_date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date such as 2017-01-24") from None


def read_file(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise Refused(f"cannot be read: {error.strerror}") from None
    if len(data) > max_bytes:
        raise TooLarge(f"is larger than {max_bytes // 2**20} MB")
    return data


def columns(rows: list[list[str]], left: Container[int] = (0,)) -> str:
    """A table for a terminal: the first column to the left, figures to the right."""
    widths = list(enumerate(max(map(len, column)) for column in zip(*rows, strict=True)))
    lines = (
        [row[n].ljust(width) if n in left else row[n].rjust(width) for n, width in widths] for row in rows
    )
    return "\n".join("  ".join(line).rstrip() for line in lines)
