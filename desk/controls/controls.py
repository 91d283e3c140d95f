"""Each control needs its permission and a reason, calls what the API calls, and is safe to send twice."""

import secrets
from collections.abc import Callable
from typing import Any, Protocol

from django.contrib import messages
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect, render
from django.urls import reverse
from django.utils.functional import cached_property
from django_htmx.http import HttpResponseClientRefresh

from common import alerts, events
from common.amounts import plain
from common.errors import NotInForce, Refused
from common.models import Alert
from desk.controls import forms
from desk.controls.forms import ControlForm
from desk.templatetags.desk import amount, grouped, signed
from desk.views import filters
from desk.views.base import DeskView
from positions import calendar, visibility
from positions.fills import booking
from positions.models import Approval, Fill, Mode
from positions.pools import changes, lookup, restore_hold, stops
from positions.recovery import resync
from positions.rules.limits import label_of
from positions.rules.pool_definition import PoolDefinition
from rates import table
from rates.models import Currency


class PendingChange(Protocol):
    """A change that waits for a second person."""

    @property
    def notice(self) -> str: ...


class Control(DeskView):
    """A dialog over the page that opened it, or without scripts a page of its own."""

    permission: str
    form_class: type[ControlForm] = ControlForm
    button: str
    is_drastic = False

    def wording(self) -> tuple[str, str]:
        """A title, and what will happen."""
        raise NotImplementedError

    def perform(self, form: Any, **by: Any) -> str | PendingChange:
        """`by` is the actor and the reason. Returns what to tell the user."""
        raise NotImplementedError

    def form_options(self) -> dict[str, Any]:
        return {}

    def back(self) -> str:
        return reverse("pool", args=[self.pool.name])

    def is_allowed(self) -> bool:
        return self.request.user.has_perm(self.permission)

    def get(self, request: HttpRequest, **_: Any) -> HttpResponse:
        return self._show(self._form(None))

    def post(self, request: HttpRequest, **_: Any) -> HttpResponse:
        form = self._form(request.POST)
        if not form.is_valid():
            return self._show(form, status=400)
        try:
            done = self.perform(form, actor=self.caller.actor, reason=form.cleaned_data["reason"])
        except Refused as refused:
            is_known = refused.field in form.fields
            form.add_error(*((refused.field, refused.message) if is_known else (None, str(refused))))
            return self._show(form, status=400)
        except NotInForce as error:
            form.add_error(None, f"Not done: {error}. It is safe to send again.")
            return self._show(form, status=503)
        if isinstance(done, str):
            messages.success(request, done)
        else:
            messages.warning(request, done.notice)
        return HttpResponseClientRefresh() if self.is_htmx else redirect(self.back())

    def _form(self, data: Any) -> ControlForm:
        if not self.is_allowed():
            raise PermissionDenied
        return self.form_class(data, **self.form_options())

    def _show(self, form: ControlForm, status: int = 200) -> HttpResponse:
        title, effect = self.wording()
        facts = {"view": self, "form": form, "title": title, "effect": effect}
        return render(self.request, "desk/control.html", facts, status=status)


class ChangeMode(Control):
    permission = "positions.change_mode"
    form_class = forms.ModeForm
    button = "Set the mode"
    is_drastic = True

    def wording(self) -> tuple[str, str]:
        below = "" if self.pool.is_user else ", for every pool below it too"
        now = label_of(self.pool.mode).lower()
        return f"Mode of {self.pool.name}", f"Its mode is {now}. A change holds from the next order{below}."

    def form_options(self) -> dict[str, Any]:
        # From the link, not from the pool: if another has just locked it, "Stop" must not offer to resume.
        return {"initial": {"mode": self.request.GET.get("to", Mode.LOCKED)}}

    def perform(self, form: Any, **by: Any) -> str | PendingChange:
        mode, name = form.cleaned_data["mode"], self.pool.name
        if not stops.stop_if_asked(name, {"mode": mode}, self.caller, by["reason"]) and (
            waiting := changes.amend(name, {"mode": mode}, scope=self.caller.pool, **by).waiting
        ):
            return waiting
        return f"The mode of {self.pool.name} is now {label_of(mode).lower()}."


class ChangeLimit(Control):
    permission = "positions.change_limit"
    form_class = forms.LimitForm
    button = "Set the limit"

    def wording(self) -> tuple[str, str]:
        return f"A limit of {self.pool.name}", "It holds from the next order. Live orders stay."

    def form_options(self) -> dict[str, Any]:
        return {
            "limits": lookup.definition(self.pool).limits_at(calendar.now()),
            "initial": {"limit": self.request.GET.get("limit")},
        }

    def perform(self, form: Any, **by: Any) -> str | PendingChange:
        if waiting := _amend(self, form.patch, by):
            return waiting
        value, name = form.cleaned_data["value"], form.cleaned_data["limit"].replace(":", " ", 1)
        outcome = "is removed" if value is None else f"is now {amount(value, 0)}"
        end = {"": "", "roll": ", until the next roll", "time": ", until that time"}[
            form.cleaned_data["holds"]
        ]
        return f"The {name} limit of {self.pool.name} {outcome}{end}."


class EndTemporary(Control):
    permission = "positions.change_limit"
    button = "End it now"

    @property
    def name(self) -> str:
        return f"{self.kwargs['key'].replace(':', ' ', 1)} limit of {self.pool.name}"

    def wording(self) -> tuple[str, str]:
        return f"End the temporary {self.name}", "The lasting one holds again from the next order."

    def perform(self, form: Any, **by: Any) -> str | PendingChange:
        def patch(pool: PoolDefinition) -> dict[str, Any]:
            return {"temporary": forms.without_temporary(pool, self.kwargs["key"])}

        return _amend(self, patch, by) or f"The lasting {self.name} holds."


