"""Sums over the fill table. Postgres adds them up, so memory does not grow with the fills."""

from datetime import date

from django.db.models import BooleanField, Case, F, Q, QuerySet, Sum, When

from positions.models import Fill
from positions.models.fills import counts_on
from positions.rules.fills.totals import DayTotal, Total, by_currency, turnover


def totals(fills: QuerySet[Fill], today: date) -> list[Total]:
    """Of fills that all count on `today`."""
    pairs = (
        fills.order_by()
        .annotate(day=_paid_on(today))
        .values_list("user_id", "day", "expires_on", "buy_ccy", "sell_ccy")
        .annotate(Sum("buy_amt"), Sum("sell_amt"))
    )
    return by_currency((user, day, True, *rest) for user, day, *rest in pairs)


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
    rows = (
        fills.filter(counts_on(today))
        .order_by()
        .annotate(day=_paid_on(today), is_volume=is_volume)
        .values_list("user_id", "day", "expires_on", "buy_ccy", "sell_ccy", "is_volume")
        .annotate(Sum("buy_amt"), Sum("sell_amt"), Sum("usd_value"), Sum("points"))
    )
    pairs = (
        (user, day, True, expires, buy, sell, *sums[:2]) for user, day, expires, buy, sell, _, *sums in rows
    )
    todays = ((user, buy, sell, *rest) for user, _, _, buy, sell, *rest in rows if rest[0] is not None)
    return by_currency(pairs), turnover(todays, today)


def _is_of(today: date) -> Q:
    """As FillRecord.day. One that frees an order takes over from it; one dated ahead counts already."""
    return Q(belongs_to__gte=today) | (Q(belongs_to=None) & (Q(trade_date__gte=today) | Q(freed_on=today)))


def _settling(fills: QuerySet[Fill], today: date) -> list[Total]:
    found = totals(fills.filter(expires_on=today, settle_date=today, fixing_date=None), today)
    return [one._replace(counts=False, expires_on=None) for one in found]


def _paid_on(today: date) -> Case:
    """Null for past dates, which are summed as one, and for NDFs, whose notional is never paid."""
    return Case(When(settle_date__gte=today, fixing_date=None, then=F("settle_date")))
