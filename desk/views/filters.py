"""The filters of a pool's lists, which a page and its export share."""

from typing import Any

from django import forms
from django.db.models import Q, QuerySet

from desk.views.base import DayField, Filter, PeriodFilter
from positions import calendar
from positions.models import Fill, Order, Pool
from positions.models.fills import counts_on
from positions.orders import archive, fix_orders, history
from positions.pools import lookup


def fills_of(pool: Pool) -> QuerySet[Fill]:
    # A user is named outright, so that Postgres knows how few of all fills are its own.
    users = [pool] if pool.is_user else lookup.subtree(pool.name)
    return Fill.objects.filter(user__in=users).select_related("user")


def orders_of(pool: Pool) -> QuerySet[Order]:
    rows = history.of_subtree(pool.name)
    # By name too, since that is what is indexed.
    return rows.filter(user=pool.name) if pool.is_user else rows


def live(orders: QuerySet[Order]) -> QuerySet[Order]:
    return orders.filter(
        Q(status__in=["live", "pending"]) | Q(unbooked_since__isnull=False), remembered_on=archive.WHILE_LIVE
    )


class FillFilter(Filter):
    q = forms.CharField(label="User, venue or id", max_length=100)
    currency = forms.CharField(max_length=16, widget=forms.TextInput(attrs={"size": 6}))
    state = forms.ChoiceField(
        choices=[("", "Any"), ("counting", "Counting"), ("expired", "Expired"), ("invalid", "Invalid")]
    )
    traded_from = DayField()
    traded_to = DayField()
    as_of = DayField()

    def narrow(self, rows: QuerySet, given: dict[str, Any]) -> QuerySet:
        if text := given["q"]:
            rows = rows.filter(
                Q(user__name=text) | Q(venue_name=text) | Q(exec_id=text) | fix_orders.named_by(text)
            )
        if code := given["currency"].upper():
            rows = rows.filter(Q(buy_ccy=code) | Q(sell_ccy=code))
        if given["traded_from"]:
            rows = rows.filter(trade_date__gte=given["traded_from"])
        if given["traded_to"]:
            rows = rows.filter(trade_date__lte=given["traded_to"])
        if day := given["as_of"]:
            rows = rows.filter(counts_on(day), validity=True, trade_date__lte=day)
        if given["state"] == "invalid":
            return rows.filter(validity=False)
        if given["state"]:
            counts = counts_on(calendar.today())
            return rows.filter(counts if given["state"] == "counting" else ~counts, validity=True)
        return rows


class OrderFilter(PeriodFilter):
    time_column = "decided_at"
    q = forms.CharField(label="User, pair, id or key", max_length=100)

    def narrow(self, rows: QuerySet, given: dict[str, Any]) -> QuerySet:
        text = given["q"]
        sent_by = Q(sender__in=[text, f"key:{text}"])
        return (
            rows.filter(Q(user=text) | Q(symbol=text.upper()) | fix_orders.named_by(text) | sent_by)
            if text
            else rows
        )


class LiveOrderFilter(OrderFilter):
    state = forms.ChoiceField(choices=[("", "Live"), ("all", "Ended and rejected too")])

    def narrow(self, rows: QuerySet, given: dict[str, Any]) -> QuerySet:
        return super().narrow(rows if given["state"] else live(rows), given)


class RejectionFilter(OrderFilter):
    def narrow(self, rows: QuerySet, given: dict[str, Any]) -> QuerySet:
        return super().narrow(rows.filter(accepted=False), given)
