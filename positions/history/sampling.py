"""Samples the use of every limit, for peaks and breaches. The order check does nothing for it."""

from collections import defaultdict
from datetime import date
from decimal import Decimal

from django.utils import timezone

from common.models import Event
from common.postgres.locks import Lock, holding
from positions import calendar, outbox, position
from positions.models import Breach, Pool
from positions.orders import limit_use
from positions.orders.limit_use import Ceiling
from positions.rules.limits import percent_used
from positions.runtime import health, pool_state
from positions.runtime.formats import pool_fields

_DELETED = -1  # in place of a tree


def sample() -> None:
    day, state = calendar.today(), health.read()
    # Until a roll has been applied and reviewed, the percents are the last day's.
    if Event.objects.filter(kind=outbox.ROLLED, applied_at=None).exists():
        return
    trees = {tree: head for tree, head in state.trees.items() if head.is_open and head.swept}
    percents, now = state.usage_percents(), timezone.now()
    standing = defaultdict(set)
    for row in Breach.objects.filter(ended_at=None).values_list(*Ceiling._fields):
        standing[row[0]].add(Ceiling(*row))
    tree_of = dict(Pool.objects.values_list("pk", "path__0"))
    used = {
        pool: tree_of[pool] for pool, percent in percents.items() if percent and tree_of.get(pool) in trees
    }
    sightings = [
        (Ceiling(pool, code, subject), float(percent), now)
        for pool, code, subject, percent in pool_fields.percents(used, trees)
    ]
    if calendar.today() == day:
        limit_use.note_peaks(day, sightings)
    suspects: dict[int, list[int]] = defaultdict(list)
    for pool in sorted(standing.keys() | {pool for pool in used if percents[pool] >= 100}):
        suspects[tree_of.get(pool, _DELETED)].append(pool)
    Breach.objects.filter(ended_at=None, pool_id__in=suspects.pop(_DELETED, ())).update(ended_at=now)
    for tree in suspects.keys() & trees.keys():
        for part in pool_state.read_many(tree, suspects[tree]):
            if part.date == day and part.is_between_postings:
                _follow_breaches(part, standing, day)


def _follow_breaches(part: pool_state.TreeState, standing: dict[int, set[Ceiling]], day: date) -> None:
    """By exact values, since 100% may be just at the limit."""
    at = part.moment.at
    over = {
        Ceiling(state.id, use.code, use.subject): (Decimal(use.value), Decimal(use.limit))
        for state in part.pools
        if state.definition_text
        for use in position.usage_of(part, state, part.rates)
        if use.is_over
    }
    limit_use.note_peaks(day, [(ceiling, percent_used(*both), at) for ceiling, both in over.items()])
    with holding(Lock.COPY_ORDERS):
        for ceiling, both in over.items():
            limit_use.note_over(ceiling, *both, at)
        for ceiling in {one for state in part.pools for one in standing[state.id]} - over.keys():
            limit_use.note_within(ceiling, at)
