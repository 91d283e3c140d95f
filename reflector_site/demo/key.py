"""The demo's one gateway key. Its token is kept in the home, since the database has only a digest."""

import secrets
from contextlib import suppress
from pathlib import Path

from django.conf import settings

from common import api_keys
from common.models import ApiKey, Event, Role
from reflector_site.home import write_atomically


def path() -> Path:
    return settings.REFLECTOR_HOME / "demo_key"


def ensure(pool: str, *, actor: str) -> str:
    """The last start's token if it still holds, or else a new one. The actor's other keys are revoked."""
    token = ""
    with suppress(FileNotFoundError):
        token = path().read_text(errors="replace").strip()
    live = ApiKey.objects.filter(revoked_at=None)
    if not live.filter(digest=api_keys.digest(token)).exists():
        token = api_keys.create(f"demo-{secrets.token_hex(3)}", Role.GATEWAY, pool=pool, actor=actor)
        write_atomically(path(), token.encode())
    # By who made them, since a person's key may have such a name too.
    made = Event.objects.filter(kind=api_keys.CREATED, actor=actor).values_list("data__key", flat=True)
    for key in live.filter(pk__in=list(made)).exclude(digest=api_keys.digest(token)):
        api_keys.revoke(key.name, actor=actor)
    return token
