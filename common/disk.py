"""How much room is left where a node writes."""

import shutil
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from django.conf import settings

_MB = 2**20


class Room(NamedTuple):
    """Each mark is a share of a small disk, and a fixed size of a large one."""

    folder: Path
    free: int
    size: int

    @property
    def is_low(self) -> bool:
        return self.free < min(5000 * _MB, self.size // 5)

    @property
    def is_full(self) -> bool:
        """What is left is for fills, stops and alerts."""
        return self.free < min(256 * _MB, self.size // 20)

    def __str__(self) -> str:
        state = "is full" if self.is_full else "is filling up"
        return (
            f"the disk under {self.folder} {state}: {self.free // _MB:,} MB of {self.size // _MB:,} are free"
        )


def room_in(folder: Path) -> Room:
    usage = shutil.disk_usage(folder)
    return Room(folder, usage.free, usage.total)


def rooms() -> list[Room]:
    """Of the home, and of each embedded server that has a disk of its own."""
    found: dict[int, Room] = {}
    for name in ("", "postgres", "valkey"):
        with suppress(OSError):
            folder = settings.REFLECTOR_HOME / name
            found.setdefault(folder.stat().st_dev, room_in(folder))
    return list(found.values())


def refusal() -> str:
    """Why no order may be decided, if so. Valkey still answers when its write has failed."""
    with suppress(FileNotFoundError):
        if settings.EMBEDDED_REDIS and (room := room_in(settings.REFLECTOR_HOME / "valkey")).is_full:
            return str(room)
    return ""
