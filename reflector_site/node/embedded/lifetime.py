"""Commands share the embedded servers: the first to come starts them, and the last to leave stops them."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import IO

from django.conf import settings
from django.db import connection

from reflector_site.home import private_folder, socket_folder
from reflector_site.node.embedded.postgres import Postgres
from reflector_site.node.embedded.server import Server
from reflector_site.node.embedded.valkey import Valkey


def lock_file(name: str) -> IO[bytes]:
    """A file to flock. The kernel drops the lock when its holder dies, however it dies."""
    path = private_folder(settings.REFLECTOR_HOME) / f"{name}.lock"
    path.touch(mode=0o600)
    return path.open("rb")


def try_lock(file: IO[bytes]) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def start(servers: list[Server]) -> None:
    with _turn():
        for server in servers:
            server.start()


@contextmanager
def embedded_redis() -> Iterator[None]:
    """If it runs, this takes no lock: whoever holds one may be waiting for Postgres."""
    is_running = Valkey(settings.REFLECTOR_HOME, socket_folder()).process() is not None
    with embedded_servers(only=Valkey) if settings.EMBEDDED_REDIS and not is_running else nullcontext():
        yield


@contextmanager
def embedded_servers(only: type[Server] = Server) -> Iterator[list[Server]]:
    """Those of the two servers that no URL replaces, running."""
    wanted = {Postgres: settings.EMBEDDED_POSTGRES, Valkey: settings.EMBEDDED_REDIS}
    servers: list[Server] = [
        kind(settings.REFLECTOR_HOME, socket_folder()) for kind in wanted if wanted[kind]
    ]
    with lock_file("users") as users:
        with _turn():
            fcntl.flock(users, fcntl.LOCK_SH)
        try:
            start([server for server in servers if isinstance(server, only)])
            yield servers
        finally:
            connection.close()
            connection.close_pool()  # type: ignore[attr-defined]
            with _turn():
                fcntl.flock(users, fcntl.LOCK_UN)
                if try_lock(users):
                    for server in servers:
                        server.stop()
                    fcntl.flock(users, fcntl.LOCK_UN)


@contextmanager
def _turn() -> Iterator[None]:
    with lock_file("servers") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield
