"""A pool's History tab: its closes over months, and its position at any past moment."""

from collections import defaultdict
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from django import forms
from django.core.paginator import Paginator
from django.utils import timezone

from common.errors import Refused
from desk import charts
from desk.figures.gauges import Gauge
from desk.figures.utilisation import Utilisation
from desk.views.base import DayField, Facts
from desk.views.pool import PoolPage
from positions import calendar
from positions.history import closes, closing, moments, past_positions
from positions.history.closes import Close
from positions.position import Position
from positions.rules import limits
from positions.rules.measures import Holding
from positions.rules.pool_definition import PoolDefinition

_CLOSES_PER_PAGE = 20
_MOST_CHARTS = 12


class TimeForm(forms.Form):
    at = forms.DateTimeField(
        label="Time, UTC", widget=forms.DateTimeInput(attrs={"type": "datetime-local", "step": 1})
    )


class ClosesForm(forms.Form):
    months = forms.TypedChoiceField(
        label="Over",
        coerce=int,
        required=False,
        choices=[("", "3 months"), (1, "1 month"), (6, "6 months"), (12, "1 year"), (60, "5 years")],
    )
    close = DayField(required=False, label="The close of")


class Row(NamedTuple):
    close: Close
    tightest: Gauge | None
    peak: float | None


class HistoryTab(PoolPage):
    template = "desk/pool/history.html"
    poll_seconds = 0

    def tab_facts(self) -> Facts:
        query = self.request.GET
        time_form, closes_form = (
            TimeForm(query if "at" in query else None, initial={"at": f"{timezone.now():%Y-%m-%dT%H:%M:%S}"}),
            ClosesForm(query),
        )
        closing.make_due()
        closes_form.is_valid()
        earliest = moments.earliest() + timedelta(seconds=1)  # The picker has whole seconds.
        facts = {"time_form": time_form, "closes_form": closes_form, "earliest": earliest}
        facts |= self._closes(closes_form.cleaned_data.get("months") or 3)
        try:
            if time_form.is_valid():
                facts |= _shown(
                    past_positions.at(
                        self.pool, time_form.cleaned_data["at"].astimezone(UTC), self.caller.pool
                    )
                )
            elif day := closes_form.cleaned_data.get("close"):
                facts |= _shown(closes.find(self.pool, day, self.caller.pool))
        except Refused as refused:
            (time_form if time_form.is_bound else closes_form).add_error(
                "at" if time_form.is_bound else "close", refused.message
            )
        return facts

    def _closes(self, months: int) -> Facts:
        first = calendar.today() - timedelta(days=31 * months)
        stored = list(closes.of_pool(self.pool, self.caller.pool).filter(date__gte=first).order_by("-date"))
        page = Paginator(stored, _CLOSES_PER_PAGE).get_page(self.request.GET.get("page"))
        rows = [
            Row(
                close,
                next(iter(_gauges(close)), None),
                max((one.percent for one in close.peaks), default=None),
            )
            for close in closes.present(self.pool, list(page))
        ]
        courses = _courses({row.date: closes.unpacked(row.content) for row in reversed(stored)})
        return {
            "page": page,
            "rows": rows,
            "charts": [(label, charts.closes_chart(days)) for label, days in courses[:_MOST_CHARTS]],
            "more_charts": len(courses[_MOST_CHARTS:]),
        }


def _courses(days: dict[date, closes.Figures]) -> list[tuple[str, charts.DailyUse]]:
    """For each limit, the most used first. Daily settlement goes by its highest date."""
    found: dict[str, charts.DailyUse] = defaultdict(dict)
    for day, figures in days.items():
        at_close = {
            (code, subject): limits.percent_used(Decimal(value), Decimal(limit))
            for code, subject, limit, value, *_ in figures.usage
        }
        for peak in figures.peaks(datetime.min.replace(tzinfo=UTC)):
            course = found[limits.label_of(*limits.figure_of(peak.code, peak.subject))]
            close, highest = course.get(day, (0, 0))
            course[day] = max(close, at_close.get((peak.code, peak.subject), 0)), max(highest, peak.percent)
    return sorted(found.items(), key=lambda one: -max(peak for _, peak in one[1].values()))


def _gauges(held: Position) -> list[Gauge]:
    return sorted(map(Gauge.of, held.usage), key=lambda gauge: -gauge.share)


def _shown(held: Position) -> Facts:
    holdings = {
        code: Holding(*map(Decimal, (row.bought, row.sold, row.buying, row.selling)))
        for code, row in held.currencies.items()
    }
    rates = {code: Decimal(rate) for code, rate in (held.rates or {}).items()}
    peaks = {(one.code, one.subject): one for one in held.peaks} if isinstance(held, Close) else {}
    temporary = {(limits.BY_SETTING[one.limit].code, one.subject) for one in held.temporary}
    lines = Utilisation(PoolDefinition(held.pool), holdings, {}, 0, rates, held.mode).lines
    return {
        "past": held,
        "gauges": [
            (one, peaks.get((one.code, one.subject)), limits.figure_of(one.code, one.subject) in temporary)
            for one in _gauges(held)
        ],
        "lines": [(line, rates[line.currency]) for line in lines],
    }
