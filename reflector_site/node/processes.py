"""Finding a process of ours again, without ever mistaking another for it."""

import time
from contextlib import suppress
from pathlib import Path

import psutil


class PidFile:
    """Holds a process id and its start time, since ids are reused."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def write(self, pid: int) -> None:
        """Over the old text, so that a restart needs no room on the disk."""
        with suppress(psutil.NoSuchProcess):
            self.path.touch(mode=0o600)
            with self.path.open("r+") as file:
                file.write(f"{pid} {_started(psutil.Process(pid))}\n")
                file.truncate()

    def pid(self) -> int | None:
        with suppress(OSError, ValueError, IndexError):
            return int(self.path.read_text().split()[0])
        return None

    def process(self) -> psutil.Process | None:
        with suppress(OSError, ValueError, psutil.Error):
            pid, started = self.path.read_text().split()
            process = psutil.Process(int(pid))
            if _started(process) == started and is_alive(process):
                return process
        return None


def boot_id() -> str:
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return str(int(psutil.boot_time()))


def _started(process: psutil.Process) -> str:
    # Ticks since boot where they can be had: create_time() moves when the clock is set.
    with suppress(OSError):
        ticks = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()[19]
        return f"{boot_id()}+{ticks}"
    return str(process.create_time())


def is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_for_exit(process: psutil.Process, seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while is_alive(process) and time.monotonic() < deadline:
        time.sleep(0.02)
