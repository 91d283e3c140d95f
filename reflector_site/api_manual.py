"""The API's description of itself, and its reply to a route that it lacks."""

from functools import cache
from typing import Any

from django.contrib.auth.decorators import login_required
from django.http import HttpRequest, HttpResponse
from django.shortcuts import render
from django.urls import resolve
from django.views.decorators.csrf import csrf_exempt
from django.views.decorators.http import require_safe
from drf_spectacular.generators import SchemaGenerator
from drf_spectacular.utils import extend_schema
from rest_framework.request import Request

from common.access import EVERYONE
from common.api import ApiView, reply
from common.api.failures import Failure
from desk.security import POLICY


@cache
def schema() -> dict[str, Any]:
    return dict(SchemaGenerator().get_schema(public=True))


class SchemaView(ApiView):
    read_roles = EVERYONE

    @extend_schema(exclude=True)
    def get(self, request: Request) -> HttpResponse:
        return reply(schema())


@require_safe
@login_required
def page(request: HttpRequest) -> HttpResponse:
    response = render(request, "api_manual.html")
    # Swagger UI styles its elements inline.
    response["Content-Security-Policy"] = f"{POLICY}; style-src 'self' 'unsafe-inline'"
    return response


@csrf_exempt
def no_such_route(request: HttpRequest) -> HttpResponse:
    """Never a redirect: most clients would follow it with a GET, and take that 200 for a booked fill."""
    needs_slash = resolve(f"{request.path_info}/").func is not no_such_route
    return reply(Failure("this route ends with '/'" if needs_slash else "there is no such route"), 404)
