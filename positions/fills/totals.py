"""Sums over the fill table. Postgres adds them up, so memory does not grow with the fills."""

from datetime import date, timedelta

from django.db.models import Q, QuerySet, Sum
from django.db.models.functions import Greatest

from positions.models import Fill
from positions.models.fills import counts_on
from positions.rules.business_date import EARLIEST_DATE
from positions.rules.totals import DayTotal, Total, by_currency, turnover


def totals(fills: QuerySet[Fill], today: date) -> list[Total]:
    """Of fills that all count on `today`."""
    # All past dates are summed as one. No fill settles before EARLIEST_DATE.
    past = max(today, EARLIEST_DATE) - timedelta(days=1)
    pairs = (
        fills.order_by()
        .annotate(day=Greatest("settle_date", past))
        .values_list("user_id", "day", "buy_ccy", "sell_ccy")
        .annotate(Sum("buy_amt"), Sum("sell_amt"))
    )
    return by_currency((user, None if day == past else day, True, *rest) for user, day, *rest in pairs)


def standing(fills: QuerySet[Fill], today: date) -> list[Total]:
    """What these fills amount to on a business date: those that count, and those that settle on it."""
    settling = totals(fills.filter(Q(expires_on=today, settle_date=today)), today)
    return totals(fills.filter(counts_on(today)), today) + [one._replace(counts=False) for one in settling]


def of_the_day(fills: QuerySet[Fill], today: date) -> list[DayTotal]:
    """One that has freed an order today takes over from it, and one that is dated ahead counts already."""
    sums = (
        fills.filter(counts_on(today), Q(trade_date__gte=today) | Q(freed_on=today))
        .order_by()
        .annotate(is_trade=Q(usd_value__isnull=True))
        .values_list("is_trade", "user_id", "buy_ccy", "sell_ccy")
        .annotate(Sum("buy_amt"), Sum("sell_amt"), Sum("usd_value"))
    )
    return turnover((row[1:] for row in sums), today)
