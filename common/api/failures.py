"""One form for every error of the API."""

import logging
from typing import Any

import msgspec
from django.db import InterfaceError, OperationalError
from django.http import HttpResponse
from redis.exceptions import RedisError
from rest_framework.exceptions import APIException

from common.api.bodies import reply
from common.errors import Conflict, Forbidden, NotFound, Refused, TooLarge, Unauthenticated, Unavailable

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
        return _try_again(cause)
    return None


def outage(error: Exception) -> str:
    """What is away, or "" if the error is of another kind."""
    if isinstance(error, (OperationalError, InterfaceError)):
        return "Postgres is away"
    if isinstance(error, RedisError):
        return "Redis is away"
    return str(error) if isinstance(error, Unavailable) else ""


def _try_again(cause: str) -> HttpResponse:
    response = reply(Failure(f"{cause}; send the same request again"), 503)
    response["Retry-After"] = "1"
    return response
