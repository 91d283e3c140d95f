"""One form for every error of the API."""

import logging
from typing import Any

import msgspec
from django.http import HttpResponse
from rest_framework.exceptions import APIException

from common.api.bodies import reply
from common.errors import (
    Conflict,
    Forbidden,
    NotFound,
    NotInForce,
    Refused,
    TooLarge,
    Unauthenticated,
    Unavailable,
)
from common.outages import outage

log = logging.getLogger(__name__)

_STATUS = {Unauthenticated: 401, Forbidden: 403, NotFound: 404, Conflict: 409, TooLarge: 413}


class Failure(msgspec.Struct, omit_defaults=True):
    error: str
    field: str = ""


def failure_reply(error: Exception, context: Any = None) -> HttpResponse | None:
    """The reply for an expected error, or None for a fault of ours."""
    if isinstance(error, Refused):
        status = next((code for kind, code in _STATUS.items() if isinstance(error, kind)), 400)
        response = reply(Failure(str(error), error.field), status)
        if status == 401:
            response["WWW-Authenticate"] = "Bearer"
        return response
    if isinstance(error, APIException):
        return reply(Failure(str(error.detail)), error.status_code)
    if cause := outage(error):
        if not isinstance(error, Unavailable):
            log.warning("A server is away: %s", error)
        return _try_again(f"{cause}; it is safe to" if isinstance(error, NotInForce) else f"{cause};")
    return None


def _try_again(why: str) -> HttpResponse:
    response = reply(Failure(f"{why} send the same request again"), 503)
    response["Retry-After"] = "1"
    return response
