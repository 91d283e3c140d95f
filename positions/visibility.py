"""What a customer may see. `scope` is its pool, or empty for a caller that sees every pool."""

from collections.abc import Iterable

from django.db.models import QuerySet

from common.events import settled_seq
from common.models import Alert, Event
from positions.models import Approval
from positions.pools import lookup
from positions.rules.orders.reasons import Reason


def events(scope: str) -> QuerySet[Event]:
    rows = Event.objects.all()
    return rows.filter(pool__in=lookup.subtree(scope).values("name")) if scope else rows


def settled_events(scope: str, *, by_pool: bool = False) -> QuerySet[Event]:
    """For a list: one that is paged, or polled for what is new, misses none.

    A list of everything has an event about several pools once, and not its parts too.
    """
    rows = events(scope).filter(seq__lte=settled_seq())
    return rows if scope or by_pool else rows.filter(part_of=None)


def alerts(scope: str) -> QuerySet[Alert]:
    rows = Alert.objects.all()
    return rows.filter(pool__in=lookup.subtree(scope).values("name")) if scope else rows


def approvals(scope: str) -> QuerySet[Approval]:
    rows = Approval.objects.all()
    return rows.filter(pool__in=lookup.subtree(scope).values("name")) if scope else rows


def reasons(lists: Iterable[list[Reason]], scope: str) -> list[list[Reason]]:
    """A pool above the customer's holds others' positions too, so its name and figures are left out."""
    given = list(lists)
    if not scope:
        return given
    named = {reason.pool for found in given for reason in found if reason.pool}
    own = {None, *lookup.subtree(scope).filter(name__in=named).values_list("name", flat=True)}
    return [
        [
            r if r.pool in own else Reason(r.code, subject=r.subject, detail="at a pool above yours")
            for r in found
        ]
        for found in given
    ]
