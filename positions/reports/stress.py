"""Every pool as it would stand after a move of rates. Nothing is changed."""

from collections import defaultdict
from collections.abc import Mapping
from decimal import Decimal
from itertools import islice

import msgspec
import numpy as np
from django.contrib.postgres.aggregates import ArrayAgg

from common.amounts import ZERO, plain, usd
from positions import position
from positions.pools import lookup
from positions.reports import stress_ranking
from positions.rules import rate_moves
from positions.rules.limits import Usage
from positions.runtime import functions, heads, pool_state
from positions.runtime.formats import pool_fields
from positions.runtime.pool_state import PoolState, TreeState
from rates import table

# Bounds the memory of the tables of pools by currencies.
_POOLS_PER_ESTIMATE = 2500

Moves = Mapping[str, Decimal]


class StressedPool(msgspec.Struct):
    """`usage` is of its tightest limit after the move, and `percent` that use; null without one.

    `percent_now` is of whichever limit is the tightest now. `loss` is in USD, and below 0 for a gain.
    """

    pool: str
    percent: float | None
    usage: Usage | None
    percent_now: float | None
    loss: str


class Stressed(msgspec.Struct):
    """`count` pools were ranked, of which `over` would be above a limit."""

    moves: dict[str, str]
    count: int
    over: int
    results: list[StressedPool]
    next: str | None = None


def run(moves: Moves, scope: str = "", *, offset: int = 0, limit: int = 100) -> Stressed:
    """The tightest first, and among equals the larger loss."""
    rate_moves.check(moves, table.current_rates())
    # Bare ids in one row, as for the overview.
    found = lookup.subtree(scope).aggregate(
        ids=ArrayAgg("pk", default=[]), trees=ArrayAgg("path__0", default=[])
    )
    tree_of = dict(zip(found["ids"], found["trees"], strict=True))
    shares, losses = estimates(tree_of, moves)
    ranked = np.lexsort((found["ids"], -losses.round(2), -shares.round(12)))[offset : offset + limit]
    by_tree = defaultdict(list)
    for pool in (found["ids"][place] for place in ranked):
        by_tree[tree_of[pool]].append(pool)
    results = [one for tree, pools in by_tree.items() for one in _exactly(tree, pools, moves)]
    results.sort(key=lambda one: (-one.usage.share if one.usage else ZERO, -Decimal(one.loss), one.pool))
    stated = {code: plain(move) for code, move in moves.items()}
    return Stressed(stated, len(tree_of), int((shares.round(12) > 1).sum()), results)


def estimates(tree_of: dict[int, int], moves: Moves) -> tuple[stress_ranking.Floats, stress_ranking.Floats]:
    """Of these pools, in this order. A pool without a limit uses none."""
    if not tree_of:
        return np.zeros(0), np.zeros(0)
    trees = heads.read(set(tree_of.values()))
    if not all(head.is_open for head in trees.values()):
        raise functions.Closed
    # All trees have the same date and rates.
    market, remaining, parts = pool_state.read_tree(next(iter(trees)), []), iter(tree_of.items()), []
    rates = market.opening_rates, market.rates, rate_moves.moved(market.rates, moves)
    while some := dict(islice(remaining, _POOLS_PER_ESTIMATE)):
        parts.append(
            stress_ranking.estimates(pool_fields.columns(some, trees), len(some), market.moment, *rates)
        )
    # A tree that was rebuilt meanwhile would have read as flat.
    if any(head.generation != trees[tree].generation for tree, head in heads.read(trees).items()):
        raise functions.Closed
    shares, losses = map(np.concatenate, zip(*parts, strict=True))
    return shares, losses


def _exactly(tree: int, pools: list[int], moves: Moves) -> list[StressedPool]:
    found = []
    for part in pool_state.read_many(tree, pools):
        after = rate_moves.moved(part.rates, moves)
        for state in (one for one in part.pools if one.definition_text):
            now, then = _tightest(part, state, part.rates), _tightest(part, state, after)
            loss = ZERO - rate_moves.gain(state.holdings, part.rates, after)
            found.append(
                StressedPool(
                    state.definition.name,
                    then.percent if then else None,
                    then,
                    now.percent if now else None,
                    usd(loss),
                )
            )
    return found


def _tightest(tree: TreeState, state: PoolState, rates: Mapping[str, Decimal]) -> Usage | None:
    return max(position.usage_of(tree, state, rates), key=lambda one: one.share, default=None)
