"""A pool's page in the admin, and how what was typed on it becomes the pool's definition."""

import hashlib
from typing import Any

import msgspec
from django import forms
from django.contrib import admin
from django.http import HttpRequest

from common.admin import caller_of
from common.errors import Refused
from common.forms import NumberField, ReasonField
from common.shapes import AmountOrZero, convert, to_json_data
from positions.models import Basket, Credential, CurrencyLimit, Pool, Volatility
from positions.pools import lookup
from positions.rules.limits import BY_SETTING, LIMITS, Input, Limit, Limits, UsdLimit
from positions.rules.pool_definition import Factor, PoolDefinition

_AS_TYPED = (
    "name",
    "mode",
    "heartbeat_seconds",
    "max_rate_age_seconds",
    "alert_levels",
    "four_eyes",
    "all_dates",
    "confidential",
)
_KINDS = [
    ("", "A group, such as a broker or a client"),
    ("settlement", "A trader whose fills count until they settle"),
    ("evergreen", "A trader whose fills count for good"),
]
_LABELS = {
    "expiry": "Kind",
    "heartbeat_seconds": "Heartbeat, seconds",
    "max_rate_age_seconds": "Oldest rate, seconds",
}
_HELP = {
    "name": "Gateways and files name it by this, so it cannot change later.",
    "parent": "The group above it, whose limits hold for it too. Empty for a broker.",
    "expiry": "Only a trader has orders and fills. A group adds up the pools below it.",
    "mode": "De-escalation accepts only closing orders. Locked accepts none. Unplugged also cancels all.",
    "max_rate_age_seconds": "Orders are rejected while a rate that they or the position rest on is older.",
    "alert_levels": "An alert is raised when the use of a limit reaches one of these percentages.",
}


def _stored(pool: Pool) -> dict[str, Any]:
    """Read anew, since a form writes what was typed into its instance."""
    return to_json_data(lookup.definition(Pool.objects.get(pk=pool.pk))) if pool.pk else {}


def _fingerprint(pool: Pool) -> str:
    return hashlib.sha256(msgspec.json.encode(_stored(pool))).hexdigest()


def typed_limits(pool: Pool) -> dict[str, Any]:
    """The figure of each of INPUTS."""
    limits, figures = convert(pool.limits, Limits), dict[str, Any]()
    for limit in (limit for limit in LIMITS if limit.inputs()):
        names = (one.name for one in limit.inputs())
        figures |= dict(zip(names, limit.to_inputs(getattr(limits, limit.setting)), strict=True))
    return figures


HELP_OF_LIMITS = {one.name: limit.meaning for limit in LIMITS for one in limit.inputs()[:1]}


def _field(limit: Limit, one: Input) -> forms.Field:
    said: dict[str, Any] = {"required": False, "help_text": HELP_OF_LIMITS.get(one.name, "")}
    if one.is_text:
        return forms.CharField(max_length=100, **said | {"help_text": f"{limit.meaning} {one.unit}"})
    if one.kind:
        return NumberField(one.kind, **said)
    return forms.IntegerField(min_value=0, max_value=2**31 - 1, **said)


_LimitFields: Any = type(
    "LimitFields",
    (forms.ModelForm,),
    {one.name: _field(limit, one) for limit in LIMITS for one in limit.inputs()},
)


class PoolForm(_LimitFields):
    reason = ReasonField(required=False, help_text="Kept in the event log. A change needs one.")
    seen = forms.CharField(required=False, widget=forms.HiddenInput)

    class Meta:
        labels, help_texts = _LABELS, _HELP

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if "expiry" in self.fields:
            self.fields["expiry"].choices = _KINDS
        self.initial |= typed_limits(self.instance)
        self.initial["seen"] = _fingerprint(self.instance)
        if not (self.instance.pk or self.initial.get("parent")):
            self.initial |= {"all_dates": True, "confidential": True}
        self.fields["reason"].required = bool(self.instance.pk)

    def clean(self) -> None:
        given = self.cleaned_data
        # Else a page left open would undo a lock that someone has set since.
        if self.instance.pk and given.get("seen") != self.initial["seen"]:
            raise forms.ValidationError("The pool has changed since this page was opened. Open it again.")
        self.limits = {}
        for limit in LIMITS:
            names = [one.name for one in limit.inputs()]
            try:
                if names and given.keys() >= set(names):
                    self.limits[limit.setting] = limit.from_inputs([given[name] for name in names])
            except Refused as refused:
                self.add_error(names[-1], refused.message)


