"""Keeps child processes running, and leaves none behind."""

import ctypes
import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from reflector_site.node.processes import PidFile, wait_for_exit

log = logging.getLogger(__name__)

STOP_SECONDS = 10
_PR_SET_PDEATHSIG = 1
_MARK = "REFLECTOR_CHILD_OF"
_prctl = getattr(ctypes.CDLL(None), "prctl", None)


class Child:
    """`python -m ARGUMENTS`, as a process group of its own."""

    def __init__(self, name: str, arguments: Sequence[str], home: Path) -> None:
        self.name = name
        self.arguments = arguments
        self.environment: dict[str, str] = {}
        self.pid_file = PidFile(home / f"{name}.pid")
        self._mark = str(self.pid_file.path)
        self._process: subprocess.Popen[bytes] | None = None
        self._group = 0
        self._started = 0.0
        self._pause = 0.0

    def keep_running(self) -> None:
        if self._process and self._process.poll() is None:
            return
        if self._process:
            log.warning("%s ended with status %s, and is started again", self.name, self._process.returncode)
            # One that keeps dying at once is started ever more slowly.
            lived = time.monotonic() - self._started
            self._pause = min(10.0, self._pause * 2 + 0.5) if lived < 3 else 0.0
            self._process, self._started = None, time.monotonic()
        if time.monotonic() >= self._started + self._pause:
            self.end_leftovers()
            self._start()

    def end_leftovers(self) -> None:
        """A kill -9 leaves workers of the last start behind, and they may hold the port."""
        group = self._group or self.pid_file.pid()
        for process in psutil.process_iter() if group else ():
            with suppress(OSError, psutil.Error):
                # The id alone may have been reused; the mark is only on what we started.
                if os.getpgid(process.pid) == group and process.environ().get(_MARK) == self._mark:
                    process.kill()
                    wait_for_exit(process, STOP_SECONDS)

    def ask_to_stop(self) -> None:
        if self._process:
            self._process.terminate()

    def finish(self, deadline: float) -> None:
        if self._process:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(max(0, deadline - time.monotonic()))
            self.end_leftovers()
            self._process.poll()

    def _start(self) -> None:
        # A child runs the same code as this process, whatever its working folder holds.
        path = os.pathsep.join(filter(None, [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")]))
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", *self.arguments],
            env={**os.environ, **self.environment, "PYTHONPATH": path, _MARK: self._mark},
            stdin=subprocess.DEVNULL,
            stdout=sys.stderr,
            process_group=0,
            preexec_fn=_end_with_parent,
        )
        self._started = time.monotonic()
        self._group = self._process.pid
        try:
            self.pid_file.write(self._process.pid)
        except OSError as error:
            log.warning("%s cannot be written: %s", self.pid_file.path, error.strerror)


def stop(children: Sequence[Child]) -> None:
    deadline = time.monotonic() + STOP_SECONDS
    for child in children:
        child.ask_to_stop()
    for child in children:
        child.finish(deadline)


def _end_with_parent() -> None:
    if _prctl:
        _prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
