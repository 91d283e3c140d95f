"""Keeps the secrets in a feed's options out of pages, logs and the event log."""

import json
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

from common.errors import Refused

HIDDEN = "(hidden)"

_SECRET_NAME = re.compile(
    "key|secret|token|pass|auth|credential|header|sign|login|uid|twofa|cookie", re.IGNORECASE
)
_URL = re.compile(r"([a-z][a-z0-9+]{0,15}://)(?:[^\s/]*@)?([^\s/?#]*)\S*", re.IGNORECASE)
# A shorter piece of a URL or a header is a word such as "api" or "Bearer".
_PIECE = re.compile(r"[^\s/?&=:@#]{8,}")


def masked(value: Any, secret: bool = False) -> Any:
    """The options with each secret hidden, and each URL cut to its host: a key can be in any part."""
    if isinstance(value, dict):
        return {name: masked(item, secret or bool(_SECRET_NAME.search(name))) for name, item in value.items()}
    if secret:
        return HIDDEN
    if isinstance(value, list):
        return [masked(item) for item in value]
    return _hosts_only(value) if isinstance(value, str) else value


def unmasked(edited: Any, stored: Any) -> Any:
    """Options from a form. What was left as it was shown stands for what is stored."""
    options = _restored(edited, stored, masked(stored))
    # Otherwise whoever may edit a feed could have its key sent to a server of their own.
    if _hosts(options) - _hosts(stored) and options != edited:
        raise Refused("a feed that moves to another host needs its hidden values typed in again")
    return options


def scrubbed(text: str, options: Any) -> str:
    """One line that is safe to keep, from an error that may quote a request or a reply."""
    text = _hosts_only(text[:10_000])
    for secret in sorted(_secrets(options, masked(options)), key=len, reverse=True):
        text = text.replace(secret, HIDDEN)
    return "".join(letter if letter.isprintable() else " " for letter in text[:300])


def _hosts(options: Any) -> set[str]:
    return {host for _, host in _URL.findall(json.dumps(options).replace('"', " "))}


def _hosts_only(text: str) -> str:
    return _URL.sub(lambda url: url[0] if url[0] == url[1] + url[2] else f"{url[1]}{url[2]}/{HIDDEN}", text)


def _restored(edited: Any, stored: Any, shown: Any) -> Any:
    if edited == shown:
        return stored
    if isinstance(edited, dict) and isinstance(stored, dict):
        return {name: _restored(item, stored.get(name), shown.get(name)) for name, item in edited.items()}
    return edited


def _secrets(value: Any, shown: Any) -> Iterator[str]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _secrets(item, shown if shown == HIDDEN else shown[name])
    elif isinstance(value, list):
        for place, item in enumerate(value):
            yield from _secrets(item, shown if shown == HIDDEN else shown[place])
    elif value and value != shown:
        whole = str(value)
        yield whole
        yield from (piece for piece in _PIECE.findall(f"{whole} {unquote(whole)}") if piece not in str(shown))
