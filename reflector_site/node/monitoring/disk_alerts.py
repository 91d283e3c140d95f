"""Each node's warning that its disk is filling up."""

import logging
import socket
import time
from contextlib import suppress
from pathlib import Path

from django.db import connection

from common import alerts, disk
from common.models import Alert
from common.postgres import timeouts

log = logging.getLogger(__name__)

LOW, FULL = "DISK_LOW", "DISK_FULL"
# Its caller restarts processes, and must not be kept waiting for Postgres again and again.
_RETRY_SECONDS = 30


class DiskAlerts:
    def __init__(self) -> None:
        self._raised: dict[Path, str] = {}
        self._next_try_at = 0.0

    def look(self) -> None:
        for room in disk.rooms():
            code, raised = FULL if room.is_full else LOW, self._raised.get(room.folder)
            if not room.is_low:
                self._raised.pop(room.folder, None)
            elif raised not in (code, FULL) and time.monotonic() >= self._next_try_at:
                self._raise(code, room)

    def _raise(self, code: str, room: disk.Room) -> None:
        message = f"On {socket.gethostname()}, {room}"
        if code == FULL and disk.refusal():
            message += ". Orders get 503 until there is room"
        log.warning("%s", message)
        self._next_try_at = time.monotonic() + _RETRY_SECONDS
        subject = f"{socket.gethostname()}:{room.folder}"
        with suppress(*timeouts.AWAY), timeouts.replying_within(timeouts.BRIEF_SECONDS):
            if not Alert.objects.filter(code=code, subject=subject, acknowledged_at=None).exists():
                alerts.raise_alert(code, message, subject=subject)
            self._raised[room.folder], self._next_try_at = code, 0.0
        connection.close()
        connection.close_pool()  # type: ignore[attr-defined]
