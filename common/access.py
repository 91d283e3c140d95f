"""Who is calling: an API key or a login, with a role and perhaps one subtree."""

from typing import Any

import msgspec
from django.contrib.auth.models import User

from common.models import LoginScope, Role

READERS = frozenset({Role.GATEWAY, Role.VIEWER, Role.RISK})
EVERYONE = frozenset(Role)
GATEWAYS = frozenset({Role.GATEWAY, Role.RISK})
FEEDS = frozenset({Role.FEED, Role.RISK})
RISK_MANAGERS = frozenset({Role.RISK})

NO_KEY = "send a valid key as 'Authorization: Bearer TOKEN'"


class Caller(msgspec.Struct, frozen=True):
    actor: str  # as the event log names it
    role: str
    pool: str = ""  # empty: every pool

    @property
    def is_login(self) -> bool:
        return self.actor.startswith("login:")


def key_caller(name: str, role: str, pool: str) -> Caller:
    return Caller(f"key:{name}", role, pool)


def login_caller(user: Any) -> Caller:
    """In the API a login only reads. On pages, Django's permissions say what it may change."""
    pool = LoginScope.objects.filter(user=user).values_list("pool", flat=True).first()
    return Caller(f"login:{user.get_username()}", Role.VIEWER, pool or "")


def login_id(actor: str) -> int | None:
    """None if the actor is a key, a shell user or Reflector itself."""
    kind, _, name = actor.partition(":")
    return (
        User.objects.filter(username=name).values_list("pk", flat=True).first() if kind == "login" else None
    )


def bearer_token(header: str) -> str:
    scheme, _, token = header.partition(" ")
    return token.strip() if scheme.lower() == "bearer" else ""
