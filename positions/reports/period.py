"""What an audit covers: some business dates, some pools, and one reader."""

from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property
from typing import Any

from django.db.models import Min, Q, QuerySet
from django.utils import timezone

from common import events
from common.errors import Refused
from common.models import Event
from positions import calendar, visibility
from positions.models import DayEnd, Import, Pool, PoolVersion
from positions.pools import lookup, versions


@dataclass(frozen=True)
class Period:
    first: date
    last: date
    pool: Pool | None  # None: all
    scope: str  # the reader's pool, if it is a customer

    def __post_init__(self) -> None:
        if self.last < self.first:
            raise Refused("is before from", "to")
        if self.first > (today := calendar.today()):
            raise Refused(f"is after the business date, {today}", "from")

    @cached_property
    def opening(self) -> DayEnd | None:
        """The roll into its first date, unless that was the installation's first."""
        return DayEnd.objects.filter(date__lt=self.first).order_by("date").last()

    @cached_property
    def end(self) -> tuple[int, datetime]:
        """Its last event, and when it ended. One that is not over ends now."""
        if self.last >= calendar.today():
            return events.last_seq(), timezone.now()
        roll = DayEnd.objects.filter(date=self.last).values_list("seq", "at").first()
        return roll or (0, calendar.end_of(self.last))

    @property
    def seqs(self) -> tuple[int, int]:
        return (self.opening.seq if self.opening else 0) + 1, self.end[0]

    @cached_property
    def versions(self) -> QuerySet[PoolVersion]:
        """Of the pools that were in the subtree at some time in it. A customer's must still be."""
        found = versions.during(self.seqs[0] - 1, self.seqs[1])
        found = found.filter(path__contains=[self.pool.pk]) if self.pool else found
        return found.filter(pool_id__in=lookup.subtree(self.scope).values("pk")) if self.scope else found

    @cached_property
    def names(self) -> dict[int, str]:
        return dict(self.versions.values_list("pool_id", "name"))

    @cached_property
    def _joined(self) -> dict[str, int]:
        return dict(self.versions.values_list("name").annotate(Min("since")))

    def covers(self, name: str, seq: int) -> bool:
        """Whether an event about that pool belongs in it."""
        return self.pool is None or self._joined.get(name, seq + 1) <= seq

    def events(self, *kinds: str) -> QuerySet[Any]:
        """Of whatever pool, with `shown_reason`."""
        rows = Event.objects.filter(kind__in=kinds, seq__range=self.seqs)
        return visibility.with_reasons(rows, self.scope).order_by("seq")

    def of_fills(self, column: str) -> Q:
        imports = Import.objects.filter(seq__range=self.seqs).values_list("pk", flat=True)
        return Q(**{f"{column}__range": self.seqs}) | Q(**{f"{column}__in": [-number for number in imports]})
