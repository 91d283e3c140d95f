"""The feeds' routine updates of rates, of which an old day is folded into one event."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal

from django.db import transaction
from django.db.models import Max, Min, QuerySet

from common import events
from common.access import key_caller
from common.models import ApiKey, Event, Role
from feeds.reference_rates import price_worker
from rates import table


def prune(before: datetime) -> None:
    """Whole days in UTC, the oldest first."""
    old = _routine().filter(at__lt=_start_of_day(before))
    while first := old.order_by("seq").values_list("at", flat=True).first():
        _fold(old, _start_of_day(first))


def _routine() -> QuerySet[Event]:
    """Nothing that a person did or that was forced. The log's trigger would refuse to delete those."""
    others = ApiKey.objects.exclude(role=Role.FEED).values("name")
    feeds = ApiKey.objects.exclude(name__in=others).values_list("name", "role", "pool")
    return Event.objects.filter(
        kind__in=[table.APPLIED, table.CONFIRMED, price_worker.PUSHED],
        actor__in=[*price_worker.ACTORS, *(key_caller(*key).actor for key in feeds)],
        applied_at__isnull=False,
    ).exclude(summary__startswith="Forced")


def _fold(old: QuerySet[Event], day: datetime) -> None:
    rows = old.filter(at__gte=day, at__lt=day + timedelta(1))
    with transaction.atomic():
        span = rows.aggregate(first_seq=Min("seq"), last_seq=Max("seq"), revision=Max("revision"))
        ranges: dict[str, dict[str, str]] = {}
        updates = rows.filter(kind=table.APPLIED).order_by("seq").values_list("data__rates", flat=True)
        for rates in updates.iterator():
            for code, rate in rates.items():
                one = ranges.setdefault(code, dict.fromkeys(("first", "low", "high"), rate))
                one["low"], one["high"] = (
                    min(one["low"], rate, key=Decimal),
                    max(one["high"], rate, key=Decimal),
                )
                one["last"] = rate
        # None are left if another worker has just done this day.
        if count := rows.delete()[0]:
            summary = f"Folded {count:,} routine rate event(s) of {day:%Y-%m-%d} into this one"
            data = {"day": f"{day:%Y-%m-%d}", "events": count, **span, "rates": ranges}
            events.record(table.FOLDED, summary, actor="reflector", data=data)


def _start_of_day(moment: datetime) -> datetime:
    return moment.astimezone(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
