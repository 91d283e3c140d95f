"""What a customer may see. `scope` is its pool, or empty for a caller that sees every pool."""

from collections.abc import Iterable
from typing import Any

from django.db.models import Case, F, Func, Q, QuerySet, TextField, Value, When
from django.db.models.functions import Concat
from django.db.models.lookups import In

from common.events import settled_seq
from common.models import Alert, ApiKey, Event, LoginScope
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
    """With `shown_reason` and `shown_remark`; see `with_reasons`."""
    shown = {
        "shown_reason": _own("reason", "asked_by", scope),
        "shown_remark": _own("remark", "decided_by", scope),
    }
    rows = Approval.objects.annotate(**shown)
    return rows.filter(pool__in=lookup.subtree(scope).values("name")) if scope else rows


def with_reasons(rows: QuerySet[Event], scope: str) -> QuerySet[Any]:
    """With `shown_reason`. What the broker's staff write is internal, so a customer reads only its own."""
    return rows.annotate(shown_reason=_own("reason", "actor", scope))


def _own(text: str, author: str, scope: str) -> F | Case:
    if not scope:
        return F(text)
    pools = lookup.subtree(scope).values("name")
    logins = LoginScope.objects.filter(pool__in=pools).values_list(Concat(Value("login:"), "user__username"))
    # A revoked key's name can be given again.
    keys = ApiKey.objects.exclude(name__in=ApiKey.objects.exclude(pool__in=pools).values("name"))
    # The reason of an approved change is that of whoever asked.
    asker = Func(author, Value(Approval.APPROVED_BY), 1, function="split_part", output_field=TextField())
    is_own = (
        In(asker, logins)
        | In(asker, keys.values_list(Concat(Value("key:"), "name")))
        | Q(**{author: "reflector"})
    )
    return Case(When(is_own, then=F(text)), default=Value(""), output_field=TextField())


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
