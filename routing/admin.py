from typing import Any

from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest

from common import events
from common.admin import NotForCustomers, caller_of
from routing import fees
from routing.models import ExchangeFee


@admin.register(ExchangeFee)
class ExchangeFeeAdmin(NotForCustomers):
    list_display = ["exchange", "percent"]
    search_fields = ["exchange"]

    def get_readonly_fields(self, request: HttpRequest, obj: ExchangeFee | None = None) -> list[str]:
        return ["exchange"] if obj else []

    def save_model(self, request: HttpRequest, obj: ExchangeFee, form: Any, change: bool) -> None:
        obj.pk = fees.set_fee(obj.exchange, obj.percent, actor=caller_of(request).actor).pk

    def delete_model(self, request: HttpRequest, obj: ExchangeFee) -> None:
        fees.remove_fee(obj.exchange, actor=caller_of(request).actor)

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[ExchangeFee]) -> None:
        with events.changing():
            for fee in queryset:
                self.delete_model(request, fee)
