"""A throwaway installation on embedded servers. Import it before anything that needs Django's settings."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import django

from common.redis import client

HOME = Path(tempfile.mkdtemp(prefix="reflector-bench-"))
atexit.register(shutil.rmtree, HOME, ignore_errors=True)

# Benchmarks empty tables and flush Redis, so they must never reach a real installation.
os.environ.pop("DATABASE_URL", None)
os.environ.pop("REDIS_URL", None)
os.environ.pop("REFLECTOR_BROKER_URL", None)
os.environ.update(REFLECTOR_HOME=str(HOME), DJANGO_SETTINGS_MODULE="reflector_site.settings")
django.setup()


@contextmanager
def running() -> Iterator[None]:
    from reflector_site.node import start_up
    from reflector_site.node.embedded.lifetime import embedded_servers

    with embedded_servers():
        start_up.prepare()
        yield


def watch_calls() -> None:
    client().config_set("slowlog-log-slower-than", 1000)
    client().config_set("slowlog-max-len", 1_000_000)
    client().slowlog_reset()


def show_long_calls() -> None:
    """Since `watch_calls`, by the server's own slow log."""
    calls_ms = sorted(entry["duration"] / 1000 for entry in client().slowlog_get(-1)) or [0]
    long = sum(ms > 10 for ms in calls_ms)
    print(
        f"  {len(calls_ms):,} calls to Redis over 1 ms, {long} over 10 ms, the longest {calls_ms[-1]:.0f} ms"
    )


def judge(name: str, figure: float, target: float, unit: str = "x") -> bool:
    met = figure <= target
    print(f"{'met   ' if met else 'MISSED'} {name}: {figure:.2f}{unit} (at most {target}{unit})")
    return met
