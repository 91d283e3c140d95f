"""The event log and alerts. A key that is bound to a pool sees only those of its subtree."""

from datetime import datetime
from typing import Any

import msgspec
from django.http import HttpResponse
from rest_framework.request import Request

from common.access import READERS
from common.api import ApiView, Page, describe, page, parse_query, reply
from common.shapes import Name
from positions import visibility
from positions.api import filters
from positions.orders import history
from positions.recovery import sync


class EventFilter(filters.PeriodQuery):
    pool: Name | None = None
    kind: Name | None = None
    actor: Name | None = None


class LoggedEvent(msgspec.Struct):
    seq: int
    at: datetime
    actor: str
    kind: str
    pool: str
    summary: str
    reason: str
    data: dict[str, Any]
    applied_at: datetime | None


class AlertFilter(filters.PeriodQuery):
    pool: Name | None = None
    code: Name | None = None
    open: bool | None = None


class RaisedAlert(msgspec.Struct):
    id: int
    raised_at: datetime
    code: str
    pool: str
    subject: str
    level: int | None
    message: str
    acknowledged_at: datetime | None
    acknowledged_by: str


def _logged(row: Any) -> LoggedEvent:
    return msgspec.structs.replace(
        msgspec.convert(row, LoggedEvent, from_attributes=True), reason=row.shown_reason
    )


class _LogView(ApiView):
    read_roles = READERS


class EventsView(_LogView):
    @describe("list_events", {200: Page[LoggedEvent]}, query=EventFilter)
    def get(self, request: Request) -> HttpResponse:
        """Who changed what and when, newest first."""
        query = parse_query(request, EventFilter)
        history.freshen()  # Alerts come by way of the order stream.
        sync.mark_applied()
        rows = visibility.settled_events(filters.scope(query.pool, self.caller)).filter(
            **filters.given(query, kind="kind", actor="actor"), **query.period("at")
        )
        rows = visibility.with_reasons(rows, self.caller.pool)
        return reply(page(request, rows, query, _logged))


class AlertsView(_LogView):
    @describe("list_alerts", {200: Page[RaisedAlert]}, query=AlertFilter)
    def get(self, request: Request) -> HttpResponse:
        """Alerts, newest first. An alert is open until it is acknowledged."""
        query = parse_query(request, AlertFilter)
        history.freshen()
        rows = visibility.alerts(filters.scope(query.pool, self.caller)).filter(
            **filters.given(query, code="code", open="acknowledged_at__isnull"), **query.period("raised_at")
        )
        return reply(
            page(request, rows, query, lambda row: msgspec.convert(row, RaisedAlert, from_attributes=True))
        )
