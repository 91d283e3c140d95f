"""The audit's lists of what the limits did: breaches, peaks and rejections."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import groupby

from django.db.models import Q

from common.documents import Cell, Section, figure, text
from positions import calendar
from positions.history import closes, closing
from positions.history.closes import Peak
from positions.models import Breach, DayEnd, StoredClose
from positions.pools import versions
from positions.reports import limit_figures
from positions.reports.period import Period
from positions.rules.limits import BY_CODE, figure_of, label_of, percent_used

Rows = Iterator[list[Cell]]
Key = tuple[str, str]


def breaches(period: Period) -> Section:
    columns = [text("Pool", 18), text("Limit", 26), text("Start, UTC", 19), text("End, UTC", 19)]
    columns += [
        figure("Peak", 11),
        text("Peak at, UTC", 19),
        figure("Value at the peak", 21),
        figure("Limit then"),
    ]
    note = "Each time that a value was seen above its limit, by an alert or by a sample every 15 seconds."
    return Section("Breaches", note, columns, _breaches(period))


def _breaches(period: Period) -> Rows:
    rows = Breach.objects.filter(began_at__lte=period.end[1], pool_id__in=period.versions.values("pool_id"))
    if period.opening:
        rows = rows.filter(Q(ended_at=None) | Q(ended_at__gt=period.opening.at))
    for one in rows.order_by("began_at", "pk").iterator(1000):
        what: list[Cell] = [period.names[one.pool_id], label_of(one.code, one.subject)]
        peak: list[Cell] = [percent_used(one.value, one.limit), one.peak_at, one.value, one.limit]
        yield [*what, one.began_at, one.ended_at or "not yet", *peak]


def use(period: Period) -> Section:
    columns = [text("Pool", 18), text("Limit", 26), text("Unit", 8), figure("Limit at the end", 21)]
    columns += [figure("Peak", 11), text("Peak at, UTC", 19), figure("Orders rejected")]
    note = (
        "The highest use that was seen, of the limit that held then."
        " One that is never approached may be too wide, and one that rejects often too tight."
    )
    return Section("Use of limits", note, columns, _use(period))


def _use(period: Period) -> Rows:
    """A date without closes, such as today, gives its figures from the samples and the decisions."""
    ends = DayEnd.objects.filter(date__range=(period.first, period.last)).in_bulk()
    open_days = [day for day, end in ends.items() if end.closes != DayEnd.Closes.MADE]
    open_days += [today] if period.first <= (today := calendar.today()) <= period.last else []
    rejected = closing.rejections(*open_days) if open_days else {}
    seen: dict[int, list[Peak]] = defaultdict(list)
    for day in open_days:
        for pool_id, peaks in closing.seen_peaks(day).items():
            seen[pool_id] += peaks
    for _, group in groupby(
        period.versions.order_by("name", "pool_id", "since").iterator(1000), lambda one: one.pool_id
    ):
        inside = list(group)
        pool, tally = inside[-1], _Tally()
        tally.add(seen[pool.pool_id], rejected.get(pool.name, ()))
        rows = StoredClose.objects.filter(pool_id=pool.pool_id, date__range=(period.first, period.last))
        for day, content in rows.order_by("date").values_list("date", "content"):
            if ends[day].seq > inside[0].since:
                figures = closes.unpacked(content)
                tally.add(figures.peaks(ends[day].at), figures.rejected)
        set_then = limit_figures.of(versions.definition(pool).limits)
        for key in dict.fromkeys([*set_then, *tally.peaks, *tally.rejected]):
            unit, limit = set_then.get(key, ("", "none"))
            peak = tally.peaks.get(key)
            unused = 0.0 if BY_CODE[key[0]].is_used_up else None
            highest: list[Cell] = [peak.percent, peak.at] if peak and peak.percent else [unused, None]
            yield [pool.name, label_of(*key), unit, limit, *highest, tally.rejected[key]]


class _Tally:
    def __init__(self) -> None:
        self.peaks: dict[Key, Peak] = {}
        self.rejected: Counter[Key] = Counter()

    def add(self, peaks: Iterable[Peak], rejected: Iterable[tuple[str, str, int]]) -> None:
        for peak in peaks:
            key = figure_of(peak.code, peak.subject)
            if key not in self.peaks or peak.percent > self.peaks[key].percent:
                self.peaks[key] = peak
        for code, subject, count in rejected:
            if code in BY_CODE:
                self.rejected[figure_of(code, subject)] += count
