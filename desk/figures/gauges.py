"""A limit with its value, and the word for how near it is."""

from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import Self

from common.amounts import EXACT
from positions.rules.limits import BY_CODE, Limit, Usage, label_of, share

NEAR_PERCENT, CRITICAL_PERCENT, FULL_PERCENT = 70, 90, 100


def key_of(limit: Limit, subject: str) -> str:
    """One figure of a limit, as the form that changes it names it."""
    return f"{limit.row}:{subject}" if limit.row else limit.setting


@dataclass(frozen=True)
class Gauge:
    code: str
    subject: str
    value: Decimal
    limit: Decimal
    peak_date: date | None = None  # the coming date on which it has that value

    @classmethod
    def of(cls, usage: Usage) -> Self:
        return cls(usage.code, usage.subject, Decimal(usage.value), Decimal(usage.limit), usage.peak_date)

    @property
    def label(self) -> str:
        return label_of(self.code, self.subject)

    @property
    def key(self) -> str:
        return key_of(BY_CODE[self.code], self.subject)

    @property
    def unit(self) -> str:
        """A limit with rows and no unit of its own is in the currency of each."""
        limit = BY_CODE[self.code]
        return limit.unit or (self.subject if limit.row else "")

    @property
    def decimals(self) -> int:
        return 2 if self.unit else 0

    @property
    def headroom(self) -> Decimal:
        return EXACT.subtract(self.limit, self.value)

    @property
    def share(self) -> Decimal:
        return share(self.value, self.limit)

    @property
    def percent(self) -> int | None:
        """Rounded down, so 100 means that the limit is reached. None above a limit of 0."""
        return int(EXACT.multiply(self.share, 100)) if self.share.is_finite() else None

    @property
    def width(self) -> int:
        return FULL_PERCENT if self.percent is None else min(self.percent, FULL_PERCENT)

    @property
    def level(self) -> str:
        if self.value > self.limit:
            return "over"
        levels = {"full": FULL_PERCENT, "critical": CRITICAL_PERCENT, "near": NEAR_PERCENT}
        return next((level for level, percent in levels.items() if self.width >= percent), "")
