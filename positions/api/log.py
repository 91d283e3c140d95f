"""The event log and alerts. A key that is bound to a pool sees only those of its subtree."""

from datetime import datetime
from typing import Any

import msgspec
from django.http import HttpResponse
from rest_framework.request import Request

from common.access import READERS
from common.api import ApiView, Page, PageQuery, describe, page, parse_query, reply
from common.shapes import Name
from positions import visibility
from positions.api import filters
from positions.orders import history
from positions.recovery import sync


class EventFilter(PageQuery):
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


class AlertFilter(PageQuery):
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


class _LogView(ApiView):
    read_roles = READERS

    def listing(self, request: Request, rows: Any, query: PageQuery, shape: type) -> HttpResponse:
        return reply(
            page(request, rows, query, lambda row: msgspec.convert(row, shape, from_attributes=True))
        )


class EventsView(_LogView):
    @describe("list_events", {200: Page[LoggedEvent]}, query=EventFilter)
    def get(self, request: Request) -> HttpResponse:
        """Who changed what and when, newest first."""
        query = parse_query(request, EventFilter)
        history.freshen()  # Alerts come by way of the order stream.
        sync.mark_applied()
        rows = visibility.settled_events(filters.scope(query.pool, self.caller)).filter(
            **filters.given(query, kind="kind", actor="actor")
        )
        return self.listing(request, rows, query, LoggedEvent)


class AlertsView(_LogView):
    @describe("list_alerts", {200: Page[RaisedAlert]}, query=AlertFilter)
    def get(self, request: Request) -> HttpResponse:
        """Alerts, newest first. An alert is open until it is acknowledged."""
        query = parse_query(request, AlertFilter)
        history.freshen()
        rows = visibility.alerts(filters.scope(query.pool, self.caller)).filter(
            **filters.given(query, code="code", open="acknowledged_at__isnull")
        )
        return self.listing(request, rows, query, RaisedAlert)
