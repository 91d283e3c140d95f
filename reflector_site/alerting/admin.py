from typing import Any

from django import forms
from django.contrib import admin, messages
from django.core.exceptions import PermissionDenied
from django.db.models import Count, QuerySet
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect
from django.urls import URLPattern, path, reverse
from django.utils.html import format_html
from django.views.decorators.http import require_POST

from common.admin import Guarded, NotForCustomers, caller_of
from common.forms import as_form_error
from desk.admin.pool_field import PoolNameField
from reflector_site.alerting import apprise_client, destinations
from reflector_site.alerting.models import Destination


class DestinationForm(forms.ModelForm):
    # Not the model's field, which the admin would print for a login that may only view.
    new_url = forms.CharField(
        label="URL",
        widget=forms.PasswordInput(attrs={"autocomplete": "new-password", "class": "vTextField"}),
        help_text="An Apprise URL, such as slack://..., pagerduty://... or jsons://HOST/PATH. "
        "It is never shown again.",
    )
    pool = PoolNameField(
        required=False, help_text="Only alerts of this subtree. Empty: all, and those that concern no pool."
    )

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.instance.pk:
            self.fields["new_url"].required = False
            self.fields["new_url"].help_text += " Empty: keep the stored one."

    def clean_new_url(self) -> str:
        url: str = self.cleaned_data["new_url"]
        if url:
            with as_form_error():
                apprise_client.service_of(url)
        return url


@admin.register(Destination)
class DestinationAdmin(NotForCustomers, Guarded):
    form = DestinationForm
    list_display = ["name", "service", "alerts_with", "pool", "enabled", "state", "waiting", "last_sent_at"]
    ordering = ["name"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Destination]:
        return Destination.objects.annotate(waiting_count=Count("waiting"))

    def get_list_display(self, request: HttpRequest) -> list[Any]:
        name, *others = self.list_display
        return [name, *["test"] * self.has_change_permission(request), *others]

    def get_fields(self, request: HttpRequest, obj: Destination | None = None) -> list[Any]:
        may_set = not obj or self.has_change_permission(request, obj)
        return [
            "name",
            *["new_url"] * may_set,
            "codes",
            "pool",
            "enabled",
            *self.get_readonly_fields(request, obj),
        ]

    def get_readonly_fields(self, request: HttpRequest, obj: Destination | None = None) -> list[str]:
        return ["service", "state", "waiting", "last_sent_at"] if obj else []

    def lookup_allowed(self, lookup: str, value: str, request: HttpRequest | None = None) -> bool:
        """`?url__startswith=` would give the secret away letter by letter."""
        return False

    @admin.display(description="Codes")
    def alerts_with(self, destination: Destination) -> str:
        return ", ".join(destination.codes) or "all"

    def state(self, destination: Destination) -> str:
        if destination.failures:
            return f"Failed {destination.failures} time(s): {destination.last_error}"
        return "OK" if destination.last_sent_at else "No alert sent yet"

    def waiting(self, destination: Destination) -> int:
        return int(vars(destination)["waiting_count"])

    def test(self, destination: Destination) -> str:
        address = reverse("admin:alerting_destination_test", args=[destination.pk])
        return format_html('<button class="button" formaction="{}">Send a test</button>', address)

    def get_urls(self) -> list[URLPattern]:
        view = self.admin_site.admin_view(require_POST(self.test_view))
        return [path("<int:number>/test/", view, name="alerting_destination_test"), *super().get_urls()]

    def test_view(self, request: HttpRequest, number: int) -> HttpResponse:
        """Not an action: those hold the lock that every change of settings needs."""
        if not self.has_change_permission(request):
            raise PermissionDenied
        destination = get_object_or_404(Destination, pk=number)
        if fault := destinations.send_test(destination, actor=caller_of(request).actor):
            self.message_user(request, f"The test of {destination.name} failed: {fault}.", messages.ERROR)
        else:
            self.message_user(request, f"The test reached {destination.name}.", messages.SUCCESS)
        return redirect("admin:alerting_destination_changelist")

    def changeform_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        if request.method == "POST":
            apprise_client.load()  # Before that same lock is taken.
        return super().changeform_view(request, *args, **kwargs)

    def save_model(self, request: HttpRequest, obj: Destination, form: Any, change: bool) -> None:
        obj.url = form.cleaned_data["new_url"] or obj.url
        destinations.save(obj, actor=caller_of(request).actor)

    def delete_model(self, request: HttpRequest, obj: Destination) -> None:
        destinations.remove(obj, actor=caller_of(request).actor)

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[Destination]) -> None:
        for destination in queryset:
            self.delete_model(request, destination)
