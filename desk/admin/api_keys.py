from typing import Any

from django import forms
from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from django.template.response import TemplateResponse

from common import api_keys
from common.admin import Guarded, NotForCustomers, caller_of
from common.models import ApiKey
from desk.admin.pool_field import PoolNameField


class ApiKeyForm(forms.ModelForm):
    pool = PoolNameField(required=False, help_text="Keeps the key inside this pool's subtree. Empty: all.")


@admin.register(ApiKey)
class ApiKeyAdmin(NotForCustomers, Guarded):
    form = ApiKeyForm
    list_display = ["name", "role", "pool", "created_at", "revoked_at"]
    list_filter = ["role", ("revoked_at", admin.EmptyFieldListFilter)]
    search_fields = ["name", "pool"]
    actions = ["revoke"]

    def get_fields(self, request: HttpRequest, obj: ApiKey | None = None) -> list[Any]:
        return list(self.list_display) if obj else ["name", "role", "pool"]

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def has_revoke_permission(self, request: HttpRequest) -> bool:
        return super().has_change_permission(request)

    def save_model(self, request: HttpRequest, obj: ApiKey, form: Any, change: bool) -> None:
        token = api_keys.create(obj.name, obj.role, pool=obj.pool, actor=caller_of(request).actor)
        obj.pk, vars(obj)["token"] = ApiKey.objects.get(digest=api_keys.digest(token)).pk, token

    def response_add(self, request: HttpRequest, obj: ApiKey, post_url_continue: Any = None) -> HttpResponse:
        # Not as a message, which would pass through a cookie.
        page = {**self.admin_site.each_context(request), "title": f"The key {obj.name}", "key": obj}
        return TemplateResponse(request, "admin/new_key.html", page)

    @admin.action(description="Revoke at once", permissions=["revoke"])
    def revoke(self, request: HttpRequest, chosen: QuerySet[ApiKey]) -> None:
        # Only those in force: a revoked key's name may since have gone to another.
        names = list(chosen.filter(revoked_at=None).values_list("name", flat=True))
        for name in names:
            api_keys.revoke(name, actor=caller_of(request).actor)
        self.message_user(request, f"Revoked {len(names)} key(s).")
