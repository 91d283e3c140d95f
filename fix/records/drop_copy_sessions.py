"""A drop copy session's row: which node holds it, and its numbers, which move with the fills."""

import secrets
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta
from typing import Any

from django.db import transaction
from django.db.models import F, Q
from django.db.models.functions import Now

from common import alerts, events
from common.errors import NotInForce, Refused
from fix.definitions import DropCopyDefinition
from fix.directory import Directory
from fix.models import DropCopySession
from fix.records import trade_booking
from fix.trades import Trade

LEASE = timedelta(seconds=15)


class LeaseLost(Exception):
    """Another connection holds the session now."""


def take(venue: str, copy: DropCopyDefinition, node: str) -> DropCopySession | None:
    """None while another node holds it."""
    row, _ = DropCopySession.objects.get_or_create(venue=venue, sender=copy.sender, target=copy.target)
    holder = secrets.token_hex(8)
    free = DropCopySession.objects.filter(Q(node__in=["", node]) | Q(held_until__lt=Now()), pk=row.pk)
    free.update(node=node, holder=holder, held_until=Now() + LEASE, up_since=None)
    return DropCopySession.objects.filter(pk=row.pk, holder=holder).first()


def renew(row: DropCopySession, **changes: Any) -> None:
    if not _held(row).update(held_until=Now() + LEASE, **changes):
        raise LeaseLost("another node has taken it")


def advance(
    row: DropCopySession, numbers: dict[str, int], trades: Sequence[Trade], directory: Directory
) -> None:
    """The fills and the numbers commit together, so a crash neither skips nor repeats a message."""
    if not trades:
        return renew(row, **numbers)
    # What is stored but not yet in force reaches the runtime by way of the log.
    with suppress(NotInForce):
        try:
            with transaction.atomic():
                trade_booking.store(trades, directory, may_keep=False)
                renew(row, fills=F("fills") + len(trades), **numbers)
        except Refused:
            # Keeping one changes its user's settings, and that lock comes before those of fills.
            with events.changing():
                trade_booking.store(trades, directory)
                renew(row, fills=F("fills") + len(trades), **numbers)


def mark_up(row: DropCopySession) -> None:
    renew(row, up_since=Now(), problem="")


def mark_down(row: DropCopySession, problem: str, *, is_news: bool) -> None:
    """One alert for each run of failures."""
    renew(row, up_since=None, problem=problem, **({} if is_news else {"alerted": False}))
    if is_news and _held(row).filter(alerted=False).exists():
        with transaction.atomic():
            renew(row, alerted=True)
            message = f"The drop copy of {row.venue} is down: {problem}"
            alerts.raise_alert("DROP_COPY_DOWN", message, subject=row.venue)


def give_up(row: DropCopySession) -> None:
    _held(row).update(node="", holder="", up_since=None)


def _held(row: DropCopySession) -> Any:
    return DropCopySession.objects.filter(pk=row.pk, holder=row.holder)
