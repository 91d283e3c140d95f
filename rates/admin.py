from typing import Any

from django import forms
from django.contrib import admin
from django.http import HttpRequest
from django.utils.html import format_html, format_html_join

from common.admin import Guarded, NotForCustomers, ReadOnly, caller_of
from common.amounts import DECIMALS, plain
from common.forms import NumberField, ReasonField, as_form_error
from common.shapes import CurrencyCode, convert
from rates import built_in, fat_finger, forward_terms, settlement_lags, table
from rates.models import Currency, RateSnapshot

_TERMS = ["decimals", "quoted_per", "settlement_days", *forward_terms.SETTINGS]


class CurrencyForm(forms.ModelForm):
    # Never filled in beforehand: a page left open would put an old rate back, and call it fresh.
    new_rate = forms.CharField(max_length=64, help_text="USD per unit, within a factor of 2 of the last.")
    decimals = forms.IntegerField(
        min_value=0,
        max_value=DECIMALS,
        required=False,
        help_text="A computed leg is rounded to these. Blank: 3 for gold and silver, or else 2.",
    )
    quoted_per = forms.TypedChoiceField(
        choices=[(units, f"{units:,}") for units in fat_finger.QUOTED_PER],
        coerce=int,
        required=False,
        help_text="For an asset below 0.000001 USD: the guard's range applies to the price of this many "
        "units. The rate itself stays per unit.",
    )
    settlement_days = forms.IntegerField(
        min_value=0,
        max_value=settlement_lags.MAX_DAYS,
        required=False,
        help_text="To spot. Blank for the usual lag.",
    )
    carry_percent = NumberField(
        forward_terms.CarryPercent,
        required=False,
        help_text="The most that interest can explain of a forward price in a year. Blank for 10.",
    )
    force = forms.BooleanField(required=False, help_text="For a real devaluation. Needs a reason.")
    reason = ReasonField(required=False)

    actor: str
    may_force: bool
    notice = ""

    class Meta:
        model = Currency
        fields = ["code", *_TERMS]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if not self.instance.code:
            self.initial["decimals"] = None

    def clean_decimals(self) -> int:
        usual = built_in.UNPRICED.get(self.cleaned_data.get("code", ""), self.instance.decimals)
        return int(usual if self.cleaned_data["decimals"] is None else self.cleaned_data["decimals"])

    def clean_quoted_per(self) -> int:
        return int(self.cleaned_data["quoted_per"] or self.instance.quoted_per)

    def clean_code(self) -> str:
        with as_form_error():
            return str(convert(self.cleaned_data["code"], CurrencyCode))

    def clean_settlement_days(self) -> int | None:
        days: int | None = self.cleaned_data["settlement_days"]
        with as_form_error():
            settlement_lags.check(self.instance.code, days)
        return days

    def clean_force(self) -> bool:
        if self.cleaned_data["force"] and not self.may_force:
            raise forms.ValidationError("You do not have the permission to force a rate.")
        return bool(self.cleaned_data["force"])

    def is_valid(self) -> bool:
        """The table is the last check. Raising from `save_model` would undo its record of a refusal."""
        if super().is_valid():
            given, code = self.cleaned_data, self.instance.code
            update = table.update(
                {code: given["new_rate"]},
                decimals={code: given["decimals"]},
                quoted_per={code: given["quoted_per"]},
                actor=self.actor,
                force=given["force"],
                reason=given["reason"],
            )
            self.notice = update.notice if update.approval else ""
            for cause in update.reasons:
                self.add_error("new_rate", cause)
            if not update.reasons:
                settlement_lags.change({code: given["settlement_days"]}, actor=self.actor)
                terms = {name: given[name] for name in forward_terms.SETTINGS}
                forward_terms.change({code: terms}, actor=self.actor)
        return super().is_valid()


@admin.register(Currency)
class CurrencyAdmin(NotForCustomers, Guarded):
    form = CurrencyForm
    list_display = ["code", "usd_per_unit", "decimals", "confirmed_at", "source"]
    list_filter = ["source", "confirmed_at"]
    search_fields = ["code"]

    @admin.display(description="USD per unit", ordering="rate")
    def usd_per_unit(self, currency: Currency) -> str:
        return plain(currency.rate)

    def get_readonly_fields(self, request: HttpRequest, obj: Currency | None = None) -> list[str]:
        return ["code", "usd_per_unit", "confirmed_at", "source"] if obj else []

    def get_fields(self, request: HttpRequest, obj: Currency | None = None) -> list[Any]:
        if obj is None:
            return ["code", "new_rate", *_TERMS, "reason"]
        changing = ["new_rate", *_TERMS, "force", "reason"]
        may_change = self.has_change_permission(request, obj)
        return [
            *self.get_readonly_fields(request, obj),
            *(changing if may_change else _TERMS),
        ]

    def get_form(self, request: HttpRequest, obj: Any = None, change: bool = False, **kwargs: Any) -> Any:
        form = super().get_form(request, obj, change, **kwargs)
        form.actor, form.may_force = caller_of(request).actor, request.user.has_perm("rates.force_rate")
        return form

    def save_model(self, request: HttpRequest, obj: Currency, form: Any, change: bool) -> None:
        """The form's last check has stored it."""
        if form.notice:
            self.say_it_waits(request, form.notice)

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        # Fills and live orders name it, and a position without a rate cannot be valued.
        return False


@admin.register(RateSnapshot)
class RateSnapshotAdmin(NotForCustomers, ReadOnly):
    list_display = ["version", "taken_at", "actor"]
    list_filter = ["taken_at"]
    search_fields = ["actor"]
    ordering = ["-version"]
    fields = ["version", "taken_at", "actor", "usd_per_unit"]

    @admin.display(description="USD per unit")
    def usd_per_unit(self, snapshot: RateSnapshot) -> str:
        rows = format_html_join("", "<tr><th>{}</th><td>{}</td></tr>", sorted(snapshot.rates.items()))
        return format_html("<table>{}</table>", rows)
