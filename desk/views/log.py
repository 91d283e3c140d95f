"""Alerts and the event log."""

import json
from typing import Any

from django import forms
from django.core.paginator import Paginator
from django.db.models import Q, QuerySet
from django.shortcuts import get_object_or_404

from desk.views.base import DeskView, Facts, Page, PeriodFilter
from feeds.reference_rates import price_worker
from positions import rollover, visibility
from positions.pools import lookup
from positions.recovery import sync
from positions.rules.fills.totals import Total
from rates import table

_UPDATES_PER_PAGE = 200
# A feed sends these every second. What a person did, or anyone forced, is no routine.
_ROUTINE = (
    Q(kind__in=[table.APPLIED, table.CONFIRMED, price_worker.PUSHED])
    & ~Q(actor__regex="^(login|shell)")
    & ~Q(summary__startswith="Forced")
)


class AlertFilter(PeriodFilter):
    time_column = "raised_at"
    pool = forms.CharField(max_length=100)
    state = forms.ChoiceField(choices=[("", "Open"), ("all", "Acknowledged too")])

    def narrow(self, rows: QuerySet, given: dict[str, Any]) -> QuerySet:
        rows = rows if given["state"] else rows.filter(acknowledged_at=None)
        return rows.filter(pool=given["pool"]) if given["pool"] else rows


class EventFilter(PeriodFilter):
    time_column = "at"
    kind = forms.ChoiceField(
        choices=[
            ("", "All but routine rate updates"),
            ("all", "All"),
            (rollover.ROLLED, "Rolls"),
            *((name, name.capitalize()) for name in ("pools", "fills", "rates")),
            (table.IGNORED, "Ignored rates"),
            ("approval", "Approvals"),
            ("alert", "Alerts"),
            ("order", "Orders ended by hand"),
            ("key", "API keys"),
            ("logins", "Logins"),
        ]
    )
    pool = forms.CharField(max_length=100)
    q = forms.CharField(label="Text", max_length=100)

    def narrow(self, rows: QuerySet, given: dict[str, Any]) -> QuerySet:
        if given["kind"] != "all":
            rows = rows.filter(kind__startswith=given["kind"]) if given["kind"] else rows.exclude(_ROUTINE)
        if text := given["q"]:
            rows = rows.filter(
                Q(summary__icontains=text) | Q(shown_reason__icontains=text) | Q(actor__icontains=text)
            )
        return rows.filter(pool=given["pool"]) if given["pool"] else rows


class Alerts(Page):
    template = "desk/alerts.html"
    section = "alerts"
    poll_seconds = 2

    def facts(self) -> Facts:
        return AlertFilter(self.request.GET).page(visibility.alerts(self.caller.pool))


class Events(Page):
    template = "desk/events.html"
    section = "events"
    poll_seconds = 5

    def facts(self) -> Facts:
        sync.mark_applied()
        return EventFilter(self.request.GET).page(listed_events(self).defer("data"))


def listed_events(view: DeskView) -> QuerySet[Any]:
    rows = visibility.settled_events(view.caller.pool, by_pool=bool(view.request.GET.get("pool")))
    return visibility.with_reasons(rows, view.caller.pool)


class OneEvent(Page):
    template = "desk/event.html"
    section = "events"

    def facts(self) -> Facts:
        sync.mark_applied()
        visible = visibility.with_reasons(visibility.events(self.caller.pool), self.caller.pool)
        event = get_object_or_404(visible, pk=self.kwargs["number"])
        data = dict(event.data)
        updates, changed = data.pop("updates", []), list(data.pop("changes", {}).items())
        page = Paginator(updates or changed, _UPDATES_PER_PAGE).get_page(self.request.GET.get("page"))
        totals = [Total.from_row(row) for row in page if updates]
        users = lookup.subtree(self.caller.pool).filter(pk__in={total.user_id for total in totals})
        names = dict(users.values_list("pk", "name"))
        changes = [
            (pool, setting, *map(_shown, values))
            for pool, settings in (page if changed else ())
            for setting, values in settings.items()
        ]
        return {
            "event": event,
            "is_roll": event.kind == rollover.ROLLED,
            "page": page,
            "updates": [(names.get(total.user_id, ""), total) for total in totals],
            "changes": changes,
            "rates": sorted(data.pop("rates", {}).items()),
            "details": [(name, _shown(value)) for name, value in data.items()],
        }


def _shown(value: object) -> str:
    if value is None:
        return "none"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
