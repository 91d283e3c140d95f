"""Django's users and groups. Here they are called logins, since a user is a pool that trades."""

from typing import Any

from axes import admin as axes
from axes.models import AccessAttempt, AccessFailureLog, AccessLog
from django import forms
from django.contrib import admin
from django.contrib.auth.admin import GroupAdmin, UserAdmin
from django.contrib.auth.models import Group, User
from django.db.models import Exists, OuterRef, QuerySet
from django.http import HttpRequest
from django_otp.plugins.otp_static import admin as otp_static
from django_otp.plugins.otp_totp import admin as otp_totp

from common import events
from common.admin import NotForCustomers, caller_of
from common.models import LoginScope
from desk.admin.pool_field import PoolNameField


class ScopeForm(forms.ModelForm):
    pool = PoolNameField(help_text="The login sees only this subtree. Without one, it sees every pool.")


class ScopeInline(admin.StackedInline):
    model = LoginScope
    form = ScopeForm
    verbose_name = "customer's pool"

    def has_add_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        """Whoever may make a login may narrow it. Else the new one would see everything."""
        return request.user.has_perm("auth.change_user")

    has_change_permission = has_delete_permission = has_add_permission


class _OnRecord(NotForCustomers):
    """Who may do what is part of the event log."""

    noun: str

    def log_addition(self, request: HttpRequest, obj: Any, message: Any) -> Any:
        self._record(request, "Created", obj)
        return super().log_addition(request, obj, message)

    def log_change(self, request: HttpRequest, obj: Any, message: Any) -> Any:
        entry = super().log_change(request, obj, message)
        self._record(request, "Changed", obj, f": {entry.get_change_message()}")
        return entry

    def log_deletions(self, request: HttpRequest, queryset: Any) -> Any:
        for obj in queryset:
            self._record(request, "Deleted", obj)
        return super().log_deletions(request, queryset)

    def _record(self, request: HttpRequest, verb: str, obj: object, detail: str = "") -> None:
        with events.changing():
            summary = f"{verb} the {self.noun} {obj}{detail}"
            events.record("logins.changed", summary, actor=caller_of(request).actor)


admin.site.unregister([User, Group])
# Their pages would show any login's secret key, and add or remove one outside the event log.
admin.site.unregister([otp_static.StaticDevice, otp_totp.TOTPDevice])


@admin.register(User)
class LoginAdmin(_OnRecord, UserAdmin):
    noun = "login"
    inlines = [ScopeInline]
    list_display = [
        "username",
        "sees",
        "second_factor",
        "is_active",
        "is_staff",
        "is_superuser",
        "last_login",
    ]
    list_select_related = ["scope"]
    search_fields = ["username", "email", "scope__pool"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[User]:
        enrolled = otp_totp.TOTPDevice.objects.filter(user=OuterRef("pk"), confirmed=True)
        return super().get_queryset(request).annotate(is_enrolled=Exists(enrolled))

    @admin.display(boolean=True, ordering="is_enrolled")
    def second_factor(self, login: User) -> bool:
        return bool(vars(login)["is_enrolled"])

    @admin.display(ordering="scope__pool")
    def sees(self, login: User) -> str:
        return str(getattr(login, "scope", "every pool"))


@admin.register(Group)
class LoginGroupAdmin(_OnRecord, GroupAdmin):
    noun = "group of logins"


# The throttle's records name every login, and deleting one lifts a lockout.
for _model, _admin in (
    (AccessAttempt, axes.AccessAttemptAdmin),
    (AccessLog, axes.AccessLogAdmin),
    (AccessFailureLog, axes.AccessFailureLogAdmin),
):
    admin.site.unregister(_model)
    admin.site.register(_model, type(_admin.__name__, (NotForCustomers, _admin), {}))
