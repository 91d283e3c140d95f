"""What `reflector up` starts as `fix`. It needs neither server to start."""

import asyncio
import os
import resource
import signal
import sys
from contextlib import suppress

import django
import uvloop

from common.errors import Refused


async def _serve() -> None:
    from django.conf import settings

    from fix.process.gateway import Gateway

    stopping = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    await Gateway(settings.REFLECTOR_HOME / "fix").run(stopping)


def main() -> None:
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "reflector_site.settings")
    django.setup()
    # A session has two sockets, and the usual limit is 1,024.
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    # By default, a thread that books a fill could keep an order waiting for 5 ms at a time.
    sys.setswitchinterval(0.0005)
    try:
        uvloop.run(_serve())
    except Refused as refused:
        sys.exit(f"reflector: {refused}")


if __name__ == "__main__":
    main()
