"""Changes to exchanges, feeds and the price worker. Each is checked, and recorded in the event log."""

import json
from typing import Any, TypeVar

from django.core.exceptions import ValidationError
from django.db import transaction
from django.db.models import Model

from common import events, strict_json
from common.errors import Refused
from feeds import secret_options, sources
from feeds.models import Exchange, Feed, LatestFixing, PriceWorker
from feeds.prices import market_prices
from feeds.store import books

Setting = TypeVar("Setting", Exchange, Feed, PriceWorker)


def save(row: Setting, *, actor: str, reason: str = "") -> Setting:
    fields = [field for field in row._meta.fields if field.editable and not field.primary_key]
    # Before the lock that every fill needs: a source may take a second to import.
    if isinstance(row, Feed):
        check_feed(row)
    with events.changing():
        try:
            row.full_clean(exclude=[field.name for field in row._meta.fields if field not in fields])
        except ValidationError as error:
            field, messages = next(iter(error.message_dict.items()))
            raise Refused(" ".join(messages), field) from None
        before = type(row).objects.filter(pk=row.pk).first()
        changed = [f.name for f in fields if not before or getattr(before, f.name) != getattr(row, f.name)]
        if changed:
            # Only the settings: the workers write the other fields meanwhile.
            row.save(update_fields=changed if before else None)
            if isinstance(row, Feed) and before:
                _start_afresh(row, changed)
            shown = {name: _shown(row, name) for name in changed}
            _record("changed" if before else "added", row, shown, actor, reason)
    return row


def remove(row: Exchange | Feed, *, actor: str) -> None:
    with events.changing():
        if isinstance(row, Exchange) and Feed.objects.filter(exchange=row).exists():
            raise Refused(f"{row} still has feeds")
        if type(row).objects.filter(pk=row.pk).delete()[0]:
            _record("removed", row, {}, actor)


def refresh_weights(exchange: Exchange, *, actor: str) -> None:
    """As at a start: the next heartbeat takes every market's volume as it is now."""
    with events.changing():
        _record("reweighed", exchange, {}, actor)
        books.drop_note(exchange.name, books.WEIGHTS)


def check_feed(feed: Feed) -> None:
    """Refuses a source or options that cannot work. A feed that no longer works can still be switched off."""
    # A form lets through what Postgres cannot store, such as NUL and NaN.
    try:
        strict_json.loads(json.dumps(feed.options, allow_nan=False).encode())
    except (Refused, ValueError) as error:
        raise Refused(str(error), "options") from None
    if secret_options.HIDDEN in str(feed.options):
        raise Refused(
            f"a value with {secret_options.HIDDEN} was changed or moved; write it out in full", "options"
        )
    if feed.exchange.simulated != (feed.source == sources.SIMULATED):
        raise Refused("the simulated source and the demo's exchanges go only with each other", "source")
    if feed.enabled:
        try:
            sources.build(feed.source, feed.exchange.name, feed.options, feed.timeout_seconds)
        except Refused as refused:
            raise Refused(secret_options.scrubbed(refused.message, feed.options), refused.field) from None
        except Exception as error:
            # Options may go straight to a library, which fails in its own way.
            cause = secret_options.scrubbed(f"{type(error).__name__}: {error}", feed.options)
            raise Refused(f"the source cannot be set up: {cause}", "options") from None


def _start_afresh(feed: Feed, changed: list[str]) -> None:
    """Whoever mends a feed should not wait out its back-off, nor keep the rates of what it was."""
    Feed.objects.filter(pk=feed.pk).update(next_poll_at=None)
    if {"source", "options", "exchange"}.intersection(changed):
        LatestFixing.objects.filter(feed=feed).delete()


def _shown(row: Model, name: str) -> Any:
    value = getattr(row, name)
    return secret_options.masked(value) if isinstance(value, (dict, int)) else str(value)


def _record(verb: str, row: Model, changes: dict[str, Any], actor: str, reason: str = "") -> None:
    kind = row._meta.model_name
    summary = f"{verb.capitalize()} {row if isinstance(row, PriceWorker) else f'the {kind} {row}'}"
    if verb == "changed":
        summary += f": {', '.join(changes)}"
    events.record(f"{kind}.{verb}", summary, actor=actor, reason=reason, data=changes)
    transaction.on_commit(market_prices.expire_latest)
