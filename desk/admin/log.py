from typing import Any

from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest

from common import alerts
from common.admin import ActionWithReason, ReadOnly, caller_of, one_by_one, reason_for_action
from common.models import Alert, Event
from positions import visibility


@admin.register(Event)
class EventAdmin(ReadOnly):
    list_display = ["seq", "at", "kind", "actor", "pool", "summary", "why"]
    list_filter = ["kind", "at"]
    search_fields = ["summary", "shown_reason", "actor", "pool"]
    exclude = ["reason"]
    readonly_fields = ["why"]

    @admin.display(description="reason")
    def why(self, event: Any) -> str:
        return str(event.shown_reason)

    def get_queryset(self, request: HttpRequest) -> QuerySet[Event]:
        scope = caller_of(request).pool
        return visibility.with_reasons(visibility.events(scope), scope).defer("data")


@admin.register(Alert)
class AlertAdmin(ReadOnly):
    list_display = ["raised_at", "code", "pool", "level", "message", "acknowledged_by"]
    list_filter = [("acknowledged_at", admin.EmptyFieldListFilter), "code", "raised_at"]
    search_fields = ["message", "pool"]
    action_form = ActionWithReason
    actions = ["acknowledge"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Alert]:
        return visibility.alerts(caller_of(request).pool)

    def has_acknowledge_permission(self, request: HttpRequest) -> bool:
        return request.user.has_perm("common.acknowledge_alert")

    @admin.action(description="Acknowledge", permissions=["acknowledge"])
    def acknowledge(self, request: HttpRequest, chosen: QuerySet[Alert]) -> None:
        reason, still_open = reason_for_action(request), one_by_one(chosen.filter(acknowledged_at=None))
        for alert in still_open:
            alerts.acknowledge(alert, actor=caller_of(request).actor, reason=reason)
        self.message_user(request, f"Acknowledged {len(still_open)} alert(s).")
