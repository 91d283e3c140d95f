"""When the dynamic price worker pushes."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Literal, NamedTuple

from common.amounts import EXACT, plain


class Cause(NamedTuple):
    kind: Literal["price", "time"]
    detail: str


def cause(
    prices: Mapping[str, Decimal],
    pushed: Mapping[str, Decimal],
    age_seconds: float,
    move_percent: Decimal,
    quiet_seconds: int,
) -> Cause | None:
    """Why to push now, if at all. Moves are measured from the last push, so small ones add up."""
    if not prices:
        return None
    if new := sorted(prices.keys() - pushed.keys()):
        return Cause(
            "price", f"{', '.join(new[:3])}{' and more' * (len(new) > 3)} had no price at the last push"
        )
    moves = {code: EXACT.divide(price - pushed[code], pushed[code]) * 100 for code, price in prices.items()}
    largest = max(moves, key=lambda code: abs(moves[code]))
    if abs(moves[largest]) > move_percent:
        return Cause("price", f"{largest} moved by {moves[largest]:+.3f}%, more than {plain(move_percent)}%")
    # A clock that was set back must not stop the pushes.
    if abs(age_seconds) >= quiet_seconds:
        return Cause("time", f"the last push was {age_seconds:.0f} s ago")
    return None
