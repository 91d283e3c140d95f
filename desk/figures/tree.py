"""The overview's tree. Every pool is ranked by one number; only those on the page are read in full."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from django.contrib.postgres.aggregates import ArrayAgg
from django.db.models import Count, Q, QuerySet

from common.errors import Unavailable
from common.models import Alert
from desk.figures.gauges import FULL_PERCENT, NEAR_PERCENT
from desk.figures.utilisation import Utilisation
from positions.models import Mode, Pool
from positions.runtime import pool_state


@dataclass
class Row:
    pool: Pool
    depth: int
    is_match: bool  # if not, it is there as an ancestor of one
    open_alerts: int
    standing: Utilisation | None = None


class Ranking(NamedTuple):
    """Pool ids, worst first and else by name."""

    every: list[int]
    full: list[int]
    near: list[int]
    stopped: list[int]


def rank(pools: QuerySet[Pool], percents: Mapping[int, int]) -> Ranking:
    # Bare ids in one row: a Python object for each of 10,000 pools would take most of the page's time.
    ids = pools.aggregate(
        every=ArrayAgg("pk", order_by="name", default=[]),
        stopped=ArrayAgg("pk", filter=~Q(mode=Mode.NORMAL) | Q(resync_required=True), default=[]),
    )
    every = sorted(ids["every"], key=lambda pool: -percents.get(pool, 0))
    full, near = (
        bisect_right(every, -level, key=lambda pool: -percents.get(pool, 0))
        for level in (FULL_PERCENT, NEAR_PERCENT)
    )
    return Ranking(every, every[:full], every[full:near], among(every, ids["stopped"]))


def among(ranked: list[int], wanted: Iterable[int]) -> list[int]:
    return list(filter(set(wanted).__contains__, ranked))


def rows(matches: Iterable[int], visible: QuerySet[Pool]) -> list[Row]:
    """The matches under their ancestors. A branch stands where its worst match would."""
    places = {pool: place for place, pool in enumerate(matches)}
    paths = Pool.objects.filter(pk__in=places).values_list("path", flat=True)
    best: dict[int, int] = {}
    for path in sorted(paths, key=lambda path: places[path[-1]]):
        for step in path:
            best.setdefault(step, places[path[-1]])
    pools = visible.only("name", "path", "expiry", "mode", "resync_required").in_bulk(best)
    still_open = Alert.objects.filter(acknowledged_at=None, pool__in=[pool.name for pool in pools.values()])
    alerts = dict(still_open.values_list("pool").annotate(Count("pk")))
    return [
        Row(pool, sum(step in pools for step in pool.path) - 1, pool.pk in places, alerts.get(pool.name, 0))
        for pool in sorted(pools.values(), key=lambda pool: [best.get(step, 0) for step in pool.path])
    ]


def with_standings(shown: list[Row]) -> list[Row]:
    by_tree = defaultdict(list)
    for row in shown:
        by_tree[row.pool.tree].append(row)
    for tree, members in by_tree.items():
        try:
            parts = list(
                pool_state.read_many(tree, sorted({step for row in members for step in row.pool.path}))
            )
        except Unavailable:
            continue  # The page says what is away; the other trees are still shown.
        states = {state.id: state for part in parts for state in part.pools}
        for row in members:
            path = replace(parts[-1], pools=[states[step] for step in row.pool.path])
            row.standing = Utilisation.at_end_of(path, parts[-1])
    return shown
