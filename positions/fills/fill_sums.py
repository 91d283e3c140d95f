"""Sums over the fill table. Postgres adds them up, so memory does not grow with the fills."""

from datetime import date, timedelta

from django.db.models import BooleanField, Case, Q, QuerySet, Sum, When
from django.db.models.functions import Greatest

from positions.models import Fill
from positions.models.fills import counts_on
from positions.rules.dates.business_date import EARLIEST_DATE
from positions.rules.fills.totals import DayTotal, Total, by_currency, turnover


def totals(fills: QuerySet[Fill], today: date) -> list[Total]:
    """Of fills that all count on `today`."""
    past = _past(today)
    pairs = (
        fills.order_by()
        .annotate(day=Greatest("settle_date", past))
        .values_list("user_id", "day", "buy_ccy", "sell_ccy")
        .annotate(Sum("buy_amt"), Sum("sell_amt"))
    )
    return by_currency((user, None if day == past else day, True, *rest) for user, day, *rest in pairs)


def standing(fills: QuerySet[Fill], today: date) -> list[Total]:
    """What these fills amount to on a business date: those that count, and those that settle on it."""
    return totals(fills.filter(counts_on(today)), today) + _settling(fills, today)


def of_the_day(fills: QuerySet[Fill], today: date) -> list[DayTotal]:
    return _counting(fills.filter(_is_of(today)), today)[1]


def standing_and_of_the_day(fills: QuerySet[Fill], today: date) -> tuple[list[Total], list[DayTotal]]:
    """Both, from one pass over the fills."""
    counting, day_totals = _counting(fills, today)
    return counting + _settling(fills, today), day_totals


def _counting(fills: QuerySet[Fill], today: date) -> tuple[list[Total], list[DayTotal]]:
    past = _past(today)
    # Null for a fill of an earlier day. Adjustments are summed apart from trades.
    is_trade = Case(When(_is_of(today), then=Q(usd_value__isnull=True)), output_field=BooleanField())
    rows = (
        fills.filter(counts_on(today))
        .order_by()
        .annotate(day=Greatest("settle_date", past), is_trade=is_trade)
        .values_list("user_id", "day", "is_trade", "buy_ccy", "sell_ccy")
        .annotate(Sum("buy_amt"), Sum("sell_amt"), Sum("usd_value"))
    )
    pairs = ((user, None if day == past else day, True, *legs) for user, day, _, *legs, _ in rows)
    todays = ((user, *rest) for user, _, is_trade, *rest in rows if is_trade is not None)
    return by_currency(pairs), turnover(todays, today)


def _is_of(today: date) -> Q:
    """As FillRecord.day. One that frees an order takes over from it; one dated ahead counts already."""
    return Q(belongs_to__gte=today) | (Q(belongs_to=None) & (Q(trade_date__gte=today) | Q(freed_on=today)))


def _settling(fills: QuerySet[Fill], today: date) -> list[Total]:
    found = totals(fills.filter(expires_on=today, settle_date=today), today)
    return [one._replace(counts=False) for one in found]


def _past(today: date) -> date:
    """All past dates are summed as this one. No fill settles before EARLIEST_DATE."""
    return max(today, EARLIEST_DATE) - timedelta(days=1)
