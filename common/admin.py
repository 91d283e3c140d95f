"""What every app's admin is made of. An admin page never saves a row: it calls what the API calls."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from django import forms
from django.contrib import admin, messages
from django.contrib.admin.helpers import ActionForm
from django.db.models import Model, QuerySet
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect

from common import events
from common.access import Caller, login_caller
from common.errors import Refused, TooLarge
from common.forms import ReasonField
from common.shapes import MAX_BATCH

M = TypeVar("M", bound=Model)


def caller_of(request: HttpRequest) -> Caller:
    """Kept on the request, since the admin asks for each of its many permission checks."""
    kept = vars(request)
    if "caller" not in kept:
        kept["caller"] = login_caller(request.user)
    caller: Caller = kept["caller"]
    return caller


class ActionWithReason(ActionForm):
    reason = ReasonField(required=False, help_text="")


def reason_for_action(request: HttpRequest) -> str:
    if reason := request.POST.get("reason", "").strip():
        return reason
    raise Refused("is required for this action", "reason")


def one_by_one(chosen: QuerySet[M]) -> list[M]:
    """The rows of an action that changes each in turn. Other changes wait for it, so it must be short."""
    rows = list(chosen[: MAX_BATCH + 1])
    if len(rows) > MAX_BATCH:
        raise TooLarge(f"this action takes at most {MAX_BATCH:,} rows at a time")
    return rows


class Guarded(admin.ModelAdmin):
    """A POST is one change, whole or not at all, and a refusal comes back as an error on the page."""

    def changeform_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        view = partial(super().changeform_view, request, *args, **kwargs)
        try:
            return _as_one_change(request, view)
        except Refused as refused:
            # Once more, with a form that fails: what was typed stays on the page.
            vars(request)["refusal"] = refused
            return view()

    def get_form(self, request: HttpRequest, obj: Any = None, change: bool = False, **kwargs: Any) -> Any:
        form = super().get_form(request, obj, change, **kwargs)
        refusal = vars(request).get("refusal")

        def refuse(_: forms.ModelForm) -> None:
            raise forms.ValidationError(str(refusal))

        return type(form.__name__, (form,), {"clean": refuse}) if refusal else form

    def changelist_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        return self._or_say_why(request, partial(super().changelist_view, request, *args, **kwargs))

    def delete_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        return self._or_say_why(request, partial(super().delete_view, request, *args, **kwargs))

    def say_it_waits(self, request: HttpRequest, notice: str) -> None:
        """In place of Django's own word that the change is made."""
        self.message_user(request, notice, messages.WARNING)
        vars(request)["waits"] = True

    def message_user(
        self, request: HttpRequest, message: Any, level: Any = messages.INFO, *args: Any, **kwargs: Any
    ) -> None:
        if level != messages.SUCCESS or "waits" not in vars(request):
            super().message_user(request, message, level, *args, **kwargs)

    def _or_say_why(self, request: HttpRequest, view: Callable[[], HttpResponse]) -> HttpResponse:
        try:
            return _as_one_change(request, view)
        except Refused as refused:
            self.message_user(request, f"Nothing was changed: {refused}", messages.ERROR)
            return HttpResponseRedirect(request.get_full_path())


def _as_one_change(request: HttpRequest, view: Callable[[], HttpResponse]) -> HttpResponse:
    if request.method != "POST":
        return view()
    # The body is read first: a slow sender must not hold the lock that every change of settings needs.
    _ = request.POST
    with events.changing():
        return view()


class ReadOnly(Guarded):
    # Counting a long table twice is what makes its list slow.
    show_full_result_count = False

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False


class NotForCustomers(admin.ModelAdmin):
    """For what all pools share. A customer's login gets none of it, whatever its permissions."""

    def has_view_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return not caller_of(request).pool and super().has_view_permission(request, obj)

    def has_add_permission(self, request: HttpRequest) -> bool:
        return not caller_of(request).pool and super().has_add_permission(request)

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return not caller_of(request).pool and super().has_change_permission(request, obj)

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return not caller_of(request).pool and super().has_delete_permission(request, obj)
