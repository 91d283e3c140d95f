"""Every call that the gateway makes about fills. They are the API's own, and all of them block."""

from collections.abc import Sequence
from contextlib import AbstractContextManager

from django.db.transaction import atomic

from common.errors import NotFound
from positions.fills import booking
from positions.models import Fill, Pool
from positions.pools import user_blocks
from positions.rules.fills.fill_book import Bust, Report
from positions.rules.fills.fill_terms import NewFill

__all__ = ["Bust", "NewFill", "Report"]


def transaction() -> AbstractContextManager[object]:
    return atomic()


def book(fills: Sequence[NewFill], *, actor: str, reason: str = "") -> None:
    booking.book(fills, actor=actor, reason=reason)


def bust(report: Bust, *, actor: str, reason: str = "") -> None:
    """A bust is dated as itself, not as its fill."""
    named = Fill.objects.filter(
        user__name=report.user,
        venue_name__iexact=report.venue_name,
        exec_id=report.exec_id,
        trade_date__lte=report.trade_date,
    )
    if (fill := named.order_by("-trade_date").first()) is None:
        raise NotFound(f"there is no fill {report.exec_id!r} to bust", "corrects")
    user = report.user or ""
    booking.bust(user, fill.exec_id, fill.trade_date, venue_name=fill.venue_name, actor=actor, reason=reason)


def set_fill_unbooked(user: str, flag: bool, *, actor: str, reason: str = "") -> None:
    if users := list(Pool.objects.filter(name=user)):
        summary = f"{user} has a fill that is not booked" if flag else f"{user} has no unbooked fill left"
        user_blocks.set_fill_unbooked(users, flag, summary=summary, actor=actor, reason=reason)
