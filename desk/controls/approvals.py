"""What waits for a second person, and the controls that decide on it."""

from typing import Any

from django import forms
from django.db.models import QuerySet
from django.urls import reverse
from django.utils.functional import cached_property

from desk.controls.controls import Control
from desk.templatetags.desk import grouped
from desk.views.base import Facts, Filter, Page
from positions import visibility
from positions.approvals import decisions, requests
from positions.models import Approval


class ApprovalFilter(Filter):
    state = forms.ChoiceField(choices=[("", "Waiting"), ("all", "Decided too")])

    def narrow(self, rows: QuerySet, given: dict[str, Any]) -> QuerySet:
        return rows if given["state"] else rows.filter(status=Approval.Status.PENDING)


class Approvals(Page):
    template = "desk/approvals.html"
    section = "approvals"
    poll_seconds = 2

    def facts(self) -> Facts:
        page = ApprovalFilter(self.request.GET).page(visibility.approvals(self.caller.pool).defer("terms"))
        names = requests.names_of(self.caller.actor)
        return page | {"rows": [(row, not names.isdisjoint(row.askers_names)) for row in page["rows"]]}


class _Decision(Control):
    permission = "positions.approve_change"

    @cached_property
    def asked(self) -> Approval:
        return decisions.find(self.kwargs["number"], self.caller.pool)

    @property
    def details(self) -> list[str]:
        return list(map(grouped, self.asked.lines))

    def wording(self) -> tuple[str, str]:
        reason = f" Reason: {self.asked.shown_reason}" if self.asked.shown_reason else ""
        return f"{self.button} {self.asked}", f"Asked for by {self.asked.asked_by}.{reason}"

    def back(self) -> str:
        return reverse("approvals")


class Approve(_Decision):
    button = "Approve"
    is_drastic = True

    def perform(self, form: Any, **by: Any) -> str:
        approved = decisions.approve(self.asked.pk, self.caller, by["reason"])
        return f"Approved and in force: {grouped(approved.summary)}."


class Reject(_Decision):
    button = "Reject"

    def is_allowed(self) -> bool:
        return super().is_allowed() or decisions.is_own(self.asked, self.caller)

    def perform(self, form: Any, **by: Any) -> str:
        return f"Rejected {decisions.reject(self.asked.pk, self.caller, by['reason'])}."
