"""FIX sessions, and the fills from them that could not be booked."""

from typing import Any

from django import forms
from django.shortcuts import get_object_or_404
from django.urls import reverse
from django.utils.functional import cached_property

from common.forms import NumberField
from common.shapes import Amount, convert
from desk.controls.controls import Control
from desk.controls.forms import ControlForm
from desk.views.base import ROWS_PER_PAGE, DayField, Facts, Page
from fix import status
from fix.models import UnbookedFill
from fix.records import unbooked

_LATEST_BLOCKS = 20


class Sessions(Page):
    template = "desk/sessions.html"
    section = "sessions"
    poll_seconds = 2

    def facts(self) -> Facts:
        scope = self.caller.pool
        sessions = status.for_customer(status.trader_sessions(scope), self.caller)
        blocks = [(session, block) for session in sessions for block in session.latest_blocks]
        waiting = unbooked.visible(scope).filter(outcome="").order_by("pk")
        return {
            "sessions": sessions,
            "copies": [] if scope else status.copy_sessions(),
            "blocks": sorted(blocks, key=lambda row: row[1].at, reverse=True)[:_LATEST_BLOCKS],
            "unbooked": [status.kept_fill(row) for row in waiting[:ROWS_PER_PAGE]],
            "unbooked_count": waiting.count(),
        }


class BookingForm(ControlForm):
    buy_ccy = forms.CharField(required=False, max_length=16, label="Currency bought")
    buy_amt = NumberField(Amount, required=False, label="Amount bought")
    sell_ccy = forms.CharField(required=False, max_length=16, label="Currency sold")
    sell_amt = NumberField(Amount, required=False, label="Amount sold")
    settle_date = DayField(
        required=False, label="Settles on", help_text="Default: the report's date, or spot."
    )
    far_settle_date = DayField(required=False, label="Far date", help_text="When the swap trades back.")
    far_buy_amt = NumberField(Amount, required=False, label="Amount bought back")
    far_sell_amt = NumberField(Amount, required=False, label="Amount sold back")
    user = forms.CharField(required=False, max_length=100, help_text="The report names no known credential.")

    def __init__(self, data: Any, *, has_user: bool, is_swap: bool) -> None:
        super().__init__(data)
        if not is_swap:
            self.fields = {name: field for name, field in self.fields.items() if not name.startswith("far_")}
        if has_user:
            del self.fields["user"]

    def stated(self) -> unbooked.StatedFill | None:
        given = {name: value for name, value in self.cleaned_data.items() if value and name != "reason"}
        given |= {name: given[name].upper() for name in ("buy_ccy", "sell_ccy") if name in given}
        if far := [name for name in given if name.startswith("far_")]:
            given["far"] = {name.removeprefix("far_"): given.pop(name) for name in far}
        return convert(given, unbooked.StatedFill) if given else None


class _Settle(Control):
    permission = "fix.settle_unbookedfill"

    @cached_property
    def row(self) -> UnbookedFill:
        return get_object_or_404(unbooked.visible(self.caller.pool), pk=self.kwargs["number"])

    def back(self) -> str:
        return reverse("sessions")


class BookUnbooked(_Settle):
    form_class = BookingForm
    button = "Book the fill"

    def wording(self) -> tuple[str, str]:
        how = "State what was traded, or leave that empty to read the report again under today's settings."
        return f"Book the fill from {self.row.venue}", f"It was not booked: {self.row.cause}. {how}"

    def form_options(self) -> dict[str, Any]:
        return {"has_user": bool(self.row.user), "is_swap": unbooked.is_of_swap(self.row)}

    def perform(self, form: Any, **by: Any) -> str:
        unbooked.book(self.row.pk, form.stated(), scope=self.caller.pool, **by)
        return "The fill is booked."


class DismissUnbooked(_Settle):
    button = "Dismiss the fill"
    is_drastic = True

    def wording(self) -> tuple[str, str]:
        return (
            f"Dismiss the fill from {self.row.venue}",
            "It will count against no limit, and stays on record.",
        )

    def perform(self, form: Any, **by: Any) -> str:
        unbooked.dismiss(self.row.pk, scope=self.caller.pool, **by)
        return "The fill is dismissed."
