from collections.abc import Callable
from decimal import Decimal
from typing import Any

from django.contrib import admin
from django.core.exceptions import PermissionDenied
from django.db.models import BooleanField, DecimalField, ExpressionWrapper, Q, QuerySet
from django.db.models.fields.json import KT
from django.db.models.functions import Cast
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.urls import reverse

from common.admin import ActionWithReason, Guarded, caller_of, one_by_one, reason_for_action
from common.amounts import with_commas
from positions.admin import pool_forms
from positions.models import Pool
from positions.pools import changes, lookup, user_blocks
from positions.rules.limits import INPUTS, LIMITS, Limit, UsdLimit
from positions.rules.modes import ModeName

_LIMITS = list(INPUTS)
_OF_A_ROOT = ["four_eyes", "all_dates"]
_SAFEGUARDS = ["heartbeat_seconds", "max_rate_age_seconds", "alert_levels", *_OF_A_ROOT, "confidential"]
_ABOUT_NOP = (
    "A position is what was bought less what was sold, in each currency. An empty limit is not checked. "
    "Every order is rejected unless its trader, or a pool above it, has one of these four. "
    "Downside is the usual one."
)


def _inputs(wanted: Callable[[Limit], bool]) -> list[str]:
    return [one.name for limit in LIMITS if wanted(limit) for one in limit.inputs()]


def _figure(name: str) -> Any:
    def shown(pool: Pool) -> str | None:
        figure = pool_forms.typed_limits(pool)[name]
        if figure is None or isinstance(figure, str):
            return figure
        return f"{figure:,.2f}" if isinstance(figure, UsdLimit) else with_commas(Decimal(figure))

    shown.__name__ = name
    return shown


def _limit_column(limit: Limit) -> Any:
    in_order = Cast(KT(f"limits__{limit.setting}"), DecimalField(max_digits=18, decimal_places=2))
    return admin.display(_figure(limit.setting), description=limit.label, ordering=in_order)


def _mode_action(mode: ModeName, description: str) -> Any:
    def action(model_admin: Guarded, request: HttpRequest, pools: QuerySet[Pool]) -> None:
        caller, reason = caller_of(request), reason_for_action(request)
        changed, waiting = changes.set_modes(
            pools, mode, actor=caller.actor, reason=reason, scope=caller.pool
        )
        model_admin.message_user(request, f"Set {len(changed)} pool(s) to {mode}.")
        if waiting:
            model_admin.say_it_waits(request, waiting.notice)

    action.__name__ = f"set_{mode}"
    return admin.action(action, description=description, permissions=["mode"])


