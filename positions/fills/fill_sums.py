"""Sums over the fill table. Postgres adds them up, so memory does not grow with the fills."""

from datetime import date, timedelta
from typing import Any

from django.db.models import BooleanField, Case, Expression, ExpressionWrapper, Q, QuerySet, Sum, Value, When
from django.db.models.functions import Greatest

from positions.models import Fill
from positions.models.fills import counts_on
from positions.rules.fills.totals import DayTotal, PairSum, Total, by_currency, turnover


def totals(fills: QuerySet[Fill], today: date) -> list[Total]:
    """Of fills that all count on `today`."""
    rows = _grouped(fills, today).annotate(Sum("buy_amt"), Sum("sell_amt"))
    return by_currency(_pair(today, *row) for row in rows)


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
    # Null for a fill of an earlier day.
    is_trade = Q(usd_value__isnull=True) & (Q(is_larger_leg__isnull=True) | Q(is_larger_leg=True))
    is_volume = Case(When(_is_of(today), then=is_trade), output_field=BooleanField())
    rows = _grouped(fills.filter(counts_on(today)), today, is_volume).annotate(
        Sum("buy_amt"),
        Sum("sell_amt"),
        # Most fills have neither, and Postgres is quicker to skip a null than to sum it.
        adjusted=Sum("usd_value", filter=Q(usd_value__isnull=False)),
        of_points=Sum("points", filter=Q(points__isnull=False)),
    )
    pairs = (_pair(today, *key, bought, sold) for *key, _, bought, sold, _, _ in rows)
    todays = ((user, buy, sell, *rest) for user, _, _, _, buy, sell, *rest in rows if rest[0] is not None)
    return by_currency(pairs), turnover(todays, today)


def _is_of(today: date) -> Q:
    """As FillRecord.day. One that frees an order takes over from it; one dated ahead counts already."""
    return Q(belongs_to__gte=today) | (Q(belongs_to=None) & (Q(trade_date__gte=today) | Q(freed_on=today)))


def _settling(fills: QuerySet[Fill], today: date) -> list[Total]:
    found = totals(fills.filter(expires_on=today, settle_date=today, fixing_date=None), today)
    return [one._replace(counts=False, expires_on=None) for one in found]


def _grouped(fills: QuerySet[Fill], today: date, *more: Expression) -> QuerySet[Fill, Any]:
    """Past dates are summed as one. An NDF is not delivered: its notional is never paid."""
    day = Greatest("settle_date", Value(today - timedelta(days=1)))
    # A key of its own. As part of `day`, Postgres would expect 200 times as many groups, and sort every fill.
    is_delivered = ExpressionWrapper(Q(fixing_date=None), BooleanField())
    return fills.order_by().values_list(
        "user_id", day, is_delivered, "expires_on", "buy_ccy", "sell_ccy", *more
    )


def _pair(today: date, user_id: int, day: date, is_delivered: bool, *rest: Any) -> PairSum:
    return user_id, day if is_delivered and day >= today else None, True, *rest
