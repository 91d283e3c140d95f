"""Small disks in memory, which a test can fill."""

import errno
import os
import shutil
import subprocess
from contextlib import contextmanager


@contextmanager
def small_disk(folder, megabytes):
    """Gives whether it could be mounted."""
    folder.mkdir(parents=True, exist_ok=True)
    options = f"size={megabytes}m,mode=700"
    done = subprocess.run(["mount", "-t", "tmpfs", "-o", options, "tmpfs", folder], capture_output=True)
    try:
        yield done.returncode == 0
    finally:
        if done.returncode == 0:
            subprocess.run(["umount", "--lazy", folder], check=True)


NO_SMALL_DISK = "a small disk cannot be mounted here: that needs root, with the right to mount a tmpfs"


@contextmanager
def filled(folder, leaving_megabytes=0):
    assert os.path.ismount(folder), "only a test's own disk is ever filled"
    filler = folder / "filler"
    try:
        with filler.open("wb", buffering=0) as file:
            # Others may free a page meanwhile, or take one.
            while (free := shutil.disk_usage(folder).free - leaving_megabytes * 2**20) > 0:
                try:
                    os.posix_fallocate(file.fileno(), filler.stat().st_size, min(free, 2**25))
                except OSError as error:
                    if error.errno != errno.ENOSPC:
                        raise
        yield
    finally:
        filler.unlink()
