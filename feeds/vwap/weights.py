"""Step 5: a market's weight is its 24-hour volume, as it was at the last refresh."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from feeds.vwap.markets import Array

DAY_MS = 24 * 3600 * 1000
REFRESH_MS = 4 * 3600 * 1000
# A feed needs several deliveries to show all its markets, so a start lasts this long.
OPENING_MS = 300 * 1000
AWAITED = -1.0  # of a market that came after the last refresh


class Weights(NamedTuple):
    """Of one exchange's markets, in their order."""

    values: Array
    opened_ms: int
    refreshed_ms: int


def refreshed(
    held: Weights | None, count: int, volumes: Callable[[Array], Array], now_ms: int, started_ms: int
) -> Weights:
    """The weights that hold now; `held` itself if nothing changes. `volumes` looks up rows."""
    if held is None or held.opened_ms < started_ms <= now_ms:
        return Weights(volumes(np.arange(count)), now_ms, now_ms)
    if abs(now_ms - held.refreshed_ms) >= REFRESH_MS:
        return Weights(volumes(np.arange(count)), held.opened_ms, now_ms)
    values = np.concatenate([held.values, np.full(count - len(held.values), AWAITED)])
    if now_ms - held.opened_ms < OPENING_MS:
        missing = np.flatnonzero(values <= 0)
        values[missing] = volumes(missing)
    return held if np.array_equal(values, held.values) else held._replace(values=values)


def stated_volumes(quotes: Array, now_ms: float) -> Array:
    """The exchange's own rolling figures. One that is a day old says nothing of the last 24 hours."""
    return np.where(now_ms - quotes["volume_ms"] < DAY_MS, quotes["volume"], 0.0)
