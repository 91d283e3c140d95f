"""Forgets old history. Fills, alerts and closes stay, and so do all events but the feeds' routine ones."""

from datetime import timedelta

from django.conf import settings
from django.contrib.sessions.models import Session
from django.db.models import Max, Q, QuerySet
from django.utils import timezone

from common.postgres import timeouts
from desk import usage_history
from positions import calendar
from positions.models import DayEnd, Order
from rates.models import RateSnapshot
from reflector_site.node import rate_events

_ROWS_PER_DELETE = 10_000


@timeouts.long_timeouts()
def prune() -> None:
    now = timezone.now()
    _delete(_old_decisions())
    # The table that was in force at the cut-off stays, so that every kept moment has its rates.
    # The oldest go first, so that those which are left never have a gap.
    older = RateSnapshot.objects.filter(taken_at__lt=now - timedelta(settings.KEEP_RATES_DAYS))
    _delete(older.filter(version__lt=older.aggregate(newest=Max("version"))["newest"] or 0).order_by("pk"))
    rate_events.prune(now - timedelta(settings.KEEP_RATES_DAYS))
    usage_history.prune(now - timedelta(settings.KEEP_UTILISATION_DAYS))
    _delete(Session.objects.filter(expire_date__lt=now))


def _old_decisions() -> QuerySet[Order]:
    """By the date of their end, which a live order never reaches. A rebuild needs yesterday's."""
    first_kept = calendar.today() - timedelta(settings.KEEP_DECISIONS_DAYS)
    # A close counts its day's.
    first_kept = min(
        [first_kept, *DayEnd.objects.filter(closes=DayEnd.Closes.DUE).values_list("date", flat=True)]
    )
    return Order.objects.filter(
        Q(remembered_on__lt=first_kept) | Q(remembered_on=None, business_date__lt=first_kept)
    )


def _delete(rows: QuerySet) -> None:
    while rows.model.objects.filter(pk__in=rows.values("pk")[:_ROWS_PER_DELETE]).delete()[0]:
        pass
