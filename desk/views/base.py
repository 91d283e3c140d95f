"""What every page has: a login, its subtree, and a way to do without the runtime."""

from collections.abc import Callable
from typing import Any, TypeVar

from django import forms
from django.contrib.auth.mixins import LoginRequiredMixin
from django.contrib.auth.views import redirect_to_login
from django.core.exceptions import PermissionDenied
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from django.http.response import HttpResponseBase
from django.shortcuts import render
from django.utils.cache import add_never_cache_headers
from django.utils.functional import cached_property
from django.views import View
from django_htmx.http import HttpResponseClientRefresh
from redis.exceptions import RedisError

from common import periods
from common.access import Caller, login_caller
from common.errors import Refused, Unavailable
from common.outages import outage
from positions.models import Pool
from positions.pools import lookup

T = TypeVar("T")
Facts = dict[str, Any]

ROWS_PER_PAGE = 50


class DeskView(LoginRequiredMixin, View):
    @cached_property
    def caller(self) -> Caller:
        return login_caller(self.request.user)

    @cached_property
    def pool(self) -> Pool:
        """The one that the URL names. Outside the login's subtree there is none."""
        return lookup.find(self.kwargs["name"], self.caller.pool)

    @property
    def is_htmx(self) -> bool:
        return bool(vars(self.request)["htmx"])

    def dispatch(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponseBase:
        response = super().dispatch(request, *args, **kwargs)
        add_never_cache_headers(response)
        return response

    def handle_no_permission(self) -> Any:
        if self.request.user.is_authenticated:
            raise PermissionDenied
        # A poll would follow the redirect, and take the login page for an answer.
        if self.is_htmx:
            return HttpResponseClientRefresh()
        return redirect_to_login(self.request.get_full_path())


class Page(DeskView):
    """A live page asks for itself again, and takes the parts that are marked for it."""

    template: str
    section = ""
    poll_seconds = 0
    outage = ""

    def facts(self) -> Facts:
        raise NotImplementedError

    def get(self, request: HttpRequest, **_: Any) -> HttpResponse:
        return render(request, self.template, {**self.facts(), "view": self})

    def from_runtime(self, read: Callable[[], T]) -> T | None:
        """None while it is away, so that the rest of the page and its controls still work."""
        try:
            return None if self.outage else read()
        except (RedisError, Unavailable) as error:
            self.outage = outage(error)
            return None


class Pulse(DeskView):
    """For a page that is not live, to learn whether the server still answers."""

    def get(self, request: HttpRequest) -> HttpResponse:
        return HttpResponse(status=204)


class Filter(forms.Form):
    """A query string. Nothing is required, and a bad value lists nothing rather than everything."""

    before = forms.IntegerField(min_value=0, max_value=2**63 - 1, widget=forms.HiddenInput)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for field in self.fields.values():
            field.required = False

    def narrow(self, rows: QuerySet, given: dict[str, Any]) -> QuerySet:
        return rows

    def select(self, rows: QuerySet) -> QuerySet:
        return self.narrow(rows, self.cleaned_data).order_by("-pk") if self.is_valid() else rows.none()

    def page(self, rows: QuerySet) -> Facts:
        """Newest first, by key: no page costs more than the first."""
        rows = self.select(rows)
        if (before := self.cleaned_data.get("before")) is not None:
            rows = rows.filter(pk__lt=before)
        found = list(rows[: ROWS_PER_PAGE + 1])
        older = found[ROWS_PER_PAGE - 1].pk if len(found) > ROWS_PER_PAGE else None
        return {"filter": self, "rows": found[:ROWS_PER_PAGE], "older": older}


class PeriodFilter(Filter):
    """With `from` and `to`: dates in UTC, or as in the API, times."""

    time_column: str

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name in ("from", "to"):
            self.fields[name] = forms.CharField(required=False, max_length=100, widget=DayField.widget)

    def clean(self) -> None:
        try:
            self.period = periods.between(self.time_column, *map(self.cleaned_data.get, ("from", "to")))
        except Refused as refused:
            self.add_error(refused.field, refused.message)

    def select(self, rows: QuerySet) -> QuerySet:
        return super().select(rows.filter(**self.period) if self.is_valid() else rows)


class DayField(forms.DateField):
    widget = forms.DateInput(attrs={"type": "date"})
    input_formats = ["%Y-%m-%d"]
