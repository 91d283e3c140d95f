"""API keys. Only a digest is stored; a token has 256 random bits, so a slow hash would add nothing."""

import hashlib
import secrets

from django.utils import timezone

from common import events, names
from common.access import login_id
from common.errors import Conflict, NotFound, Refused
from common.models import ApiKey, Role
from common.shapes import Name, convert

CREATED = "key.created"
REVOKED = "key.revoked"


def digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def create(name: str, role: str, *, pool: str = "", actor: str) -> str:
    """Make a key and return its token, which cannot be had again."""
    convert({"name": name}, dict[str, Name])
    if role not in Role.values:
        raise Refused(f"must be one of {', '.join(Role.values)}", "role")
    if pool and role == Role.FEED:
        raise Refused("rates belong to no pool, so a feed key takes none", "pool")
    token = f"rf_{secrets.token_urlsafe(32)}"
    with events.changing():
        if ApiKey.objects.filter(name__in=names.spellings(name), revoked_at=None).exists():
            raise Conflict(f"a key named {name!r} exists; revoke it first")
        key = ApiKey.objects.create(
            name=name, role=role, pool=pool, digest=digest(token), made_by=login_id(actor)
        )
        _record(CREATED, f"Created the {role} key {name}", key, actor)
    return token


def revoke(name: str, *, actor: str) -> None:
    with events.changing():
        found = (ApiKey.objects.filter(name=one).order_by("-id").first() for one in names.spellings(name))
        key = next(filter(None, found), None)
        if key is None:
            raise NotFound(f"there is no key named {name!r}")
        if key.revoked_at is None:
            key.revoked_at = timezone.now()
            key.save()
            _record(REVOKED, f"Revoked the key {name}", key, actor)


def _record(kind: str, summary: str, key: ApiKey, actor: str) -> None:
    # A new key that is not known yet lets nothing pass, and an error would lose its token.
    events.record(
        kind,
        summary,
        actor=actor,
        pool=key.pool,
        data={"key": key.pk},
        for_runtime=True,
        may_lag=kind == CREATED,
    )
