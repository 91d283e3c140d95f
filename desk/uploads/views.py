"""Preview and confirmation run the same import; the preview's is rolled back."""

from typing import Any

from django.contrib.auth.mixins import PermissionRequiredMixin
from django.http import HttpRequest, HttpResponse
from django.http.response import HttpResponseBase
from django.shortcuts import render
from django.utils.crypto import salted_hmac
from django.utils.functional import cached_property
from django.views import View

from common.access import Caller, login_caller
from common.amounts import with_commas
from common.errors import Forbidden, Refused
from common.tables import BadRows
from desk.uploads import held_files
from desk.uploads.forms import BalancesForm, FillsForm, LimitsForm, RatesForm, UploadForm
from desk.uploads.held_files import HeldFile
from imports.balances import balance_import
from imports.fill_import import import_fills
from imports.limits import limit_import
from imports.options import FillOptions
from imports.staging.bulk_load import Rights
from rates import files, rate_import

Shown = dict[str, Any]


class Upload(PermissionRequiredMixin, View):
    form_class: type[UploadForm]
    template: str

    @cached_property
    def caller(self) -> Caller:
        return login_caller(self.request.user)

    def run(self, file: HeldFile, form: UploadForm, *, dry_run: bool) -> Shown:
        raise NotImplementedError

    def get(self, request: HttpRequest) -> HttpResponse:
        return render(request, self.template, {"form": self.form_class()})

    def post(self, request: HttpRequest) -> HttpResponseBase:
        form = self.form_class(request.POST, request.FILES)
        file = held_files.find(request.session, request.POST.get("held", ""))
        if form.is_valid():
            if sent := form.cleaned_data["file"]:
                file = held_files.hold(request.session, sent.name, sent.read())
            if file:
                return self.answer(file, form)
            form.add_error("file", "Choose a file. One that was previewed is kept for an hour.")
        return render(request, self.template, {"form": form, "file": file}, status=400)

    def refuse(self, file: HeldFile, form: UploadForm, refused: Refused) -> HttpResponse:
        page = {
            "form": form,
            "file": file,
            "bad_rows" if isinstance(refused, BadRows) else "refused": refused,
        }
        return render(self.request, self.template, page, status=400)

    def answer(self, file: HeldFile, form: UploadForm) -> HttpResponseBase:
        # With another file or other options than were previewed, confirming only previews again.
        seal = salted_hmac(self.template, file.token + form.choices_made(), algorithm="sha256").hexdigest()
        confirmed = self.request.POST.get("confirm") == seal
        page: Shown = {"form": form, "file": file}
        try:
            shown = self.run(file, form, dry_run=not confirmed)
        except Refused as refused:
            return self.refuse(file, form, refused)
        if not confirmed:
            return render(self.request, self.template, page | shown | {"seal": seal})
        held_files.release(self.request.session)
        return render(self.request, self.template, shown | {"form": self.form_class(), "done": file.name})


class FillsUpload(Upload):
    permission_required = "positions.add_fill"
    form_class = FillsForm
    template = "uploads/fills.html"

    def run(self, file: HeldFile, form: UploadForm, *, dry_run: bool) -> Shown:
        may = self.request.user.has_perm
        imported = import_fills(
            file.data,
            name=file.name,
            actor=self.caller.actor,
            user=form.cleaned_data["user"],
            options=form.read_options(),
            fill_options=FillOptions.among(form.cleaned_data),
            rights=Rights(self.caller.pool, may("positions.bust_fill"), may("positions.adjust_position")),
            dry_run=dry_run,
        )
        shown: Shown = {"summary": imported.summary, "notes": imported.notes}
        if preview := imported.preview:
            shown |= {"roles": preview.roles, "sentences": preview.sentences}
            shown["changes"] = [(*key, with_commas(move)) for key, move in preview.changes.items()]
            shown["sample"] = [(f, with_commas(f.buy_amt), with_commas(f.sell_amt)) for f in preview.sample]
        return shown


class RatesUpload(Upload):
    permission_required = "rates.change_currency"
    form_class = RatesForm
    template = "uploads/rates.html"

    def has_permission(self) -> bool:
        # Rates hold for every pool, so no customer's login sets them.
        return super().has_permission() and not self.caller.pool

    def run(self, file: HeldFile, form: UploadForm, *, dry_run: bool) -> Shown:
        if form.cleaned_data["force"] and not self.request.user.has_perm("rates.force_rate"):
            raise Forbidden("you do not have the permission to force a rate", "force")
        loaded = rate_import.load(
            file.data,
            name=file.name,
            actor=self.caller.actor,
            on=form.cleaned_data["date"],
            options=form.read_options(),
            stated=files.Stated(form.cleaned_data["direction"], form.cleaned_data["base"].upper()),
            force=form.cleaned_data["force"],
            reason=form.cleaned_data["reason"],
            dry_run=dry_run,
        )
        loaded.update.require()
        return {"summary": loaded.summary, "notes": loaded.notes, "moves": loaded.moves}


class LimitsUpload(Upload):
    permission_required = "positions.change_limit"
    form_class = LimitsForm
    template = "uploads/limits.html"

    def run(self, file: HeldFile, form: UploadForm, *, dry_run: bool) -> Shown:
        may = self.request.user.has_perm
        loaded = limit_import.load(
            file.data,
            actor=self.caller.actor,
            reason=form.cleaned_data["reason"],
            options=form.read_options(),
            ignored=form.cleaned_data["ignored"],
            rights=limit_import.Rights(
                self.caller.pool, may("positions.add_pool"), may("positions.change_pool")
            ),
            dry_run=dry_run,
        )
        return {"summary": loaded.summary, "notes": loaded.notes, "report": loaded.report}


class BalancesUpload(Upload):
    permission_required = "positions.adjust_position"
    form_class = BalancesForm
    template = "uploads/balances.html"

    def run(self, file: HeldFile, form: UploadForm, *, dry_run: bool) -> Shown:
        loaded = balance_import.load(
            file.data,
            name=file.name,
            actor=self.caller.actor,
            reason=form.cleaned_data["reason"],
            user=form.cleaned_data["user"],
            on=form.cleaned_data["date"],
            options=form.read_options(),
            scope=self.caller.pool,
            dry_run=dry_run,
        )
        return {"summary": loaded.summary, "notes": loaded.notes, "moves": loaded.moves}
