"""An exchange whose quotes all stand still while others move is repeating itself, not watching a market."""

import zlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from feeds.vwap.markets import Array
from feeds.vwap.pairs import MAX_AGE_MS

# When markets are shut, one exchange that goes on is the odd one, and must not silence this many.
_TOO_MANY_FOR_ONE = 3


class Motion(NamedTuple):
    digest: int  # of every bid and ask
    since_ms: int
    has_moved: bool  # False while it shows what it first delivered


def observed(held: Motion | None, quotes: Array, now_ms: int) -> Motion:
    """`held` itself if nothing has moved."""
    digest = zlib.crc32(np.stack([quotes["bid"], quotes["ask"]]).data)
    return held if held and held.digest == digest else Motion(digest, now_ms, held is not None)


def among(motions: Mapping[str, Motion], now_ms: int) -> frozenset[str]:
    """Which of these exchanges, all of which deliver, are frozen."""
    still = frozenset(name for name, motion in motions.items() if now_ms - motion.since_ms > MAX_AGE_MS)
    moving = sum(motion.has_moved for name, motion in motions.items() if name not in still)
    return still if moving > (len(still) >= _TOO_MANY_FOR_ONE) else frozenset()
