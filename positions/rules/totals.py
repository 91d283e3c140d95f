"""Sums of fills, as the event log keeps them and the runtime is sent them."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import date, timedelta
from decimal import Decimal
from typing import NamedTuple

from common.amounts import EXACT, ZERO, plain

Row = list[int | str | None]

# User, settlement date if it is not past, whether they count, the two currencies, and the two amounts.
PairSum = tuple[int, date | None, bool, str, str, Decimal, Decimal]


class Total(NamedTuple):
    user_id: int
    currency: str
    settle_date: date | None  # None once it is past: only daily settlement needs it, and only ahead
    bought: Decimal
    sold: Decimal
    # False for fills that settle today and have left the position. They still count for that date.
    counts: bool = True

    def negated(self) -> "Total":
        return self._replace(bought=self.bought.copy_negate(), sold=self.sold.copy_negate())

    @classmethod
    def from_row(cls, row: list) -> "Total":
        user_id, currency, day, bought, sold = row
        return cls(user_id, currency, day and date.fromisoformat(day), Decimal(bought), Decimal(sold))


def by_currency(pairs: Iterable[PairSum]) -> list[Total]:
    sums: dict[tuple[int, str, date | None, bool], list[Decimal]] = defaultdict(lambda: [ZERO, ZERO])
    for user_id, day, counts, buy_ccy, sell_ccy, bought, sold in pairs:
        if counts or day:
            buy, sell = sums[user_id, buy_ccy, day, counts], sums[user_id, sell_ccy, day, counts]
            buy[0], sell[1] = EXACT.add(buy[0], bought), EXACT.add(sell[1], sold)
    return [Total(*key[:3], bought, sold, key[3]) for key, (bought, sold) in sums.items()]


def to_rows(totals: Iterable[Total]) -> list[Row]:
    """As the event log keeps them: what they add to the position."""
    return [
        [user_id, currency, day.isoformat() if day else None, plain(bought), plain(sold)]
        for user_id, currency, day, bought, sold, counts in totals
        if counts
    ]


def expires_on(trade_date: date, settle_date: date, freed_on: date | None) -> date:
    """The business date from which a settlement user's fill no longer counts; as Fill.expires_on."""
    return max(settle_date, max(trade_date, freed_on or trade_date) + timedelta(days=1))
