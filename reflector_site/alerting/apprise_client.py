"""All that touches Apprise. Its errors and log lines may quote a URL, so none of them leaves this module."""

import re
import threading
from contextlib import suppress
from functools import cache
from typing import Any
from urllib.parse import unquote

from common.concurrency.threads import Threads
from common.errors import Refused
from reflector_site.alerting.rules import Message

WHOLE_SECONDS = 20.0
MAX_URL_LENGTH = 4000

# A thread cannot be ended, so a server that trickles for ever may keep only so many.
_MOST_HUNG = 8
_NAMES_A_TEMPLATE = re.compile(r"[?&;]\s*template\s*=", re.IGNORECASE).search
_STATUS = re.compile(r"\berror=([1-5][0-9]{2})\b").search

_sends = Threads("send alert", uses_postgres=False)
_lock = threading.Lock()


@cache
def load() -> Any:
    """It takes a second, which only a process that has destinations should spend."""
    import apprise

    with _lock:
        apprise.Apprise.instantiate("json://localhost")  # Loads every service, and calls none.
    return apprise


def service_of(url: str) -> str:
    """The name of the service behind a URL that can be used."""
    if len(url) > MAX_URL_LENGTH or not url.isprintable() or " " in url:
        raise Refused(f"must be one URL of at most {MAX_URL_LENGTH:,} characters, without spaces", "url")
    service = _service(url)
    if service is None:
        raise Refused("is not one that Apprise can use; a plain webhook is jsons://HOST/PATH", "url")
    # Where it is not a file to Apprise, it is an id of the service's own.
    if _NAMES_A_TEMPLATE(unquote(url)) and isinstance(
        service.__dict__.get("template"), load().AppriseAttachment
    ):
        raise Refused("must not name a template, which is read from this server's files", "url")
    return str(service.service_name)[:100]


def send(url: str, message: Message) -> str:
    """Why it has not arrived, or "" if it has. It returns within WHOLE_SECONDS, whatever the server does."""
    load()
    if len(_sends.under_way(url)) >= _MOST_HUNG:
        return "earlier tries still hang"
    try:
        return _sends.start(lambda: _notify(url, message), url).result(WHOLE_SECONDS)
    except TimeoutError:
        return f"it did not finish answering within {WHOLE_SECONDS:g} s"


def _service(url: str) -> Any:
    apprise = load()
    # In the caller's thread, not in a pool that one hung server could fill. And no redirects: most
    # turn a POST into a GET, whose 200 would pass for a delivery.
    asset = apprise.AppriseAsset(async_mode=False, service_timeout=0, http_redirects=False)
    with suppress(Exception):
        return apprise.Apprise.instantiate(url, asset)
    return None


def _notify(url: str, message: Message) -> str:
    apprise, service = load(), _service(url)
    if service is None:
        return "Apprise cannot use its URL"
    service.optional = False  # Or Apprise would report a failure as a success.
    # A service would refuse for ever what is too long for it.
    if service.overflow_mode == apprise.OverflowMode.UPSTREAM:
        service.overflow_mode = apprise.OverflowMode.SPLIT
    with suppress(Exception):
        result = apprise.Apprise([service]).notify(
            message.body, message.title, message.kind, body_format=apprise.NotifyFormat.TEXT
        )
        if result:
            return ""
        for entry in result.logs():
            if status := _STATUS(entry.message):
                return f"it answered with status {status[1]}"
    return "it cannot be reached, or did not take the message"