def _amend(
    view: Control, patch: Callable[[PoolDefinition], dict[str, Any]], by: dict[str, Any]
) -> Approval | None:
    with events.changing():
        # Read again under the lock: baskets and temporary limits are replaced as whole lists.
        pool = lookup.definition(lookup.find(view.pool.name, view.caller.pool))
        return changes.amend(pool.name, patch(pool), scope=view.caller.pool, **by).waiting


class Adjust(Control):
    permission = "positions.adjust_position"
    form_class = forms.AdjustmentForm
    button = "Book the adjustment"

    def wording(self) -> tuple[str, str]:
        return f"Adjust {self.pool.name}", "It is booked as an internal fill, which no limit refuses."

    def form_options(self) -> dict[str, Any]:
        return {"initial": {"adjustment_id": f"adjustment-{secrets.token_hex(8)}"}}

    def perform(self, form: Any, **by: Any) -> str | PendingChange:
        given = form.cleaned_data
        outcome = booking.adjust(self.pool.name, scope=self.caller.pool, **given | by)
        if isinstance(outcome, Approval):
            return outcome
        what = f"{signed(given['amount'], 0)} {given['currency']}"
        return f"Booked {what}." if outcome == "booked" else f"{what} was booked already, and only once."


class Bust(Control):
    permission = "positions.bust_fill"
    button = "Bust the fill"
    is_drastic = True

    @cached_property
    def fill(self) -> Fill:
        return get_object_or_404(filters.fills_of(self.pool), pk=self.kwargs["number"])

    def wording(self) -> tuple[str, str]:
        fill = self.fill
        legs = (
            f"bought {amount(fill.buy_amt)} {fill.buy_ccy} and sold {amount(fill.sell_amt)} {fill.sell_ccy}"
        )
        return (
            f"Bust fill {fill.exec_id}",
            f"{fill.user.name} {legs}. It stops counting, and stays on record.",
        )

    def perform(self, form: Any, **by: Any) -> str | PendingChange:
        fill = self.fill
        # Busting a fill that was corrected meanwhile would take its correction, which nobody has seen.
        outcome = booking.bust(
            fill.user.name,
            fill.exec_id,
            fill.trade_date,
            venue_name=fill.venue_name,
            with_correction=False,
            scope=self.caller.pool,
            **by,
        )
        if isinstance(outcome, Approval):
            return outcome
        return (
            f"Busted fill {fill.exec_id}."
            if outcome == "busted"
            else f"Fill {fill.exec_id} was invalid already."
        )


class Release(Control):
    permission = "positions.release_resync"
    button = "Release"
    is_drastic = True

    def wording(self) -> tuple[str, str]:
        effect = (
            "It trades again without its gateway's list. Orders that were lost will not count against limits."
        )
        return f"Release {self.pool.name}", effect

    def perform(self, form: Any, **by: Any) -> str:
        resync.release(self.pool.name, **by)
        return f"{self.pool.name} may trade again."


class ConfirmRestore(Control):
    permission = "positions.release_resync"
    button = "The fills are in"
    is_drastic = True

    def is_allowed(self) -> bool:
        return super().is_allowed() and not self.caller.pool

    def wording(self) -> tuple[str, str]:
        effect = "Each user trades again once it has resynced. A missing fill counts against no limit."
        return "Confirm the restore", effect

    def perform(self, form: Any, **by: Any) -> str:
        return "The gateways may resync." if restore_hold.confirm(**by) else "No restore awaits confirmation."

    def back(self) -> str:
        return reverse("overview")


class Acknowledge(Control):
    permission = "common.acknowledge_alert"
    button = "Acknowledge"

    @cached_property
    def alert(self) -> Alert:
        return get_object_or_404(visibility.alerts(self.caller.pool), pk=self.kwargs["number"])

    def wording(self) -> tuple[str, str]:
        return "Acknowledge the alert", grouped(self.alert.message)

    def back(self) -> str:
        return reverse("alerts")

    def perform(self, form: Any, **by: Any) -> str:
        alerts.acknowledge(self.alert, **by)
        return "The alert is acknowledged."


class ForceRate(Control):
    permission = "rates.force_rate"
    form_class = forms.RateForm
    button = "Force the rate"
    is_drastic = True

    @cached_property
    def currency(self) -> Currency:
        return get_object_or_404(Currency, code=self.kwargs["code"])

    def is_allowed(self) -> bool:
        return super().is_allowed() and not self.caller.pool

    def wording(self) -> tuple[str, str]:
        now = f"It is {plain(self.currency.rate)} USD now."
        return (
            f"Force {self.currency.code}",
            f"{now} The factor-of-2 guard is lifted, and every pool is revalued.",
        )

    def back(self) -> str:
        return reverse("rate", args=[self.currency.code])

    def perform(self, form: Any, **by: Any) -> str | PendingChange:
        code, rate = self.currency.code, form.cleaned_data["rate"]
        update = table.update({code: rate}, force=True, **by).require()
        if update.approval:
            return update
        if update.outcome == "unchanged":
            return f"{code} is within 0.01% of that already, and is confirmed as fresh."
        return f"{code} is now {plain(rate)} USD."
