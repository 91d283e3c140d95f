"""A session that owes a code is anonymous to every page and route, so none of them has to ask."""

from collections.abc import Callable
from typing import Any

from django.conf import settings
from django.contrib.auth.middleware import get_user
from django.contrib.auth.models import AnonymousUser, User
from django.http import HttpRequest, HttpResponse
from django.utils.functional import SimpleLazyObject

from desk.second_factor import devices

# In the session: the enrolment whose code it has given.
_PASSED = "second_factor"

View = Callable[[HttpRequest], HttpResponse]


def middleware(get_response: View) -> View:
    def gated(request: HttpRequest) -> HttpResponse:
        # Lazily: a stop by key must get through without Postgres.
        user: Any = SimpleLazyObject(lambda: _admitted(request) or AnonymousUser())
        request.user = user
        del request.auser  # It would go around the gate.
        return get_response(request)

    return gated


def by_password(request: HttpRequest) -> User | None:
    """The session's login, whether or not it owes a code."""
    login = get_user(request) if not request.user.is_authenticated else request.user
    return login if isinstance(login, User) and request.session.session_key else None


def note_passed(request: HttpRequest, enrolment: str) -> None:
    # Whoever knew the session's key before gains nothing.
    request.session.cycle_key()
    request.session[_PASSED] = enrolment


def forget_passed(request: HttpRequest) -> None:
    request.session.pop(_PASSED, None)


def _admitted(request: HttpRequest) -> User | None:
    login = get_user(request)
    if not isinstance(login, User):
        return None
    enrolment, passed = devices.enrolment_of(login), request.session.get(_PASSED)
    if passed and passed != enrolment:
        # That second factor is removed, perhaps because it was stolen.
        request.session.flush()
        return None
    return login if passed or not (enrolment or settings.REQUIRE_SECOND_FACTOR) else None
