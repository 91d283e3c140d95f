"""The web application. Some threads are kept for orders, which must not queue behind Postgres."""

import os
import threading
from collections.abc import Iterable
from typing import Any

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.urls import get_resolver

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "reflector_site.settings")

_KEPT_FOR_ORDERS = 8
_WITHOUT_SQL = {
    ("POST", "/api/v1/orders/"),
    ("POST", "/api/v1/order-events/"),
    ("POST", "/api/v1/heartbeat/"),
    ("GET", "/healthz"),
}

_django = get_wsgi_application()
_other_threads = threading.Semaphore(settings.WEB_THREADS - _KEPT_FOR_ORDERS)

# Import the views now, so that the first order does not wait for them.
_ = get_resolver().url_patterns


def application(environ: Any, start_response: Any) -> Iterable[bytes]:
    if (environ["REQUEST_METHOD"], environ["PATH_INFO"]) in _WITHOUT_SQL:
        return _django(environ, start_response)
    if not _other_threads.acquire(blocking=False):
        start_response(
            "503 Service Unavailable", [("Content-Type", "application/json"), ("Retry-After", "1")]
        )
        return [b'{"error":"the server is busy; send the same request again"}']
    try:
        return _django(environ, start_response)
    finally:
        _other_threads.release()
