"""A pool's close, as it is stored and as it is shown."""

import zlib
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Self

import msgspec
from django.db.models import Q, QuerySet
from msgspec.structs import astuple

from common.errors import NotFound, Unavailable
from positions import calendar
from positions.history import moments
from positions.models import DayEnd, Pool, PoolVersion, StoredClose
from positions.pools import lookup, versions
from positions.position import CurrencyPosition, Position
from positions.rules import temporary_limits
from positions.rules.limits import Usage, percent_used

NOTE = "As it stood just before the roll, with its live orders."


class Peak(msgspec.Struct):
    """The highest use of a limit that was seen on that business date, and when."""

    code: str
    subject: str
    percent: float
    at: datetime


class Counts(msgspec.Struct):
    """Of that business date. `orders` are all that were decided, the `rejections` among them."""

    orders: int
    rejections: int
    fills: int


class Close(Position, kw_only=True):
    """A position just before the roll out of its business date."""

    peaks: list[Peak]
    counts: Counts


class Figures(msgspec.Struct, array_like=True):
    """What is stored. The rates are in the DayEnd, and the limits in the pool's version.

    They are results, so that no later rule changes them. A new field goes last and has a default.
    """

    currencies: dict[str, tuple[str, ...]]
    measures: dict[str, str]
    daily_gain: str | None
    usage: list[tuple[str, str, str, str, float | None, date | None]]
    live_orders: int
    mode: str
    counts: tuple[int, int, int]
    seen: list[tuple[str, str, float, int]]  # the peaks before the close, timed in seconds
    rejected: list[tuple[str, str, int]]  # the orders that each of its limits has rejected

    @classmethod
    def of(
        cls, held: Position, counts: Counts, seen: Iterable[Peak], rejected: list[tuple[str, str, int]]
    ) -> Self:
        return cls(
            {code: astuple(row) for code, row in held.currencies.items()},
            held.measures,
            held.daily_gain,
            [astuple(one) for one in held.usage],
            held.live_orders,
            held.mode,
            astuple(counts),
            [(one.code, one.subject, one.percent, int(one.at.timestamp())) for one in seen],
            rejected,
        )

    def packed(self) -> bytes:
        return zlib.compress(msgspec.json.encode(self))

    def peaks(self, closed_at: datetime) -> list[Peak]:
        found = {
            (code, subject): Peak(code, subject, percent_used(Decimal(value), Decimal(limit)), closed_at)
            for code, subject, limit, value, *_ in self.usage
        }
        for code, subject, percent, seconds in self.seen:
            if (code, subject) not in found or percent >= found[code, subject].percent:
                found[code, subject] = Peak(code, subject, percent, datetime.fromtimestamp(seconds, UTC))
        return list(found.values())


_decode = msgspec.json.Decoder(Figures).decode


def unpacked(content: bytes | memoryview) -> Figures:
    return _decode(zlib.decompress(content))


def of_pool(pool: Pool, scope: str = "") -> QuerySet[StoredClose]:
    """For a customer, those of the dates on which the pool was in its subtree."""
    rows = StoredClose.objects.filter(pool_id=pool.pk)
    if not scope:
        return rows
    outside = Q(pk__in=[])
    for one in PoolVersion.objects.filter(pool_id=pool.pk).exclude(path__contains=[lookup.find(scope).pk]):
        outside |= Q(seq__range=(one.since, one.until or one.since))
    return rows.exclude(date__in=DayEnd.objects.filter(outside).values("date"))


def find(pool: Pool, day: date, scope: str = "") -> Close:
    rows = of_pool(pool, scope)
    if found := rows.filter(date=day).first():
        return present(pool, [found])[0]
    if DayEnd.objects.filter(date=day, closes=DayEnd.Closes.DUE).exists():
        raise Unavailable(f"the closes of {day} are still being made")
    if day >= (today := calendar.today()):
        raise NotFound(f"{day} has not closed yet; the business date is {today}")
    first = rows.order_by("date").values_list("date", flat=True).first()
    since = f"its first is that of {first}" if first else "it has none yet"
    before_upgrade = DayEnd.objects.filter(date=day, closes=DayEnd.Closes.NONE).exists()
    why = ", which was before the upgrade that began them" if before_upgrade else ""
    raise NotFound(f"{pool.name} has no close of {day}{why}; {since}")


def present(pool: Pool, rows: Sequence[StoredClose]) -> list[Close]:
    ends = DayEnd.objects.in_bulk([row.date for row in rows])
    numbers = [end.seq for end in ends.values()] or [0]
    during = list(versions.during(min(numbers), max(numbers)).filter(pool_id=pool.pk).order_by("-since"))
    return [
        _close(
            unpacked(row.content),
            ends[row.date],
            next(one for one in during if one.since < ends[row.date].seq),
        )
        for row in rows
    ]


def _close(figures: Figures, end: DayEnd, version: PoolVersion) -> Close:
    pool, moment = versions.definition(version), moments.limits_of_close(end)
    return Close(
        pool=pool.name,
        business_date=end.date,
        currencies={code: CurrencyPosition(*row) for code, row in figures.currencies.items()},
        measures=figures.measures,
        daily_gain=figures.daily_gain,
        limits=pool.limits_at(moment),
        temporary=temporary_limits.holding(pool.temporary, moment),
        usage=[Usage(*one) for one in figures.usage],
        live_orders=figures.live_orders,
        mode=figures.mode,
        resync_required=version.resync_required,
        rates_version=end.rates_version or 0,
        at=end.at,
        rates=dict(sorted((end.rates or {}).items())),
        includes_live_orders=True,
        hypothetical=False,
        note=NOTE,
        peaks=figures.peaks(end.at),
        counts=Counts(*figures.counts),
    )
