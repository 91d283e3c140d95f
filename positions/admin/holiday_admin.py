from collections.abc import Collection
from datetime import date
from typing import Any

from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest

from common.admin import Guarded, NotForCustomers, caller_of
from positions import calendar
from positions.models import Holiday

Days = Collection[tuple[str, date]]


@admin.register(Holiday)
class HolidayAdmin(NotForCustomers, Guarded):
    list_display = ["date", "currency"]
    list_filter = [("currency", admin.RelatedOnlyFieldListFilter)]
    search_fields = ["currency__code"]

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def save_model(self, request: HttpRequest, obj: Holiday, form: Any, change: bool) -> None:
        _change(request, added=[(obj.currency_id, obj.date)])
        obj.pk = Holiday.objects.get(currency=obj.currency_id, date=obj.date).pk

    def delete_model(self, request: HttpRequest, obj: Holiday) -> None:
        _change(request, removed=[(obj.currency_id, obj.date)])

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[Holiday]) -> None:
        _change(request, removed=list(queryset.values_list("currency_id", "date")))


def _change(request: HttpRequest, *, added: Days = (), removed: Days = ()) -> None:
    wanted = calendar.added_holidays().union(added).difference(removed)
    days = {code: [day for of, day in wanted if of == code] for code, _ in (*added, *removed)}
    calendar.set_holidays(days, actor=caller_of(request).actor)
