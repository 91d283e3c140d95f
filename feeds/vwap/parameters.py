"""What the operator sets. Every process loads this with the models, so it does without numpy."""

from math import inf
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from common.errors import Refused

if TYPE_CHECKING:
    from feeds.vwap.markets import Array

# A bound itself passes, though its decimals have no exact double.
ROUNDING = 1 + 1e-12

Verdict = Literal["agrees", "between", "away"]


class Venue(NamedTuple):
    """What the operator says of an exchange."""

    name: str
    legitimate: bool = True
    rank: int = 1
    aliases: tuple[tuple[str, str], ...] = ()  # its ticker, our asset
    exclusions: tuple[str, ...] = ()  # tickers and symbols, as it spells them
    trusted: bool = False


class Thresholds(NamedTuple):
    agree_percent: float = 2
    dispute_percent: float = 5
    min_volume_usd: float = 1000

    def check(self) -> "Thresholds":
        if not 0 < self.agree_percent <= self.dispute_percent <= 100:
            raise Refused("the percentage to agree must be above 0, and that to dispute from there to 100")
        if not 0 <= self.min_volume_usd < inf:
            raise Refused("a witness's least volume must be 0 or more")
        return self

    def agrees(self, ratio: Any) -> Any:
        """`ratio` is a witness's price over the one that it is compared with."""
        return abs(ratio - 1) <= self.agree_percent / 100 * ROUNDING

    def is_away(self, ratio: Any) -> Any:
        return abs(ratio - 1) > self.dispute_percent / 100 * ROUNDING

    def verdict(self, ratio: float) -> Verdict:
        if self.agrees(ratio):
            return "agrees"
        return "away" if self.is_away(ratio) else "between"

    def is_thin(self, volume_usd: "Array") -> "Array":
        return volume_usd * ROUNDING < self.min_volume_usd
