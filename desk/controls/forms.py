"""What each control asks for. All ask for a reason."""

from decimal import Decimal
from typing import Any

from django import forms

from common.forms import NumberField, ReasonField
from common.shapes import AmountOrZero, to_json_data
from desk.figures.gauges import key_of
from desk.templatetags.desk import amount
from desk.views.base import DayField
from positions.pools import limit_expiry
from positions.rules.limits import BY_CODE, BY_SETTING, LIMITS, Limit
from positions.rules.pool_definition import PoolDefinition, patched
from rates import table


class ControlForm(forms.Form):
    reason = ReasonField(widget=forms.TextInput(attrs={"autocomplete": "off"}))

    focus = "reason"

    def __init__(self, data: Any, **kwargs: Any) -> None:
        # Its own ids, since it opens over a page that has forms too.
        super().__init__(data, auto_id="control-%s", **kwargs)
        self.fields["reason"] = self.fields.pop("reason")
        self.fields[self.focus].widget.attrs["autofocus"] = True

    def offer(self, field: str, choices: Any) -> None:
        self.fields[field].choices = choices  # type: ignore[attr-defined]


class ModeForm(ControlForm):
    mode = forms.ChoiceField(
        widget=forms.RadioSelect,
        choices=[
            ("normal", "Normal: whatever the limits allow"),
            ("deescalation", "De-escalation: only orders that close"),
            ("locked", "Locked: no new order or replace"),
            ("unplugged", "Unplugged: locked, and gateways cancel everything"),
        ],
    )


class LimitForm(ControlForm):
    limit = forms.ChoiceField(help_text="Once one currency has a limit, those without cannot be traded.")
    value = NumberField(
        AmountOrZero,
        required=False,
        help_text="In USD, in that currency, in percent, or a count. For a product, 1 for yes and 0 for no.",
    )
    seconds = forms.IntegerField(required=False, min_value=1, label="Within seconds")
    remove = forms.BooleanField(required=False, label="Remove this limit")
    holds = forms.ChoiceField(
        required=False,
        choices=[("", "Until it is changed"), ("roll", "Until the next roll"), ("time", "Until a time")],
        help_text="A temporary limit reverts by itself.",
    )
    until = forms.DateTimeField(
        required=False, label="Until, UTC", widget=forms.DateTimeInput(attrs={"type": "datetime-local"})
    )

    focus = "value"

    def __init__(self, *args: Any, limits: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        groups: dict[str, list[tuple[str, str]]] = {}
        codes = table.current_rates()
        for limit in LIMITS:
            for subject, now in limit.figures(getattr(limits, limit.setting), codes).items():
                choice = key_of(limit, subject), _with_value(subject or limit.label, now)
                groups.setdefault(limit.label if limit.row else "Whole pool", []).append(choice)
        self.offer("limit", list(groups.items()))
        self.initial["seconds"] = limits.order_rate.seconds if limits.order_rate else 1

    def clean(self) -> None:
        if self.errors:
            return
        given = self.cleaned_data
        # An empty field alone must never lift a limit.
        if (given["value"] is None) != given["remove"]:
            self.add_error("value", "Give a value, or tick “Remove this limit”, but not both.")
        elif self._chosen()[0].number is None and given["value"] and given["value"] != int(given["value"]):
            self.add_error("value", "A count is a whole number.")
        if given["holds"] and given["remove"]:
            self.add_error("holds", "A temporary limit needs a value.")
        elif given["holds"] == "time" and not given["until"]:
            self.add_error("until", "Give the time at which it reverts.")

    def patch(self, pool: PoolDefinition) -> dict[str, Any]:
        """The change of this one figure, as a merge patch of the pool."""
        (limit, subject), given = self._chosen(), self.cleaned_data
        others = without_temporary(pool, given["limit"])
        limits = {
            limit.setting: limit.patch(
                getattr(pool.limits, limit.setting), subject, given["value"], given["seconds"]
            )
        }
        if not given["holds"]:
            return {"limits": limits, "temporary": others}
        end = (
            limit_expiry.until_the_roll() if given["holds"] == "roll" else limit_expiry.until(given["until"])
        )
        asked = patched(pool, {"limits": limits}, end).temporary or ()
        return {
            "temporary": others
            + to_json_data([one for one in asked if one.figure == (limit.setting, subject)])
        }

    def _chosen(self) -> tuple[Limit, str]:
        name, _, subject = self.cleaned_data["limit"].partition(":")
        return BY_CODE[name.upper()], subject


def without_temporary(pool: PoolDefinition, key: str) -> list[Any]:
    """The pool's temporary limits as JSON, but for that of the figure `key`."""
    return [
        to_json_data(one) for one in pool.temporary or () if key_of(BY_SETTING[one.limit], one.subject) != key
    ]


def _with_value(label: str, value: Decimal | int | None) -> str:
    return label if value is None else f"{label}, now {amount(value, 0)}"


class AdjustmentForm(ControlForm):
    # Made when the form is opened, so that sending it twice books it once.
    adjustment_id = forms.RegexField(r"\Aadjustment-[0-9a-f]{16}\Z", widget=forms.HiddenInput)
    currency = forms.ChoiceField()
    amount = NumberField(help_text="Above 0 adds to what is bought; below 0, to what is sold.")
    settle_date = DayField(required=False, help_text="Empty: spot.")

    focus = "currency"

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.offer("currency", [("", "Choose"), *((code, code) for code in table.current_rates())])


class RateForm(ControlForm):
    rate = NumberField(grouped=False, label="USD per unit")

    focus = "rate"
