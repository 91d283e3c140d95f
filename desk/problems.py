"""A page that cannot be had says why, in the admin too. The API words its own failures."""

import logging
from typing import Any

from django.http import HttpRequest, HttpResponse
from django.template.loader import render_to_string
from django.utils.deprecation import MiddlewareMixin

from common.errors import NotFound, Refused
from common.outages import outage

log = logging.getLogger(__name__)


class ProblemPages(MiddlewareMixin):
    def process_view(self, request: HttpRequest, *_: Any) -> HttpResponse | None:
        # Postgres takes no NUL, not even to compare with.
        if not request.path.startswith("/api/") and (
            "\x00" in request.path or "%00" in request.META.get("QUERY_STRING", "")
        ):
            return problem_page(400, "This address is malformed", "it must not hold NUL.")
        return None

    def process_exception(self, request: HttpRequest, error: Exception) -> HttpResponse | None:
        if isinstance(error, NotFound):
            return problem_page(404, "Not found", f"{error.message}.")
        if isinstance(error, Refused):
            return problem_page(400, "This cannot be done", str(error))
        if cause := outage(error):
            log.warning("A server is away: %s", error)
            return problem_page(
                503,
                "Try again in a moment",
                f"{cause[0].upper()}{cause[1:]}. Whatever you sent is safe to send again.",
            )
        return None


def problem_page(status: int, title: str, cause: str) -> HttpResponse:
    # Without the request, whose session and login may be just what cannot be read.
    return HttpResponse(render_to_string("problem.html", {"title": title, "cause": cause}), status=status)
