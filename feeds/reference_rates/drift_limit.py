"""How far unconfirmed prices may take a rate: a factor of 2 in all, over 24 hours."""

from collections.abc import Sequence
from decimal import Decimal

from common.amounts import plain
from feeds.vwap.weights import DAY_MS
from rates.fat_finger import LARGEST_MOVE, within

# Milliseconds and a rate. First the last rate that was vouched for, then each hour's last unconfirmed one.
Trail = Sequence[tuple[int, str]]

_HOUR_MS = 3600 * 1000


def begun(rate: Decimal, now_ms: int) -> Trail:
    return [(now_ms, plain(rate))]


def fault(trail: Trail, price: Decimal, now_ms: int) -> str:
    anchor = Decimal(_of_last_day(trail, now_ms)[0][1])
    if within(LARGEST_MOVE, anchor, price):
        return ""
    return (
        f"{plain(price)} is unconfirmed, and more than a factor of {LARGEST_MOVE}"
        f" from {plain(anchor)} within 24 hours"
    )


def extended(trail: Trail, price: Decimal, now_ms: int) -> Trail:
    anchor, *steps = _of_last_day(trail, now_ms)
    earlier = [step for step in steps if step[0] // _HOUR_MS < now_ms // _HOUR_MS]
    return [anchor, *earlier, (now_ms, plain(price))]


def _of_last_day(trail: Trail, now_ms: int) -> Trail:
    """A rate that is 24 hours old becomes the anchor, so the bound rolls on and never starts afresh."""
    aged = [place for place, (at_ms, _) in enumerate(trail) if now_ms - at_ms >= DAY_MS]
    return trail[max(aged, default=0) :]
