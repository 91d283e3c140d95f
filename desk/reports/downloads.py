"""Statements and audits, as files."""

from datetime import timedelta
from tempfile import SpooledTemporaryFile
from typing import Any

from django import forms
from django.http import FileResponse, HttpRequest
from django.http.response import HttpResponseBase
from django.shortcuts import render

from common import documents
from common.errors import Refused
from desk.views.base import DayField, DeskView
from positions import calendar
from positions.pools import lookup
from positions.reports import record
from positions.reports.audit import audit
from positions.reports.period import Period
from positions.reports.statement import statement

_IN_MEMORY_BYTES = 4 * 2**20


def download(document: documents.Document, name: str, ending: str) -> FileResponse:
    # Written out first: a stream that broke off would look like a whole file.
    file = SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
    documents.write(document, ending, file)
    file.seek(0)
    return FileResponse(file, as_attachment=True, filename=f"{name}.{ending}")


class FormatField(forms.ChoiceField):
    def __init__(self) -> None:
        super().__init__(
            choices=[("xlsx", "Workbook (xlsx)"), ("html", "Page to print (HTML)")], required=False
        )

    def clean(self, value: Any) -> str:
        return super().clean(value) or "xlsx"


class StatementForm(forms.Form):
    date = DayField()
    format = FormatField()


class Statement(DeskView):
    def get(self, request: HttpRequest, name: str) -> HttpResponseBase:
        pool, form = self.pool, StatementForm(request.GET)
        for field, errors in form.errors.items():
            raise Refused(str(errors[0]), field)
        day = form.cleaned_data["date"]
        with record.reading():
            document = statement(pool, day, self.caller.pool)
            return download(document, f"{pool.name}-statement-{day}", form.cleaned_data["format"])


class AuditForm(forms.Form):
    pool = forms.CharField(max_length=100, required=False, help_text="With those below it. Blank for all.")
    format = FormatField()

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.fields = {"from": DayField(), "to": DayField(), **self.fields}


class Audit(DeskView):
    template = "desk/audit.html"
    section = "audit"

    def get(self, request: HttpRequest) -> HttpResponseBase:
        today = calendar.today()
        initial = {"from": str(today - timedelta(days=30)), "to": str(today)}
        form = AuditForm(request.GET if "from" in request.GET else None, initial=initial)
        if form.is_valid():
            try:
                return self._download(form.cleaned_data)
            except Refused as refused:
                form.add_error(refused.field or "pool", refused.message)
        return render(
            request, self.template, {"form": form, "view": self}, status=400 if form.is_bound else 200
        )

    def _download(self, given: dict[str, Any]) -> HttpResponseBase:
        scope = self.caller.pool
        pool = lookup.find(name, scope) if (name := given["pool"] or scope) else None
        period = Period(given["from"], given["to"], pool, scope)
        with record.reading(with_today=True):
            return download(audit(period), f"audit-{period.first}-to-{period.last}", given["format"])
