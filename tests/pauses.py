"""Processes that are frozen, not dead: they hold their sockets and locks, and answer nothing."""

from contextlib import contextmanager, suppress

import psutil
from django.conf import settings

from reflector_site.node.processes import PidFile


@contextmanager
def frozen(process, *, with_children=True):
    paused = [process]
    try:
        with suppress(psutil.NoSuchProcess):
            process.suspend()
            paused += process.children() if with_children else []
        for child in paused[1:]:
            with suppress(psutil.NoSuchProcess):
                child.suspend()
        yield
    finally:
        for one in paused:
            with suppress(psutil.NoSuchProcess):
                one.resume()


def frozen_server(name):
    """The test process' own postgres or valkey."""
    return frozen(PidFile(settings.REFLECTOR_HOME / f"{name}.pid").process())
