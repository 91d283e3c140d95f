"""Sums over the fill table. Postgres adds them up, so memory does not grow with the fills."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import date, timedelta
from decimal import Decimal
from typing import NamedTuple

from django.db.models import Q, QuerySet, Sum
from django.db.models.functions import Greatest

from common.amounts import EXACT, ZERO, plain
from positions.models import Fill
from positions.models.fills import counts_on
from positions.rules.business_date import EARLIEST_DATE

Row = list[int | str | None]


class Total(NamedTuple):
    user_id: int
    currency: str
    settle_date: date | None  # None once it is past: only daily settlement needs it, and only ahead
    bought: Decimal
    sold: Decimal

    def negated(self) -> "Total":
        return self._replace(bought=self.bought.copy_negate(), sold=self.sold.copy_negate())

    def to_row(self) -> Row:
        """As the event log keeps it."""
        day = self.settle_date.isoformat() if self.settle_date else None
        return [self.user_id, self.currency, day, plain(self.bought), plain(self.sold)]

    @classmethod
    def from_row(cls, row: list) -> "Total":
        user_id, currency, day, bought, sold = row
        return cls(user_id, currency, day and date.fromisoformat(day), Decimal(bought), Decimal(sold))


def totals(fills: QuerySet[Fill], today: date) -> list[Total]:
    # All past dates are summed as one. No fill settles before EARLIEST_DATE.
    past = max(today, EARLIEST_DATE) - timedelta(days=1)
    pairs = (
        fills.order_by()
        .annotate(day=Greatest("settle_date", past))
        .values_list("user_id", "day", "buy_ccy", "sell_ccy")
        .annotate(Sum("buy_amt"), Sum("sell_amt"))
    )
    sums: dict[tuple[int, str, date | None], list[Decimal]] = defaultdict(lambda: [ZERO, ZERO])
    for user_id, day, buy_ccy, sell_ccy, bought, sold in pairs:
        settles = None if day == past else day
        buy, sell = sums[user_id, buy_ccy, settles], sums[user_id, sell_ccy, settles]
        buy[0], sell[1] = EXACT.add(buy[0], bought), EXACT.add(sell[1], sold)
    return [Total(*key, *amounts) for key, amounts in sums.items()]


def counting(today: date, *, at_seq: int | None = None) -> QuerySet[Fill]:
    """The fills that count on a business date: now, or as the event `at_seq` left them."""
    fills = Fill.objects.filter(counts_on(today))
    if at_seq is None:
        return fills.filter(validity=True)
    return fills.filter(Q(voided_seq=None) | Q(voided_seq__gt=at_seq), booked_seq__lte=at_seq)


def to_rows(found: Iterable[Total]) -> list[Row]:
    return [total.to_row() for total in found]