class _RowForm(forms.ModelForm):
    def _post_clean(self) -> None:
        """The model would check a row against those that it replaces. `changes` checks the whole."""


class _Inline(admin.TabularInline):
    """Rows of a definition. They have no permissions of their own."""

    form = _RowForm
    template = "admin/explained_inline.html"
    meaning: str
    extra = 0
    number: dict[str, Any] = {}

    def may_edit(self, request: HttpRequest) -> bool:
        return request.user.has_perm("positions.change_limit")

    def has_view_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return True

    def has_add_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return self.may_edit(request)

    has_change_permission = has_delete_permission = has_add_permission

    def formfield_for_dbfield(self, db_field: Any, request: Any, **kwargs: Any) -> Any:
        if kind := self.number.get(db_field.name):
            return NumberField(kind, help_text=db_field.help_text)
        # Without the links that add and edit a currency.
        return db_field.formfield(**kwargs)


class CurrencyLimitInline(_Inline):
    model = CurrencyLimit
    meaning = (
        f"{BY_SETTING['currency'].meaning} Once one currency has a limit, those without cannot be traded."
    )
    number = {"limit": AmountOrZero}


class BasketInline(_Inline):
    model = Basket
    meaning = BY_SETTING["baskets"].meaning
    number = {"limit": UsdLimit}


class VolatilityInline(_Inline):
    model = Volatility
    meaning = "A currency's position counts so many times in this pool's USD limits."
    number = {"factor": Factor}


class CredentialInline(_Inline):
    model = Credential
    meaning = "How a venue knows a trader, by its FIX comp id. Leave the id empty, and one is made."

    def formfield_for_dbfield(self, db_field: Any, request: Any, **kwargs: Any) -> Any:
        return db_field.formfield(**kwargs, required=False)

    def may_edit(self, request: HttpRequest) -> bool:
        # A credential decides whose fill a report is, across all trees.
        return not caller_of(request).pool


INLINES = [CurrencyLimitInline, BasketInline, VolatilityInline, CredentialInline]


def definition_from(form: PoolForm, formsets: list[Any]) -> PoolDefinition:
    """What is stored, overlaid with the fields and inlines that this login could edit."""
    pool, given = _stored(form.instance), form.cleaned_data
    pool.pop("temporary", None)  # Left out, each stays unless its lasting figure changes.
    limits = pool.setdefault("limits", {})
    pool |= {name: given[name] for name in _AS_TYPED if name in given}
    limits |= form.limits
    if "parent" in given:
        pool |= {"parent": given["parent"] and given["parent"].name, "expiry": given["expiry"] or None}
    if pool.get("parent") and not form.instance.pk:
        pool["all_dates"] = False  # It was ticked beforehand, in case the new pool is a root.
    for formset in formsets:
        if formset.can_delete:
            kept = [row.cleaned_data for row in formset if row not in formset.deleted_forms]
            _overlay(pool, formset.model, [row for row in kept if row])
    definition: PoolDefinition = convert(pool, PoolDefinition)
    return definition


def _overlay(pool: dict[str, Any], model: type, rows: list[dict[str, Any]]) -> None:
    def picked(*names: str) -> list[dict[str, Any]]:
        return [{name: row[name] for name in names} for row in rows]

    if model is CurrencyLimit:
        pool["limits"]["currency"] = {row["currency"].code: row["limit"] for row in rows}
    elif model is Basket:
        pool["limits"]["baskets"] = picked("name", "currencies", "limit")
    elif model is Volatility:
        pool["volatility"] = {row["currency"].code: row["factor"] for row in rows}
    else:
        pool["credentials"] = picked("id", "venue", "comp_id")
