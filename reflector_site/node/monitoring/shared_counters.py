"""Several web processes count in files, so that any of them can report the node's sum.

The files are mapped into memory, and a write to a page for which there is no room ends the process. So they
are kept off the home, and each has all its pages from the start. Failing that, a process counts alone.
"""

import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from common.errors import Refused
from reflector_site.home import home, private_folder

VARIABLE = "PROMETHEUS_MULTIPROC_DIR"
_MEMORY = Path("/dev/shm")
# Several times what every route, status and reason take together.
_FILE_BYTES = 2**19


@contextmanager
def folder() -> Iterator[dict[str, str]]:
    """Gives the web server's variables. The counts start from 0."""
    name = f"reflector-counters-{hashlib.sha256(bytes(home())).hexdigest()[:16]}"
    path = (_MEMORY if _MEMORY.is_dir() else Path(tempfile.gettempdir())) / name
    shutil.rmtree(path, ignore_errors=True)
    try:
        variables = {VARIABLE: str(private_folder(path))}
    except Refused as refused:
        _give_up(refused)
        variables = {}
    try:
        yield variables
    finally:
        shutil.rmtree(path, ignore_errors=True)


def take_room() -> None:
    """In a web process, before prometheus_client is imported. The names are the ones that it will open."""
    if VARIABLE in os.environ:
        for kind in ("counter", "histogram"):
            path = Path(os.environ[VARIABLE]) / f"{kind}_{os.getpid()}.db"
            # Under another name until it is whole, since a scrape reads every file.
            draft = path.with_suffix(".new")
            try:
                if not path.exists():
                    draft.write_bytes(bytes(_FILE_BYTES))
                    draft.rename(path)
            except OSError as error:
                draft.unlink(missing_ok=True)
                del os.environ[VARIABLE]
                return _give_up(error)


def _give_up(cause: Exception) -> None:
    print(f"reflector: /metrics will count each web process alone: {cause}", file=sys.stderr)
