"""Valkey's log as the witness of its writes.

When a write to its files fails, Valkey answers all the same. But it first says so in its log, and that has
room even on a full disk, since the room is taken at each start.
"""

import ctypes
import re
import secrets
from pathlib import Path

import psutil

_RESERVED_BYTES = 2**20
_FALLOC_FL_KEEP_SIZE = 1
# They need new blocks for every write, whatever was reserved.
_COPY_ON_WRITE = {"zfs", "btrfs", "bcachefs"}
_FAILED = re.compile(rb"(writing to|fsync) the AOF file")
_fallocate = getattr(ctypes.CDLL(None), "fallocate64", None)


def begin_run(log: Path) -> str:
    """Returns the word that marks this start in the log, or "-" if no room can be kept."""
    word = secrets.token_hex(8)
    log.touch(mode=0o600)
    with log.open("ab", buffering=0) as file:
        file.write(f"Reflector starts Valkey, as run {word}\n".encode())
        place = ctypes.c_int64(file.tell()), ctypes.c_int64(_RESERVED_BYTES)
        has_room = _fallocate and _fallocate(file.fileno(), _FALLOC_FL_KEEP_SIZE, *place) == 0
    return word if has_room and _file_system_of(log) not in _COPY_ON_WRITE else "-"


def shows_no_failure_in(log: Path, run: str) -> bool:
    _, mark, since = read_end(log).rpartition(f"as run {run}\n".encode())
    return bool(mark) and not _FAILED.search(since)


def shows_a_clean_stop(text: bytes) -> bool:
    return text.rstrip().endswith(b"bye bye...") and not _FAILED.search(text)


def read_end(log: Path, start: int = 0) -> bytes:
    """No more than was sure to have room."""
    try:
        with log.open("rb") as file:
            file.seek(max(start, log.stat().st_size - _RESERVED_BYTES // 2))
            return file.read()
    except OSError:
        return b""


def _file_system_of(path: Path) -> str:
    above = [one for one in psutil.disk_partitions(all=True) if path.is_relative_to(one.mountpoint)]
    return max(reversed(above), key=lambda one: len(one.mountpoint)).fstype if above else ""
