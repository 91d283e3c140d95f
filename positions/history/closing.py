"""Makes the closes of a date that has been rolled, from Postgres alone, while trading goes on.

It can be killed at any step, or come days late, and makes the same closes.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, timedelta
from decimal import Decimal
from itertools import islice

from django.db import connection
from django.db.models import Count, Q, QuerySet
from redis.exceptions import RedisError

from common.errors import Unavailable
from common.models import Event
from common.postgres import timeouts
from common.postgres.locks import Lock, holding, holding_if_free, one_view
from positions.history import known_fills, moments, past_positions
from positions.history.closes import Counts, Figures, Peak
from positions.history.moments import PastMoment
from positions.models import DayEnd, LimitPeak, Order, OvernightOrder, StoredClose, Tree
from positions.orders import archive, limit_use
from positions.orders.limit_use import Ceiling
from positions.pools import versions
from positions.rules.limits import Usage
from positions.rules.orders import records
from positions.runtime import heads

_CLOSES_PER_INSERT = 1000


def make_due(*, wait: bool = False) -> None:
    """While Redis is away they stay due. Without `wait`, it leaves them to whoever is making them."""
    due = DayEnd.objects.filter(closes=DayEnd.Closes.DUE).order_by("date")
    if not due.exists():
        return
    with timeouts.long_timeouts(), (holding if wait else holding_if_free)(Lock.CLOSES) as is_held:
        applied = Event.objects.filter(seq__in=due.values("seq"), applied_at__isnull=False)
        ready = list(due.filter(seq__in=applied.values("seq"))) if is_held else []
        with suppress(RedisError, Unavailable):
            for end in ready if ready and _copy_streams() else ():
                _make(end)


def _copy_streams() -> bool:
    """Whether Postgres now has all that the trees have decided so far. A rebuild copies that too."""
    wanted = heads.read(list(Tree.objects.values_list("pk", flat=True)))
    if not all(head.is_open for head in wanted.values()):
        return False
    last_round = None
    while behind := {
        row.pk: row.copied
        for row in Tree.objects.filter(pk__in=wanted)
        if row.generation == wanted[row.pk].generation and row.copied < wanted[row.pk].position
    }:
        if behind == last_round:
            return False
        last_round = behind
        # Briefly, since the worker that renews the trees' leases needs the same lock.
        archive.copy_orders(max_seconds=0.5)
    return True


def _make(end: DayEnd) -> None:
    over: list[tuple[int, Usage]] = []
    with one_view():
        closes = _closes(moments.of_close(end), over)
        while some := list(islice(closes, _CLOSES_PER_INSERT)):
            StoredClose.objects.bulk_create(some)
        OvernightOrder.objects.filter(until__lte=end.date + timedelta(days=1)).delete()
        LimitPeak.objects.filter(date__lte=end.date).delete()
        DayEnd.objects.filter(pk=end.pk).update(closes=DayEnd.Closes.MADE)
    for pool_id, use in over:
        with holding(Lock.COPY_ORDERS):
            ceiling = Ceiling(pool_id, use.code, use.subject)
            limit_use.note_over(ceiling, Decimal(use.value), Decimal(use.limit), end.at, may_begin=False)


def _closes(moment: PastMoment, over: list[tuple[int, Usage]]) -> Iterator[StoredClose]:
    counts, seen, rejected = _counts(moment), seen_peaks(moment.day), rejections(moment.day)
    for pool, held in past_positions.of_all(moment, _live_orders(moment.day)):
        number = pool.pool_id
        over += [(number, use) for use in held.usage if use.is_over]
        figures = Figures.of(
            held, Counts(*(one[number] for one in counts)), seen[number], rejected[pool.name]
        )
        yield StoredClose(pool_id=number, date=moment.day, content=figures.packed())


def opening_seq(day: date) -> int:
    """The roll into that date; 0 for the first."""
    return DayEnd.objects.filter(date__lt=day).order_by("date").values_list("seq", flat=True).last() or 0


def _counts(moment: PastMoment) -> list[Counter[int]]:
    """Orders, rejections and fills, each by pool."""
    paths = dict(versions.after(moment.seq).values_list("pool_id", "path"))
    decided = _decided_on(moment.day).values_list("user_id")
    of_users = (
        decided.annotate(Count("pk")),
        decided.filter(accepted=False).annotate(Count("pk")),
        known_fills.counts_of_the_day(moment, opening_seq(moment.day)).items(),
    )
    found: list[Counter[int]] = []
    for rows in of_users:
        found.append(Counter())
        for user_id, count in rows:
            found[-1].update(dict.fromkeys(paths.get(user_id or 0, ()), count))
    return found


def _decided_on(day: date) -> QuerySet[Order]:
    # The second condition follows from the first, and has an index.
    return Order.objects.filter(Q(remembered_on__gte=day) | Q(remembered_on=None), business_date=day)


def _live_orders(day: date) -> Iterator[records.Order]:
    unchanged = Order.objects.filter(
        Q(changed_on=None) | Q(changed_on__lte=day), remembered_on=archive.WHILE_LIVE
    )
    for rows in (unchanged, OvernightOrder.objects.filter(since__lte=day, until__gt=day)):
        for record in rows.values_list("record", flat=True).iterator(5000):
            yield records.decode(record)[0]


def seen_peaks(day: date) -> dict[int, list[Peak]]:
    """By pool, of a date whose closes are not made yet."""
    found = defaultdict(list)
    rows = LimitPeak.objects.filter(date=day).order_by("code", "subject")
    for pool_id, *peak in rows.values_list("pool_id", "code", "subject", "percent", "at"):
        found[pool_id].append(Peak(*peak))  # type: ignore[arg-type]
    return found


_REJECTIONS = """
    SELECT reason ->> 'pool', reason ->> 'code', coalesce(reason ->> 'subject', ''), count(DISTINCT id)
    FROM positions_order, jsonb_array_elements(reasons) AS reason
    WHERE NOT accepted AND business_date = ANY(%(days)s)
        AND (remembered_on >= %(first)s OR remembered_on IS NULL)
    GROUP BY 1, 2, 3 ORDER BY 1, 2, 3"""


def rejections(*days: date) -> dict[str, list[tuple[str, str, int]]]:
    """By the pool that rejected them: each code and subject with its count of orders."""
    found = defaultdict(list)
    with connection.cursor() as cursor:
        cursor.execute(_REJECTIONS, {"days": list(days), "first": min(days)})
        for pool, code, subject, count in cursor.fetchall():
            found[pool].append((code, subject, count))
    return found
