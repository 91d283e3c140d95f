"""The other side's file, set against the book. Nothing is booked, so there is nothing to confirm."""

from itertools import islice

from django import forms
from django.http.response import HttpResponseBase
from django.shortcuts import render

from common import documents
from common.errors import Refused
from desk.reports.downloads import download
from desk.uploads.forms import FillsForm, UploadForm
from desk.uploads.held_files import HeldFile
from desk.uploads.views import Upload
from imports.comparison import report
from imports.comparison.compare import compare_fills
from imports.options import FillOptions

_ROWS_SHOWN = 200


class ComparisonForm(FillsForm):
    venue = forms.CharField(
        max_length=100, required=False, help_text="--venue: our fills at others are no break"
    )
    by_terms = forms.BooleanField(required=False, help_text="--by-terms: pair fills whose ids differ")

    field_order = ["file", "user", "venue", "by_terms", *FillsForm.field_order[2:]]


class FillsComparison(Upload):
    form_class = ComparisonForm
    template = "uploads/comparison.html"

    def has_permission(self) -> bool:
        return any(map(self.request.user.has_perm, ("positions.view_fill", "positions.add_fill")))

    def answer(self, file: HeldFile, form: UploadForm) -> HttpResponseBase:
        try:
            found = compare_fills(
                file.data,
                name=file.name,
                options=form.read_options(),
                fill_options=FillOptions.among(form.cleaned_data),
                scope=self.caller.pool,
                **{name: form.cleaned_data[name] for name in ("user", "venue", "by_terms")},
            )
        except Refused as refused:
            return self.refuse(file, form, refused)
        document = report.document(found)
        if (ending := self.request.POST.get("download")) in documents.FORMATS:
            return download(document, "comparison", ending)
        tables = [(one, list(islice(one.rows, _ROWS_SHOWN + 1))) for one in document.sections]
        shown = [(section, rows[:_ROWS_SHOWN], len(rows) > _ROWS_SHOWN) for section, rows in tables if rows]
        return render(
            self.request, self.template, {"form": form, "file": file, "found": found, "tables": shown}
        )
