"""A node of the last release before `all_dates`, from the git history, with its own benchmark's trees."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

COMMIT = "cc5809e"

# In that release's own names. It serves until its input ends.
_SERVE = """
import sys
from benchmarks import book, installation, loaded_book, node
from common import keys

with installation.running():
    token = keys.create("benchmark", "gateway", actor="benchmark")
    book.add_tree("five", 10), loaded_book.add_tree("every", 10, currencies=5)
    with node.serving() as port:
        print("serving", port, token, flush=True)
        sys.stdin.read()
"""


@contextmanager
def serving() -> Iterator[tuple[int, str]]:
    """Gives its port and a gateway's key."""
    archive = subprocess.check_output(["git", "archive", COMMIT], cwd=Path(__file__).parents[2])
    with tempfile.TemporaryDirectory(prefix="reflector-release-") as folder:
        subprocess.run(["tar", "--extract", "--directory", folder], input=archive, check=True)
        with subprocess.Popen(
            [sys.executable, "-c", _SERVE],
            cwd=folder,
            env={**os.environ, "PYTHONPATH": folder},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as release:
            _, port, token = next(line for line in release.stdout or () if line.startswith("serving")).split()
            yield int(port), token
