"""The web application. Some threads are kept for orders, which must not queue behind Postgres."""

import gc
import io
import os
import re
from collections.abc import Iterable
from typing import Any

from django.conf import settings
from django.core.handlers.exception import convert_exception_to_response
from django.core.handlers.wsgi import WSGIHandler
from django.core.wsgi import get_wsgi_application
from django.urls import get_resolver

from common.concurrency import thread_quota
from reflector_site.node.monitoring import shared_counters

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "reflector_site.settings")
shared_counters.take_room()

_WITHOUT_SQL = {
    ("POST", "/api/v1/orders/"),
    ("POST", "/api/v1/order-events/"),
    ("POST", "/api/v1/heartbeat/"),
    ("GET", "/healthz"),
}
_BY_KEY = {("POST", "/api/v1/fills/"), ("POST", "/api/v1/fills/bust/")}
_ONE_POOL = re.compile("/api/v1/pools/[^/]+/").fullmatch
_PROBES = {"/readyz", "/metrics"}


class _WithoutMiddleware(WSGIHandler):
    """For callers that have no session to protect, and may come by any address of this node."""

    def load_middleware(self, is_async: bool = False) -> None:
        self._view_middleware: list[Any] = []
        self._template_response_middleware: list[Any] = []
        self._exception_middleware: list[Any] = []
        self._middleware_chain = convert_exception_to_response(self._get_response)  # type: ignore[attr-defined]


_django = get_wsgi_application()
_bare = _WithoutMiddleware()

# Import the views now, so that the first order does not wait for them.
_ = get_resolver().url_patterns
gc.freeze()  # As in apps.py, now with the views.


def application(environ: Any, start_response: Any) -> Iterable[bytes]:
    if "HTTP_TRANSFER_ENCODING" in environ:
        _measure_body(environ)
    method, path = environ["REQUEST_METHOD"], environ["PATH_INFO"]
    if (method, path) in _WITHOUT_SQL:
        return _bare(environ, start_response)
    if method == "PATCH" and _ONE_POOL(path):
        return _django(environ, start_response)  # It may be a stop. If not, the view takes its turn.
    is_bare = path in _PROBES or ((method, path) in _BY_KEY and "HTTP_AUTHORIZATION" in environ)
    try:
        with thread_quota.using_postgres():
            return (_bare if is_bare else _django)(environ, start_response)
    except thread_quota.Busy:
        start_response(
            "503 Service Unavailable", [("Content-Type", "application/json"), ("Retry-After", "1")]
        )
        return [b'{"error":"the server is busy; send the same request again"}']


def _measure_body(environ: Any) -> None:
    """Django takes a chunked body for an empty one. One byte past the limit is enough to get it refused."""
    body = io.BytesIO()
    while (room := settings.DATA_UPLOAD_MAX_MEMORY_SIZE + 1 - body.tell()) > 0 and (
        chunk := environ["wsgi.input"].read(room)
    ):
        body.write(chunk)
    environ["CONTENT_LENGTH"], environ["wsgi.input"] = str(body.tell()), body
    body.seek(0)
