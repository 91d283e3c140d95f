"""Sums of fills, as the event log keeps them and the runtime is sent them."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import date, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from common.amounts import EXACT, ZERO, plain
from positions.rules.dates.forwards import ends_on
from rates.fat_finger import RESERVE

Row = list[int | str | None]

# User; the date on which they are paid, unless that is past or they are NDFs; whether they count; if so, the
# date on which they expire; the two currencies; and the two amounts.
PairSum = tuple[int, date | None, bool, date | None, str, str, Decimal, Decimal]


class Total(NamedTuple):
    user_id: int
    currency: str
    settle_date: date | None  # None once it is past: only daily settlement needs it, and only ahead
    bought: Decimal
    sold: Decimal
    # False for fills that settle today and have left the position. They still count for that date.
    counts: bool = True
    expires_on: date | None = None  # of those that count

    def negated(self) -> "Total":
        return self._replace(bought=self.bought.copy_negate(), sold=self.sold.copy_negate())

    @classmethod
    def from_row(cls, row: list) -> "Total":
        user_id, currency, day, bought, sold = row
        return cls(user_id, currency, day and date.fromisoformat(day), Decimal(bought), Decimal(sold))


class DayTotal(NamedTuple):
    """What fills add to the turnover of a business date.

    `gross` is bought plus sold, without adjustments. `net` is bought less sold, and has each adjustment
    as a trade against USD at the rate at which it was booked: so it is no gain, but what it then earns is.
    Forward points are taken off the USD, and a swap's smaller leg is left out of `gross`.
    """

    user_id: int
    currency: str
    day: date
    gross: Decimal
    net: Decimal

    def negated(self) -> "DayTotal":
        return self._replace(gross=self.gross.copy_negate(), net=self.net.copy_negate())


# User, the two currencies, whether they are volume, the two amounts, for adjustments their USD value,
# and their forward points.
DaySum = tuple[int, str, str, bool, Decimal, Decimal, Decimal | None, Decimal | None]


def turnover(sums: Iterable[DaySum], day: date) -> list[DayTotal]:
    found: dict[tuple[int, str], list[Decimal]] = defaultdict(lambda: [ZERO, ZERO])
    for user_id, buy_ccy, sell_ccy, is_volume, bought, sold, usd_value, points in sums:
        buy, sell = found[user_id, buy_ccy], found[user_id, sell_ccy]
        buy[1], sell[1] = EXACT.add(buy[1], bought), EXACT.subtract(sell[1], sold)
        if is_volume:
            buy[0], sell[0] = EXACT.add(buy[0], bought), EXACT.add(sell[0], sold)
        if (usd_value or points) and (no_gain := EXACT.add(usd_value or ZERO, points or ZERO)):
            paid = found[user_id, RESERVE]
            paid[1] = EXACT.subtract(paid[1], no_gain)
    return [DayTotal(*key, day, gross, net) for key, (gross, net) in found.items()]


def by_currency(pairs: Iterable[PairSum]) -> list[Total]:
    sums: dict[tuple, list[Decimal]] = defaultdict(lambda: [ZERO, ZERO])
    for user_id, day, counts, expires, buy_ccy, sell_ccy, bought, sold in pairs:
        if counts or day:
            buy = sums[user_id, buy_ccy, day, counts, expires]
            sell = sums[user_id, sell_ccy, day, counts, expires]
            buy[0], sell[1] = EXACT.add(buy[0], bought), EXACT.add(sell[1], sold)
    return [
        Total(user_id, code, day, bought, sold, counts, expires)
        for (user_id, code, day, counts, expires), (bought, sold) in sums.items()
    ]


def to_rows(totals: Iterable[Total]) -> list[Row]:
    """As the event log keeps them: what they add to the position."""
    return [
        [user_id, currency, day.isoformat() if day else None, plain(bought), plain(sold)]
        for user_id, currency, day, bought, sold, counts, _ in totals
        if counts
    ]


@lru_cache(10_000)  # Most fills of a list have the same dates.
def expires_on(trade_date: date, settle_date: date, fixing_date: date | None, freed_on: date | None) -> date:
    """The business date from which a settlement user's fill no longer counts; as Fill.expires_on."""
    return max(ends_on(settle_date, fixing_date), max(trade_date, freed_on or trade_date) + timedelta(days=1))
