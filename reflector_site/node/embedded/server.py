"""A server process that outlives the command that started it."""

import os
import signal
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import psutil

from common.errors import Unavailable
from reflector_site.home import private_folder
from reflector_site.node.processes import PidFile, wait_for_exit

START_SECONDS = 120
STOP_SECONDS = 60


class Server(ABC):
    name: str
    stop_signal = signal.SIGTERM
    environment: Mapping[str, str] = {}

    def __init__(self, home: Path, sockets: Path) -> None:
        self.home = home
        self.sockets = sockets
        self.log = home / f"{self.name}.log"
        self.pid_file = PidFile(home / f"{self.name}.pid")
        self._child: subprocess.Popen[bytes] | None = None

    @abstractmethod
    def command(self) -> list[str]:
        """Prepare the data folder, and say how to run the server on it."""

    @abstractmethod
    def answers(self) -> bool: ...

    def process(self) -> psutil.Process | None:
        if self._child:
            self._child.poll()  # Reaps it: Postgres takes a zombie for a running server.
        return self.pid_file.process()

    def start(self) -> None:
        """Start it unless it runs, and wait until it answers."""
        private_folder(self.sockets)
        deadline = time.monotonic() + START_SECONDS
        # After a kill -9, leftover backends can hold the data folder for a moment.
        attempts = iter(range(8))
        while time.monotonic() < deadline:
            if self.process() is None:
                if (attempt := next(attempts, None)) is None:
                    break
                time.sleep(0.2 * attempt)
                try:
                    self._spawn()
                except OSError as error:
                    raise Unavailable(f"the embedded {self.name} cannot be started: {error}") from None
            if self.answers():
                return
            time.sleep(0.02)
        last_words = " / ".join(self.log.read_text(errors="replace").strip().splitlines()[-3:])
        raise Unavailable(f"the embedded {self.name} did not start: {last_words} (see {self.log})")

    def stop(self) -> None:
        if process := self.process():
            with suppress(psutil.NoSuchProcess):
                process.send_signal(self.stop_signal)
            wait_for_exit(process, STOP_SECONDS)
            self.process()

    def _spawn(self) -> None:
        command = self.command()
        self.log.touch(mode=0o600)
        with self.log.open("ab") as log:
            # Its own session keeps Ctrl-C from stopping it before its clients.
            self._child = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd="/",
                env={**self.environment, **os.environ},
                umask=0o077,
                start_new_session=True,
            )
        try:
            self.pid_file.write(self._child.pid)
        except OSError:
            self._child.kill()  # Nobody could find it again.
            raise
