"""A million orders are reserved and released over a standing position. Nothing may be left of them.

usage: python -m benchmarks.drift
"""

import sys
from decimal import Decimal
from itertools import islice

from benchmarks.harness import book, installation
from common import api_keys
from common.amounts import EXACT
from positions.models import Pool
from positions.orders import archive
from positions.recovery import reconciliation
from positions.rules import measures
from positions.runtime import pool_state

ORDERS, AT_ONCE = 1_000_000, 1000


def worst_drift(pools: list[Pool]) -> Decimal:
    """How far any cached USD value is from the exact one, which is rounded to cents."""
    found = pool_state.read_tree(pools[0].tree, [pool.pk for pool in pools])
    return max(
        abs(EXACT.subtract(Decimal(pool.cached_measures[name]), exact))
        for pool in found.pools
        for name, exact in measures.aggregates(pool.holdings, measures.weights(found.rates, {})).items()
    )


def main() -> int:
    users, token = book.add_tree("broker", 5), api_keys.create("benchmark", "gateway", actor="benchmark")
    book.add_fills(users, 1000, settling_in_days=2)
    pools, orders, drift = list(Pool.objects.all()), book.orders(users), Decimal(0)
    before = [
        pool.holdings for pool in pool_state.read_tree(pools[0].tree, [pool.pk for pool in pools]).pools
    ]
    for _ in range(ORDERS // AT_ONCE):
        book.reserve(some := list(islice(orders, AT_ONCE)), token)
        drift = max(drift, worst_drift(pools))
        book.release(some, token)
        archive.copy_orders()
    after = [pool.holdings for pool in pool_state.read_tree(pools[0].tree, [pool.pk for pool in pools]).pools]
    left = sum(abs(held.buying) + abs(held.selling) for holdings in after for held in holdings.values())
    differences = reconciliation.differences()
    print(f"  open amounts: {left:f}; fills' totals unchanged: {after == before}; differences: {differences}")
    cents = float(max(drift, worst_drift(pools)) * 100)
    held = installation.judge("a cached value's distance from its whole cents", cents, 0.99, " cent")
    return 0 if held and after == before and not (left or differences) else 1


if __name__ == "__main__":
    with installation.running():
        sys.exit(main())
