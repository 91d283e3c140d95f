"""The overview's tree. Every pool is ranked by one number; only those on the page are read in full."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from django.db.models import Count, QuerySet

from common.models import Alert
from positions.models import Mode, Pool
from positions.runtime import reading
from reflector_site.desk.figures.gauges import FULL_PERCENT, NEAR_PERCENT
from reflector_site.desk.figures.standing import Standing

_NORMAL = Mode.NORMAL.value


class Ranked(NamedTuple):
    percent: int
    id: int
    name: str
    mode: str
    resync_required: bool


FILTERS: dict[str, Callable[[Ranked], bool]] = {
    "full": lambda pool: pool.percent >= FULL_PERCENT,
    "near": lambda pool: NEAR_PERCENT <= pool.percent < FULL_PERCENT,
    "stopped": lambda pool: pool.mode != _NORMAL or pool.resync_required,
}


@dataclass
class Row:
    pool: Pool
    depth: int
    is_match: bool  # if not, it is there as an ancestor of one
    open_alerts: int
    standing: Standing | None = None


def ranked(pools: QuerySet[Pool], percents: Mapping[int, int]) -> list[Ranked]:
    """Worst first, and else by name."""
    listed = pools.order_by().values_list("pk", "name", "mode", "resync_required")
    found = [Ranked(percents.get(row[0], 0), *row) for row in listed]
    return sorted(found, key=lambda pool: (-pool.percent, pool.name))


def matching(pools: list[Ranked], text: str, show: str) -> list[Ranked]:
    wanted = text.casefold()
    found = list(filter(FILTERS[show], pools)) if show else pools
    return [pool for pool in found if wanted in pool.name.casefold()] if wanted else found


def rows(matches: Sequence[Ranked], visible: QuerySet[Pool]) -> list[Row]:
    """The matches under their ancestors. A branch stands where its worst match would."""
    rank = {pool.id: place for place, pool in enumerate(matches)}
    paths = Pool.objects.filter(pk__in=rank).values_list("path", flat=True)
    best: dict[int, int] = {}
    for path in sorted(paths, key=lambda path: rank[path[-1]]):
        for step in path:
            best.setdefault(step, rank[path[-1]])
    pools = visible.only("name", "path", "expiry", "mode", "resync_required").in_bulk(best)
    still_open = Alert.objects.filter(acknowledged_at=None, pool__in=[pool.name for pool in pools.values()])
    alerts = dict(still_open.values_list("pool").annotate(Count("pk")))
    return [
        Row(pool, sum(step in pools for step in pool.path) - 1, pool.pk in rank, alerts.get(pool.name, 0))
        for pool in sorted(pools.values(), key=lambda pool: [best.get(step, 0) for step in pool.path])
    ]


def with_standings(shown: list[Row]) -> list[Row]:
    by_tree = defaultdict(list)
    for row in shown:
        by_tree[row.pool.tree].append(row)
    for tree, members in by_tree.items():
        parts = list(reading.read_many(tree, sorted({step for row in members for step in row.pool.path})))
        states = {state.id: state for part in parts for state in part.pools}
        for row in members:
            path = replace(parts[-1], pools=[states[step] for step in row.pool.path])
            row.standing = Standing.at_end_of(path, parts[-1].rates)
    return shown
