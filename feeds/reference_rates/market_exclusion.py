"""Ending a hold by excluding the markets that caused it."""

from collections.abc import Iterable
from contextlib import suppress

from django.utils import timezone
from redis.exceptions import RedisError

from common import events
from common.errors import NotFound
from feeds import configuration, heartbeat
from feeds.models import Exchange


def exclude(markets: Iterable[tuple[str, str]], *, actor: str, reason: str) -> None:
    """Each is an exchange and its symbol. The price worker then looks again, without waiting for a beat."""
    with events.changing():
        for name, symbol in markets:
            if not (exchange := Exchange.objects.filter(name=name).first()):
                raise NotFound(f"there is no exchange {name!r:.70}")
            if symbol not in exchange.venue().exclusions:
                exchange.exclusions = f"{exchange.exclusions}\n{symbol}".strip()
                configuration.save(exchange, actor=actor, reason=reason)
    # The exclusion is stored, so the next beat does the rest.
    with suppress(RedisError):
        heartbeat.beat(timezone.now(), wait_seconds=heartbeat.PATIENCE_SECONDS)
