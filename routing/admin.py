from typing import Any

from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest

from common import events
from common.access import login_caller
from routing import fees
from routing.models import ExchangeFee


@admin.register(ExchangeFee)
class ExchangeFeeAdmin(admin.ModelAdmin):
    list_display = ["exchange", "percent"]
    search_fields = ["exchange"]

    def get_readonly_fields(self, request: HttpRequest, obj: ExchangeFee | None = None) -> list[str]:
        return ["exchange"] if obj else []

    def has_add_permission(self, request: HttpRequest) -> bool:
        return super().has_add_permission(request) and _serves_all_pools(request)

    def has_change_permission(self, request: HttpRequest, obj: ExchangeFee | None = None) -> bool:
        return super().has_change_permission(request, obj) and _serves_all_pools(request)

    def has_delete_permission(self, request: HttpRequest, obj: ExchangeFee | None = None) -> bool:
        return super().has_delete_permission(request, obj) and _serves_all_pools(request)

    def save_model(self, request: HttpRequest, obj: ExchangeFee, form: Any, change: bool) -> None:
        obj.pk = fees.set_fee(obj.exchange, obj.percent, actor=login_caller(request.user).actor).pk

    def delete_model(self, request: HttpRequest, obj: ExchangeFee) -> None:
        fees.remove_fee(obj.exchange, actor=login_caller(request.user).actor)

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[ExchangeFee]) -> None:
        with events.changing():
            for fee in queryset:
                self.delete_model(request, fee)


def _serves_all_pools(request: HttpRequest) -> bool:
    """Fees are shared, so a customer's login may not change them."""
    return not login_caller(request.user).pool
