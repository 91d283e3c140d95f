"""The stress test over all of a login's pools, and its saved scenarios."""

from decimal import Decimal
from urllib.parse import urlencode

from django import forms
from django.contrib import messages
from django.core.exceptions import PermissionDenied
from django.core.paginator import Paginator
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.urls import reverse

from common.errors import Refused
from common.forms import as_form_error
from common.shapes import Name, convert
from desk.figures.gauges import Gauge
from desk.views.base import ROWS_PER_PAGE, DeskView, Facts, Page
from positions.pools import lookup
from positions.reports import scenarios, stress


class MovesForm(forms.Form):
    moves = forms.CharField(
        label="Moves against USD, in percent",
        max_length=4000,
        widget=forms.Textarea(attrs={"rows": 4}),
        help_text="Such as EUR -10, CHF +15. Other currencies stay as they are.",
    )
    pool = forms.CharField(
        label="Only the pool", max_length=100, required=False, help_text="With those below it."
    )

    def clean_moves(self) -> dict[str, Decimal]:
        with as_form_error():
            return scenarios.parse_moves(self.cleaned_data["moves"])


class Stress(Page):
    template = "desk/stress.html"
    section = "stress"

    def facts(self) -> Facts:
        given, scope = self.request.GET.dict(), self.caller.pool
        chosen = scenarios.find(given["scenario"], scope) if "scenario" in given else None
        if chosen:
            given["moves"] = scenarios.typed(chosen.moves)
        form = MovesForm(given if "moves" in given else None)
        listed = [(one, scenarios.typed(one.moves)) for one in scenarios.visible(scope)]
        facts: Facts = {"form": form, "chosen": chosen, "scenarios": listed}
        if form.is_valid():
            try:
                facts |= self.from_runtime(lambda: self._run(**form.cleaned_data)) or {}
            except Refused as refused:
                form.add_error(refused.field or "pool", refused.message)
        return facts

    def _run(self, moves: dict[str, Decimal], pool: str) -> Facts:
        top = lookup.find(pool, self.caller.pool).name if pool else self.caller.pool
        page = Paginator(range(lookup.subtree(top).count()), ROWS_PER_PAGE).get_page(
            self.request.GET.get("page")
        )
        found = stress.run(moves, top, offset=(page.number - 1) * ROWS_PER_PAGE, limit=ROWS_PER_PAGE)
        rows = [(one, one.usage and Gauge.of(one.usage), -Decimal(one.loss)) for one in found.results]
        return {"found": found, "rows": rows, "page": page, "typed": scenarios.typed(moves)}


class SaveScenario(DeskView):
    def post(self, request: HttpRequest) -> HttpResponse:
        if not request.user.has_perm("positions.save_scenario"):
            raise PermissionDenied
        name = convert(request.POST.get("name", "").strip(), Name)
        if "delete" in request.POST:
            scenarios.delete(name, self.caller)
            messages.success(request, f"Deleted the scenario {name}.")
            return redirect("stress")
        if not (moves := scenarios.parse_moves(request.POST.get("moves", "")[:4000])):
            raise Refused("is required", "moves")
        scenarios.save(name, moves, self.caller)
        messages.success(request, f"Saved the scenario {name}.")
        return redirect(f"{reverse('stress')}?{urlencode({'scenario': name})}")
