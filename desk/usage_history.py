"""Utilisation over time. Only changes are stored, so a quiet pool costs nothing."""

from datetime import datetime

from django.db import transaction
from django.db.models import Q

from desk.models import UsageSpell
from positions.runtime import health


def sample(now: datetime) -> None:
    """Safe to run twice at once: a pool has at most one open spell."""
    state, percents = health.read_with_usage()
    if state.problems:
        return
    still_open = UsageSpell.objects.filter(until=None)
    before = {pool: (pk, percent) for pk, pool, percent in still_open.values_list("pk", "pool_id", "percent")}
    ended = [pk for pool, (pk, percent) in before.items() if percents.get(pool) != percent]
    begun = [
        UsageSpell(pool_id=pool, percent=percent, since=now)
        for pool, percent in sorted(percents.items())
        if percent and (pool not in before or before[pool][1] != percent)
    ]
    with transaction.atomic():
        still_open.filter(pk__in=ended).update(until=now)
        UsageSpell.objects.bulk_create(begun, ignore_conflicts=True)


def steps(pool_id: int, since: datetime) -> list[tuple[datetime, int]]:
    """Each moment at which the percent changed, and what it became."""
    spells = UsageSpell.objects.filter(Q(until=None) | Q(until__gt=since), pool_id=pool_id)
    found: dict[datetime, int] = {}
    for begins, ends, percent in spells.order_by("since").values_list("since", "until", "percent"):
        found[max(begins, since)] = percent
        if ends:
            found[ends] = 0
    return sorted(found.items())


def prune(before: datetime) -> int:
    """Forget what ended before that time. Returns the number of rows."""
    return UsageSpell.objects.filter(until__lt=before).delete()[0]
