"""Where prices come from. A source is a class named in the setting FEED_SOURCES."""

from typing import Any

from django.conf import settings
from django.utils.module_loading import import_string

from common.errors import Refused
from common.shapes import Strict, convert
from feeds.quotes import Fixing, Quote, Reading, Trade
from feeds.sources.http import Http, SourceError

__all__ = ["Fixing", "Quote", "Reading", "Source", "SourceError", "Trade", "build", "source_class"]

PUSH, SIMULATED = "push", "simulated"


class Source:
    """One object lasts for as long as its feed's settings do, and is polled by one thread at a time."""

    class Options(Strict):
        """The feed's options are checked against this."""

    def __init__(self, exchange: str, options: Any, http: Http) -> None:
        self.exchange, self.options, self.http = exchange, options, http
        self.prepare()

    def prepare(self) -> None:
        """Raise Refused if the options cannot work. It also runs when a feed is saved, so contact nobody."""

    def poll(self) -> Reading:
        """Whatever it raises becomes the feed's last error."""
        raise NotImplementedError


def source_class(name: str) -> type[Source]:
    if name not in settings.FEED_SOURCES:
        raise Refused(f"{name!r:.70} is not one of {', '.join(settings.FEED_SOURCES)}", "source")
    try:
        found: type[Source] = import_string(settings.FEED_SOURCES[name])
    except ImportError as error:
        raise Refused(f"{settings.FEED_SOURCES[name]} cannot be imported: {error}", "source") from None
    return found


def build(name: str, exchange: str, options: object, timeout_seconds: float) -> Source:
    kind = source_class(name)
    try:
        checked = convert(options, kind.Options)
    except Refused as refused:
        raise Refused(str(refused), "options") from None
    return kind(exchange, checked, Http(timeout_seconds, settings.FEED_MAX_REPLY_MB * 2**20))