@admin.register(Pool)
class PoolAdmin(Guarded):
    form = pool_forms.PoolForm
    inlines = [*pool_forms.INLINES]
    list_display = [
        "name",
        "parent",
        "kind",
        "mode",
        *(_limit_column(limit) for limit in LIMITS if limit.is_nop),
    ]
    list_select_related = ["parent"]
    list_filter = ["mode", "expiry", "resync_required"]
    search_fields = ["name", "parent__name", "credentials__comp_id"]
    search_help_text = "A pool's name, its parent's, or a comp id."
    action_form = ActionWithReason
    actions = [
        _mode_action("locked", "Lock: accept no order"),
        _mode_action("deescalation", "De-escalate: accept only closing orders"),
        _mode_action("unplugged", "Unplug: lock, and tell gateways to cancel"),
        _mode_action("normal", "Set back to normal"),
        "release",
    ]

    @admin.action(description="Release without a resync", permissions=["release"])
    def release(self, request: HttpRequest, pools: QuerySet[Pool]) -> None:
        reason, waiting = reason_for_action(request), list(pools.filter(resync_required=True))
        summary = f"Released {len(waiting)} user(s)"
        user_blocks.set_resync(waiting, False, summary=summary, actor=caller_of(request).actor, reason=reason)
        self.message_user(request, f"{summary}.")

    @admin.display(description="Parent")
    def open_parent(self, pool: Pool) -> str | None:
        """For a customer, whose list has it in place of `parent`."""
        return None if vars(pool)["hides_parent"] or not pool.parent else pool.parent.name

    def get_list_display(self, request: HttpRequest) -> Any:
        return self._as_seen(request, self.list_display)

    def get_search_fields(self, request: HttpRequest) -> Any:
        return [
            name for name in self.search_fields if not (caller_of(request).pool and name == "parent__name")
        ]

    def history_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        # It shows the reasons that the broker's staff gave.
        if caller_of(request).pool:
            raise PermissionDenied
        return super().history_view(request, *args, **kwargs)

    def _as_seen(self, request: HttpRequest, names: Any) -> list[Any]:
        return ["open_parent" if name == "parent" and caller_of(request).pool else name for name in names]

    @admin.display(ordering="expiry")
    def kind(self, pool: Pool) -> str:
        return f"user, {pool.expiry}" if pool.is_user else "group"

    @admin.display(description="Temporary limits")
    def temporary_limits(self, pool: Pool) -> str:
        shown = (
            f"{one.limit} {one.subject}".strip()
            + f" is {with_commas(one.value)} until {one.until:%Y-%m-%d %H:%M:%S} UTC"
            for one in lookup.definition(pool).temporary or ()
        )
        return f"{'; '.join(shown)}. Changing such a limit here ends its temporary value."

    def view_on_site(self, pool: Pool) -> str:
        return reverse("pool", args=[pool.name]) if pool.name else ""

    def get_queryset(self, request: HttpRequest) -> QuerySet[Pool]:
        if not (scope := caller_of(request).pool):
            return Pool.objects.all()
        hides_parent = ExpressionWrapper(Q(name=scope, parent__confidential=True), BooleanField())
        return lookup.subtree(scope).annotate(hides_parent=hides_parent)

    def get_fieldsets(self, request: HttpRequest, obj: Pool | None = None) -> Any:
        editing = obj is None or self.has_change_permission(request, obj)
        is_below = obj is None and "parent" in request.GET
        temporary = ["temporary_limits"] if obj and obj.temporary else []
        return [
            (
                None,
                {
                    "fields": [
                        *self._as_seen(request, ["name", "parent", "expiry", "mode"]),
                        *(["reason", "seen"] * editing),
                        *temporary,
                    ]
                },
            ),
            (
                "Net open position (NOP) limits, in USD",
                {"fields": _inputs(lambda one: one.is_nop), "description": _ABOUT_NOP},
            ),
            ("Other usual limits", {"fields": _inputs(lambda one: one.is_usual)}),
            ("More limits", {"fields": _inputs(lambda one: not (one.is_nop or one.is_usual))}),
            (
                "Safeguards",
                {"fields": [name for name in _SAFEGUARDS if not (is_below and name in _OF_A_ROOT)]},
            ),
        ]

    def get_form(self, request: HttpRequest, obj: Any = None, change: bool = False, **kwargs: Any) -> Any:
        # For the limits that a login may only read.
        texts = pool_forms.PoolForm.Meta.help_texts | pool_forms.HELP_OF_LIMITS
        return super().get_form(request, obj, change, help_texts=texts, **kwargs)

    def add_view(self, request: HttpRequest, form_url: str = "", extra_context: Any = None) -> HttpResponse:
        what = "trader" if request.GET.get("expiry") else "client" if "parent" in request.GET else "pool"
        return super().add_view(request, form_url, {"title": f"Add a {what}", **(extra_context or {})})

    def response_post_save_add(self, request: HttpRequest, obj: Pool) -> Any:
        """Whoever came from the desk goes on at the new pool's page."""
        if "desk" in request.GET:
            return redirect("pool", obj.name)
        return super().response_post_save_add(request, obj)

    def get_readonly_fields(self, request: HttpRequest, obj: Pool | None = None) -> list[str]:
        may = request.user.has_perm
        return [
            # Keys, logins and the event log know a pool by its name.
            *(["name", "temporary_limits"] if obj else []),
            *(["open_parent", "expiry", *_OF_A_ROOT] if caller_of(request).pool else []),
            *([] if may("positions.change_mode") else ["mode"]),
            *([] if may("positions.change_limit") else _LIMITS + _SAFEGUARDS),
        ]

    def formfield_for_dbfield(self, db_field: Any, request: Any, **kwargs: Any) -> Any:
        if db_field.name == "parent":
            return db_field.formfield(queryset=self.get_queryset(request).filter(expiry=""))
        return super().formfield_for_dbfield(db_field, request, **kwargs)

    def has_mode_permission(self, request: HttpRequest) -> bool:
        return request.user.has_perm("positions.change_mode")

    def has_release_permission(self, request: HttpRequest) -> bool:
        return request.user.has_perm("positions.release_resync")

    def has_add_permission(self, request: HttpRequest) -> bool:
        return super().has_add_permission(request) and not caller_of(request).pool

    def has_delete_permission(self, request: HttpRequest, obj: Pool | None = None) -> bool:
        return super().has_delete_permission(request, obj) and not caller_of(request).pool

    def save_model(self, request: HttpRequest, obj: Pool, form: Any, change: bool) -> None:
        """A pool is stored together with its inlines."""

    def save_related(self, request: HttpRequest, form: Any, formsets: Any, change: bool) -> None:
        wanted = pool_forms.definition_from(form, formsets)
        caller = caller_of(request)
        reason = form.cleaned_data["reason"]
        if waiting := changes.apply([wanted], actor=caller.actor, reason=reason, scope=caller.pool).waiting:
            self.say_it_waits(request, waiting.notice)
        form.instance.pk = lookup.find(wanted.name).pk

    def construct_change_message(self, request: Any, form: Any, formsets: Any, add: bool = False) -> Any:
        return form.cleaned_data["reason"]

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        # Django's own would list every fill that stands in the way. `changes.delete` names the obstacle.
        return [pool.name for pool in objs], {"pools": len(objs)}, set(), []

    def delete_model(self, request: HttpRequest, obj: Pool) -> None:
        if waiting := changes.delete(obj.name, actor=caller_of(request).actor):
            self.say_it_waits(request, waiting.notice)

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[Pool]) -> None:
        for pool in sorted(one_by_one(queryset), key=lambda pool: -len(pool.path)):
            self.delete_model(request, pool)


# What a login that may not change the limits is shown in place of their fields.
for _name in _LIMITS:
    setattr(PoolAdmin, _name, staticmethod(_figure(_name)))
