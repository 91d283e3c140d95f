"""What protects the pages: a content policy, and the throttle on logins."""

from collections.abc import Callable
from ipaddress import ip_address
from typing import Any

from django.conf import settings
from django.http import HttpRequest, HttpResponse

from desk.problems import problem_page

POLICY = (
    "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
)

View = Callable[[HttpRequest], HttpResponse]


def content_policy(get_response: View) -> View:
    """Middleware: the browser runs no inline script, and loads nothing from other hosts."""

    def add_policy(request: HttpRequest) -> HttpResponse:
        response = get_response(request)
        response.setdefault("Content-Security-Policy", POLICY)
        return response

    return add_policy


def client_address(request: HttpRequest) -> str | None:
    """Behind the proxy, the address that the proxy itself added; a client can write all the others."""
    forwarded = request.headers.get("X-Forwarded-For", "") if settings.BEHIND_HTTPS_PROXY else ""
    for text in (forwarded.rpartition(",")[2], request.META.get("REMOTE_ADDR", "")):
        try:
            return str(ip_address(text.strip().partition("%")[0]))
        except ValueError:
            continue
    return None


def locked_out(request: HttpRequest, *_: Any) -> HttpResponse:
    seconds = int(settings.AXES_COOLOFF_TIME.total_seconds())
    response = problem_page(429, "Too many failed logins", f"try again in {seconds // 60} minutes.")
    response["Retry-After"] = seconds
    return response
