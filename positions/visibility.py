"""What a customer may see. `scope` is its pool, or empty for a caller that sees every pool."""

from collections.abc import Iterable, Iterator
from typing import Any

from django.db.models import Case, F, Func, Q, QuerySet, TextField, Value, When
from django.db.models.functions import Concat
from django.db.models.lookups import In
from django.db.models.query import ModelIterable

from common.access import Caller
from common.events import settled_seq
from common.models import Alert, ApiKey, Event, LoginScope
from positions.models import Approval, Pool
from positions.pools import lookup
from positions.rules.orders.reasons import Reason, from_below

_ABOVE = "a pool above yours"


def events(scope: str) -> QuerySet[Event]:
    if not scope:
        return Event.objects.all()
    rows = Event.objects.filter(pool__in=lookup.subtree(scope).values("name"))
    return _without_names(rows, confidential_groups(scope))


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


def reasons(lists: Iterable[list[Reason]], caller: Caller) -> list[list[Reason]]:
    """A pool above the caller holds others' positions too, so a login gets neither its name nor its figures.

    A key gets them unless that pool is confidential, or is gone and may have been.
    """
    given = list(lists)
    if not caller.pool:
        return given
    named = {reason.pool for found in given for reason in found if reason.pool}
    own = {None, *lookup.subtree(caller.pool).filter(name__in=named).values_list("name", flat=True)}
    open_ones = set(Pool.objects.filter(name__in=named, confidential=False).values_list("name", flat=True))
    visible = own if caller.is_login else own | open_ones
    return [
        [
            one if one.pool in visible else from_below(one, is_confidential=one.pool not in open_ones)
            for one in found
        ]
        for found in given
    ]


def confidential_groups(scope: str) -> set[str]:
    """The names that it must not learn. Only a group can be above it, or have been."""
    if not scope:
        return set()
    groups = Pool.objects.filter(confidential=True, expiry="").exclude(pk__in=lookup.subtree(scope))
    return set(groups.values_list("name", flat=True))


def _without_names(rows: QuerySet[Event], hidden: set[str]) -> QuerySet[Event]:
    """A pool's own events name its parents. They are changed as they are read, whichever page reads them."""
    if not hidden:
        return rows
    # One name may begin with another.
    longest_first = sorted(hidden, key=len, reverse=True)

    def scrubbed(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: parents(one) if key == "parent" else scrubbed(one) for key, one in value.items()}
        if isinstance(value, list):
            return list(map(scrubbed, value))
        if isinstance(value, str) and "parent from" in value:
            for name in longest_first:
                value = value.replace(f"from {name}", f"from {_ABOVE}").replace(f"to {name}", f"to {_ABOVE}")
        return value

    def parents(names: list[str | None]) -> list[str | None]:
        return [_ABOVE if name in hidden else name for name in names]

    class Scrubbed(ModelIterable):
        def __iter__(self) -> Iterator[Event]:
            self.queryset = self.queryset.defer(None)  # A field that is fetched later would come as stored.
            for event in super().__iter__():
                event.summary, event.data = scrubbed(event.summary), scrubbed(event.data)
                yield event

    rows._iterable_class = Scrubbed
    return rows
