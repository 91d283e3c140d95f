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
from desk import roles
from desk.admin.pool_field import PoolNameField
from positions.rules import pool_entries


class ScopeForm(forms.ModelForm):
    pool = PoolNameField(help_text="The login sees only this subtree. Without one, it sees every pool.")


class ScopeFormSet(forms.BaseInlineFormSet):
    def clean(self) -> None:
        is_customer = str(roles.customers_group()) in self.data.getlist("groups")  # type: ignore[attr-defined]
        rows = [form.cleaned_data for form in self.forms if form.is_valid()]
        if is_customer and not any(self.errors) and not any(row and not row.get("DELETE") for row in rows):
            raise forms.ValidationError(
                "Name the customer's pool. Without one, this login would see every pool."
            )


class ScopeInline(admin.StackedInline):
    model = LoginScope
    formset = ScopeFormSet
    form = ScopeForm
    verbose_name = "customer's pool"

    def has_add_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        """Whoever may make a login may narrow it. Else the new one would see everything."""
        return request.user.has_perm("auth.change_user")

    has_change_permission = has_delete_permission = has_add_permission


class _OnRecord(NotForCustomers):
    """Who may do what is part of the event log."""

    noun: str

    def rights(self, number: int) -> dict[str, Any]:
        """As they are stored now."""
        raise NotImplementedError

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        obj.rights_before = self.rights(obj.pk) if change else {}
        super().save_model(request, obj, form, change)

    def log_addition(self, request: HttpRequest, obj: Any, message: Any) -> Any:
        self._record(request, f"Created the {self.noun} {obj}", {}, self.rights(obj.pk))
        return super().log_addition(request, obj, message)

    def log_change(self, request: HttpRequest, obj: Any, message: Any) -> Any:
        entry, now = super().log_change(request, obj, message), self.rights(obj.pk)
        summary = f"Changed the {self.noun} {obj}: {entry.get_change_message()}"
        self._record(request, summary, getattr(obj, "rights_before", now), now)
        return entry

    def log_deletions(self, request: HttpRequest, queryset: Any) -> Any:
        for obj in queryset:
            self._record(request, f"Deleted the {self.noun} {obj}", self.rights(obj.pk), {})
        return super().log_deletions(request, queryset)

    def _record(self, request: HttpRequest, summary: str, old: dict[str, Any], new: dict[str, Any]) -> None:
        changes = {
            key: [old.get(key), new.get(key)]
            for key in {**old, **new}
            if (old.get(key) or None) != (new.get(key) or None)
        }
        if not (old and new):
            del changes["name"]
        summary += f" ({'; '.join(_change(key, *both) for key, both in changes.items())})" if changes else ""
        pool, *others = dict.fromkeys(filter(None, (new.get("pool"), old.get("pool")))) or [""]
        with events.changing():
            event = events.record(
                "logins.changed", summary, actor=caller_of(request).actor, pool=pool, data={"rights": changes}
            )
            left = f"The login {old.get('name')} no longer sees"
            events.record_parts(event, [events.Part(name, f"{left} {name}", {}) for name in others])


def _change(name: str, old: Any, new: Any) -> str:
    if isinstance(old or new, list):
        had, has = set(old or ()), set(new or ())
        return " ".join(
            [name, *(f"+{one}" for one in sorted(has - had)), *(f"-{one}" for one in sorted(had - has))]
        )
    return f"{name} from {pool_entries.shown(old)} to {pool_entries.shown(new)}"


def _codes(permissions: Any) -> list[str]:
    return sorted(map(".".join, permissions.values_list("content_type__app_label", "codename")))


admin.site.unregister([User, Group])
# Their pages would show any login's secret key, and add or remove one outside the event log.
admin.site.unregister([otp_static.StaticDevice, otp_totp.TOTPDevice])


@admin.register(User)
class LoginAdmin(_OnRecord, UserAdmin):
    noun = "login"
    inlines = [ScopeInline]
    add_fieldsets = (*UserAdmin.add_fieldsets, ("What it may do", {"fields": ["groups", "is_staff"]}))
    filter_horizontal = ["user_permissions"]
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

    def rights(self, number: int) -> dict[str, Any]:
        login = User.objects.get(pk=number)
        return {
            "name": login.username,
            "pool": LoginScope.objects.filter(user=login).values_list("pool", flat=True).first(),
            **{flag: getattr(login, f"is_{flag}") for flag in ("active", "staff", "superuser")},
            "groups": sorted(login.groups.values_list("name", flat=True)),
            "permissions": _codes(login.user_permissions),
        }

    def formfield_for_dbfield(self, db_field: Any, request: Any, **kwargs: Any) -> Any:
        if db_field.name == "groups":
            about = "Any login may read the desk. Its groups say what it may change."
            return db_field.formfield(widget=forms.CheckboxSelectMultiple, help_text=about)
        return super().formfield_for_dbfield(db_field, request, **kwargs)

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

    def rights(self, number: int) -> dict[str, Any]:
        group = Group.objects.get(pk=number)
        return {"name": group.name, "permissions": _codes(group.permissions)}


# The throttle's records name every login, and deleting one lifts a lockout.
for _model, _admin in (
    (AccessAttempt, axes.AccessAttemptAdmin),
    (AccessLog, axes.AccessLogAdmin),
    (AccessFailureLog, axes.AccessFailureLogAdmin),
):
    admin.site.unregister(_model)
    admin.site.register(_model, type(_admin.__name__, (NotForCustomers, _admin), {}))
