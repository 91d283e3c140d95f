"""A file between its preview and its confirmation.

It is kept as a session of its own: in Postgres, so that any web process finds it, with an
expiry, and apart from the login's session, which every request loads.
"""

import base64
from typing import NamedTuple

from django.contrib.sessions.backends.base import SessionBase
from django.contrib.sessions.backends.db import SessionStore

KEPT_SECONDS = 3600

_TOKEN = "held_upload"


class HeldFile(NamedTuple):
    token: str
    name: str
    data: bytes


def hold(session: SessionBase, name: str, data: bytes) -> HeldFile:
    """A login holds one file at a time, which bounds what it can leave behind."""
    release(session)
    SessionStore.clear_expired()
    store = SessionStore()
    store.update({"name": name, "data": base64.b64encode(data).decode()})
    store.set_expiry(KEPT_SECONDS)
    store.create()
    session[_TOKEN] = store.session_key
    return HeldFile(session[_TOKEN], name, data)


def find(session: SessionBase, token: str) -> HeldFile | None:
    if not token or token != session.get(_TOKEN):
        return None
    store = SessionStore(token)
    return HeldFile(token, store["name"], base64.b64decode(store["data"])) if "data" in store else None


def release(session: SessionBase) -> None:
    if token := session.pop(_TOKEN, None):
        SessionStore(token).delete()
