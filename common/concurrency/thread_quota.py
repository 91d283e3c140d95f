"""A web process keeps some threads for orders and stops, which must not queue behind Postgres."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from django.conf import settings

from common.errors import Unavailable

_KEPT_FOR_ORDERS = 16

_others = threading.Semaphore(settings.WEB_THREADS - _KEPT_FOR_ORDERS)


class Busy(Unavailable):
    def __init__(self) -> None:
        super().__init__("the server is busy")


@contextmanager
def using_postgres() -> Iterator[None]:
    if not _others.acquire(blocking=False):
        raise Busy
    try:
        yield
    finally:
        _others.release()
