import json
from typing import Any

from django import forms
from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest

from common import strict_json
from common.admin import Guarded, NotForCustomers, caller_of, one_by_one
from common.forms import as_form_error
from common.shapes import convert
from fix import venues
from fix.definitions import VenueDefinition, presets
from fix.models import Venue

_AS_PRESET = ("", "As the preset, or the default")


class Choice(forms.ChoiceField):
    def __init__(self, help_text: str, **choices: str) -> None:
        super().__init__(choices=[_AS_PRESET, *choices.items()], required=False, help_text=help_text)


class YesOrNo(forms.NullBooleanField):
    def __init__(self, help_text: str) -> None:
        super().__init__(required=False, help_text=help_text)
        self.widget.choices = [("unknown", _AS_PRESET[1]), ("true", "Yes"), ("false", "No")]


class ObjectField(forms.CharField):
    """JSON as in the settings file. Django's own field would read a lot size through a float."""

    widget = forms.Textarea(attrs={"rows": 4, "class": "vLargeTextField"})

    def __init__(self, example: str, label: str | None = None) -> None:
        super().__init__(required=False, label=label, help_text=f"JSON, such as {example}")

    def clean(self, value: Any) -> Any:
        with as_form_error():
            return strict_json.loads(text.encode()) if (text := super().clean(value)) else None


class VenueForm(forms.ModelForm):
    listen = forms.CharField(required=False, help_text="Where traders connect, such as 127.0.0.1:9880.")
    connect = forms.CharField(required=False, help_text="The venue's own host and port.")
    preset = forms.ChoiceField(
        choices=lambda: [("", "None"), *((name, one.venue) for name, one in presets().items())],
        required=False,
        help_text="The settings of a known venue. Those below come first.",
    )
    side_of = Choice("What Side (54) refers to.", dealt="The dealt currency (15)", base="Always the base")
    currency_is = Choice(
        "What Currency (15) names.", dealt="The dealt currency", price="The currency of the price"
    )
    fills_from = Choice(
        "What makes a report a fill.",
        exec_type="Its ExecType (150)",
        last_quantity="A LastQty (32)",
        cumulative="A rise of CumQty (14)",
    )
    on_disconnect = Choice(
        "What the venue does when the line breaks.",
        keeps="It keeps the orders",
        cancels="It cancels them, and reports that later",
        cancels_silently="It cancels them without a report",
    )
    cancels_at_logout = YesOrNo("It cancels without a report after a Logout too.")
    mass_cancel = YesOrNo("It takes an OrderMassCancelRequest (35=q).")
    swap_side = Choice("Whose side a swap's Side (54) is.", far="The far leg's", near="The near leg's")
    swap_prices = Choice(
        "What a swap's Price (44) and LastPx (31) are.", all_in="The near leg's price", points="Swap points"
    )
    swap_reports = Choice(
        "Which reports are booked, if the venue reports a swap's legs one by one.",
        whole="That of the whole swap",
        legs="Those of the legs",
    )
    far_price_tag = forms.IntegerField(
        required=False, min_value=1, help_text="The venue's own tag for the price of a far leg's fill."
    )
    far_quantity_tag = forms.IntegerField(required=False, min_value=1, help_text="The same for its quantity.")
    maturity_is_fixing = YesOrNo("MaturityDate (541) is an NDF's fixing date, even without 167=FXNDF.")
    symbols = ObjectField('{"4001": {"symbol": "EUR/USD", "lot": "10000"}}')
    listen_tls = ObjectField(
        '{"certificate": "/etc/reflector/fix.pem", "key": "/etc/reflector/fix.key"}', "Listen TLS"
    )
    connect_tls = ObjectField(
        '{} for the system\'s CAs, or {"ca": "/etc/reflector/venue-ca.pem"}', "Connect TLS"
    )
    drop_copy = ObjectField(
        '{"connect": "host:9879", "sender": "DC", "target": "V", "password_env": "V_PASSWORD"}'
    )

    class Meta:
        model = Venue
        fields = ["name"]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name, value in self.instance.settings.items():
            self.initial[name] = json.dumps(value, indent=1) if isinstance(value, dict) else value

    def definition(self) -> VenueDefinition:
        given = {name: value for name, value in self.cleaned_data.items() if value not in (None, "")}
        venue: VenueDefinition = convert({"name": self.instance.name, **given}, VenueDefinition)
        return venue


@admin.register(Venue)
class VenueAdmin(NotForCustomers, Guarded):
    form = VenueForm
    list_display = ["name", "listen_on", "connect_to", "has_drop_copy"]
    search_fields = ["name"]

    def listen_on(self, row: Venue) -> str:
        return str(row.settings.get("listen", ""))

    def connect_to(self, row: Venue) -> str:
        return str(row.settings.get("connect", ""))

    @admin.display(boolean=True)
    def has_drop_copy(self, row: Venue) -> bool:
        return "drop_copy" in row.settings

    def get_fields(self, request: HttpRequest, obj: Venue | None = None) -> Any:
        # A form's own fields cannot be shown read-only.
        may_edit = obj is None or self.has_change_permission(request, obj)
        return ["name", *VenueForm.declared_fields] if may_edit else ["name", "settings"]

    def get_readonly_fields(self, request: HttpRequest, obj: Venue | None = None) -> list[str]:
        return ["name", "settings"] if obj else []

    def save_model(self, request: HttpRequest, obj: Venue, form: Any, change: bool) -> None:
        venues.apply([form.definition()], actor=caller_of(request).actor)
        obj.pk = Venue.objects.get(name=obj.name).pk

    def delete_model(self, request: HttpRequest, obj: Venue) -> None:
        venues.remove(obj.name, actor=caller_of(request).actor)

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[Venue]) -> None:
        for row in one_by_one(queryset):
            self.delete_model(request, row)
