from typing import Any

from django import forms
from django.conf import settings
from django.contrib import admin, messages
from django.db.models import Max, QuerySet
from django.http import HttpRequest, HttpResponse
from django.utils.formats import date_format
from django.utils.html import format_html_join
from django.utils.safestring import SafeString

from common import events
from common.admin import NotForCustomers, caller_of
from common.errors import Refused
from common.forms import as_form_error
from common.models import Event
from feeds import configuration, health, secret_options
from feeds.models import Exchange, Feed, PriceWorker
from feeds.reference_rates import price_worker
from feeds.sources import SIMULATED
from feeds.vwap.parameters import Thresholds
from feeds.vwap.result import counted

_PUSHES_SHOWN = 20


class _Shared(NotForCustomers):
    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        configuration.save(obj, actor=caller_of(request).actor)

    def delete_model(self, request: HttpRequest, obj: Any) -> None:
        configuration.remove(obj, actor=caller_of(request).actor)

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> None:
        with events.changing():
            for row in queryset:
                self.delete_model(request, row)


@admin.register(Exchange)
class ExchangeAdmin(_Shared):
    state = ["last_success", "last_error", "markets", "dropped"]
    list_display = ["name", "legitimate", "trusted", "rank", "simulated", *state]
    search_fields = ["name"]
    actions = ["refresh_weights"]

    def get_fields(self, request: HttpRequest, obj: Exchange | None = None) -> list[Any]:
        """The name stays first when it is read-only."""
        return sorted(super().get_fields(request, obj), key=lambda field: field != "name")

    def get_readonly_fields(self, request: HttpRequest, obj: Exchange | None = None) -> list[str]:
        return ["name", *self.state] if obj else []

    @admin.display
    def last_success(self, exchange: Exchange) -> str:
        latest = Feed.objects.filter(exchange=exchange).aggregate(at=Max("last_success_at"))["at"]
        return date_format(latest, "DATETIME_FORMAT") if latest else "-"

    @admin.display
    def last_error(self, exchange: Exchange) -> str:
        feed = (
            Feed.objects.filter(exchange=exchange)
            .exclude(last_error_at=None)
            .order_by("last_error_at")
            .last()
        )
        return _error(feed) if feed else "-"

    @admin.display
    def markets(self, exchange: Exchange) -> str:
        count, drops = health.markets_of(exchange.name)
        return f"{count - drops.total():,} of {count:,} used"

    @admin.display
    def dropped(self, exchange: Exchange) -> str:
        return counted(health.markets_of(exchange.name)[1]) or "-"

    @admin.action(description="Refresh the weights of the selected exchanges now", permissions=["change"])
    def refresh_weights(self, request: HttpRequest, queryset: QuerySet[Exchange]) -> None:
        for exchange in queryset:
            configuration.refresh_weights(exchange, actor=caller_of(request).actor)
        self.message_user(request, "The next heartbeat takes the weights afresh.", messages.SUCCESS)


class FeedForm(forms.ModelForm):
    source = forms.ChoiceField()
    options = forms.JSONField(
        required=False,
        help_text=(
            f"JSON. Secrets are shown as {secret_options.HIDDEN}; a value that you leave as shown is kept."
        ),
    )

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._stored = self.instance.options
        self.initial["options"] = secret_options.masked(self._stored)
        names = {*settings.FEED_SOURCES} - {SIMULATED} | {self.instance.source} - {""}
        self.fields["source"].choices = [(name, name) for name in sorted(names)]  # type: ignore[attr-defined]

    def clean_options(self) -> Any:
        with as_form_error():
            return secret_options.unmasked(self.cleaned_data["options"] or {}, self._stored)

    def clean(self) -> None:
        if not self.errors:
            try:
                configuration.check_feed(Feed(**self.cleaned_data))
            except Refused as refused:
                self.add_error(refused.field if refused.field in self.fields else None, refused.message)


@admin.register(Feed)
class FeedAdmin(_Shared):
    form = FeedForm
    state = ["status", "last_success_at", "error", "dropped_quotes"]
    list_display = ["name", "exchange", "source", *state]
    list_filter = ["enabled", "source"]
    search_fields = ["name", "exchange__name"]

    def lookup_allowed(self, lookup: str, value: str, request: Any = None) -> bool:
        # Django lets a list be filtered by any field, which would give a secret away letter by letter.
        return not lookup.startswith("options") and super().lookup_allowed(lookup, value, request)

    def get_fields(self, request: HttpRequest, obj: Feed | None = None) -> list[Any]:
        # To a login that may only view, Django would show the stored options themselves.
        options = "masked_options" if obj and not self.has_change_permission(request, obj) else "options"
        timing = ["enabled", "interval_seconds", "timeout_seconds"]
        return [
            "name",
            "exchange",
            "source",
            options,
            *timing,
            *([*self.state, "next_poll_at"] if obj else []),
        ]

    def get_readonly_fields(self, request: HttpRequest, obj: Feed | None = None) -> list[str]:
        return ["masked_options", *self.state, "next_poll_at"]

    def get_form(self, request: HttpRequest, obj: Any = None, change: bool = False, **more: Any) -> Any:
        if obj and not self.has_change_permission(request, obj):
            more["form"] = forms.ModelForm
        return super().get_form(request, obj, change, **more)

    @admin.display(description="options")
    def masked_options(self, feed: Feed) -> str:
        return str(secret_options.masked(feed.options))

    @admin.display
    def status(self, feed: Feed) -> str:
        found = health.of_feed(feed)
        return f"{found.status}: {found.cause}" if found.cause else found.status

    @admin.display(description="last error")
    def error(self, feed: Feed) -> str:
        return _error(feed)

    @admin.display
    def dropped_quotes(self, feed: Feed) -> str:
        return counted(health.of_feed(feed).dropped) or "-"


class PriceWorkerForm(forms.ModelForm):
    """A threshold that is left empty stays as it is."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name in self.fields.keys() & Thresholds._fields:
            self.fields[name].required = False

    def clean(self) -> None:
        for name in self.cleaned_data.keys() & Thresholds._fields:
            if self.cleaned_data[name] is None:
                self.cleaned_data[name] = getattr(self.instance, name)


@admin.register(PriceWorker)
class PriceWorkerAdmin(_Shared):
    form = PriceWorkerForm
    list_display = ["__str__", "move_percent", "quiet_seconds", "pushed_at"]
    readonly_fields = ["prices_held_back", "latest_pushes"]

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        PriceWorker.get()
        return super().changelist_view(request, extra_context)

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    @admin.display
    def prices_held_back(self, worker: PriceWorker) -> SafeString | str:
        return format_html_join("", "<div>{}: {}</div>", sorted(worker.held_back.items())) or "-"

    @admin.display
    def latest_pushes(self, worker: PriceWorker) -> SafeString | str:
        pushes = Event.objects.filter(kind=price_worker.PUSHED).order_by("-seq")[:_PUSHES_SHOWN]
        lines = ((f"{push.at:%Y-%m-%d %H:%M:%S}", push.summary, push.actor) for push in pushes)
        return format_html_join("", "<div>{} UTC: {} ({})</div>", lines) or "-"


def _error(feed: Feed) -> str:
    return f"{feed.last_error_at:%Y-%m-%d %H:%M:%S} UTC: {feed.last_error}" if feed.last_error_at else "-"
