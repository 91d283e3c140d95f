"""Logging in, and a login's own page for its second factor."""

import base64
import re
from typing import Any

from django import forms
from django.conf import settings
from django.contrib import messages
from django.contrib.auth import authenticate
from django.contrib.auth import views as auth
from django.contrib.auth.models import User
from django.http import HttpRequest, HttpResponse
from django.http.response import HttpResponseBase
from django.shortcuts import redirect, render
from django.urls import reverse
from django.utils.cache import add_never_cache_headers
from django.utils.http import urlencode
from django.views import View

from common.errors import Refused
from desk.second_factor import devices, gate

# In the session, so that nobody else who has the password can see the same one.
_OFFERED_KEY = "second_factor_key"


class CodeForm(forms.Form):
    code = forms.CharField(
        max_length=40,
        help_text="From your authenticator app, or one of your recovery codes.",
        widget=forms.TextInput(
            attrs={"autocomplete": "one-time-code", "autocapitalize": "none", "autofocus": True}
        ),
    )


class EnrolForm(forms.Form):
    code = forms.CharField(
        max_length=40,
        label="The app's code",
        widget=forms.TextInput(attrs={"autocomplete": "one-time-code", "inputmode": "numeric"}),
    )
    password = forms.CharField(
        strip=False,
        label="Your password",
        widget=forms.PasswordInput(attrs={"autocomplete": "current-password"}),
    )


def _onward(route: str, then: str) -> HttpResponse:
    return redirect(f"{reverse(route)}?{urlencode({'next': then})}")


class Login(auth.LoginView):
    template_name = "desk/login.html"

    def get(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        if not request.user.is_authenticated and gate.by_password(request):
            return _onward("login-code", self.get_success_url())
        return super().get(request, *args, **kwargs)

    def form_valid(self, form: Any) -> HttpResponse:
        response = super().form_valid(form)
        gate.forget_passed(self.request)
        self.request.session.pop(_OFFERED_KEY, None)
        owes_code = settings.REQUIRE_SECOND_FACTOR or devices.enrolment_of(form.get_user())
        return _onward("login-code", self.get_success_url()) if owes_code else response


class _AfterPassword(auth.RedirectURLMixin, View):
    """The only views that a session may use while it owes a code."""

    next_page = "overview"
    login: User

    def dispatch(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponseBase:
        if (login := gate.by_password(request)) is None:
            return _onward("login", request.path)
        self.login = login
        response = self.elsewhere(bool(devices.enrolment_of(login))) or super().dispatch(
            request, *args, **kwargs
        )
        add_never_cache_headers(response)
        return response

    def elsewhere(self, is_enrolled: bool) -> HttpResponse | None:
        """Where to go, if this page is not the one for the session."""
        raise NotImplementedError

    def show(self, page: str, form: forms.Form | None = None, **facts: Any) -> HttpResponse:
        facts |= {"form": form, "login": self.login, "next": self.get_success_url()}
        status = 400 if form and form.errors else 200
        return render(self.request, f"second_factor/{page}.html", facts, status=status)

    def verified(self, form: CodeForm) -> str | None:
        try:
            return devices.verify(self.login, form.cleaned_data["code"]) if form.is_valid() else None
        except Refused as refused:
            form.add_error("code", refused.message)
            return None


class GiveCode(_AfterPassword):
    def elsewhere(self, is_enrolled: bool) -> HttpResponse | None:
        if self.request.user.is_authenticated:
            return redirect(self.get_success_url())
        return None if is_enrolled else _onward("second-factor-set-up", self.get_success_url())

    def get(self, request: HttpRequest) -> HttpResponse:
        return self.show("code", CodeForm())

    def post(self, request: HttpRequest) -> HttpResponse:
        if enrolment := self.verified(form := CodeForm(request.POST)):
            gate.note_passed(request, enrolment)
            return redirect(self.get_success_url())
        return self.show("code", form)


class SetUp(_AfterPassword):
    def elsewhere(self, is_enrolled: bool) -> HttpResponse | None:
        return redirect("second-factor") if is_enrolled else None

    def get(self, request: HttpRequest) -> HttpResponse:
        return self._offer(EnrolForm())

    def post(self, request: HttpRequest) -> HttpResponse:
        form = EnrolForm(request.POST)
        if not form.is_valid():
            return self._offer(form)
        # Or whoever found the screen unlocked could shut its owner out.
        if not authenticate(request, username=self.login.username, password=form.cleaned_data["password"]):
            form.add_error("password", "This password is wrong.")
            return self._offer(form)
        try:
            enrolment, codes = devices.enrol(self.login, self._key(), form.cleaned_data["code"])
        except Refused as refused:
            form.add_error(refused.field or None, refused.message)
            return self._offer(form)
        del request.session[_OFFERED_KEY]
        gate.note_passed(request, enrolment)
        return self.show("recovery_codes", codes=codes)

    def _key(self) -> str:
        return str(self.request.session.setdefault(_OFFERED_KEY, devices.new_key()))

    def _offer(self, form: EnrolForm) -> HttpResponse:
        import segno  # Here, since every command loads this module.

        code = segno.make(devices.address_for_app(self.login, self._key()), micro=False)
        typed = base64.b32encode(bytes.fromhex(self._key())).decode()
        return self.show(
            "set_up",
            form,
            picture=code.svg_data_uri(scale=4, light="#fff"),
            key=" ".join(re.findall("....", typed)),
            is_required=settings.REQUIRE_SECOND_FACTOR,
        )


class Manage(_AfterPassword):
    def elsewhere(self, is_enrolled: bool) -> HttpResponse | None:
        if not is_enrolled:
            return redirect("second-factor-set-up")
        return None if self.request.user.is_authenticated else _onward("login-code", self.request.path)

    def get(self, request: HttpRequest) -> HttpResponse:
        return self._offer(CodeForm())

    def post(self, request: HttpRequest) -> HttpResponse:
        if not self.verified(form := CodeForm(request.POST)):
            return self._offer(form)
        if "remove" not in request.POST:
            return self.show("recovery_codes", codes=devices.renew_recovery_codes(self.login))
        devices.remove(self.login)
        gate.forget_passed(request)
        if settings.REQUIRE_SECOND_FACTOR:
            return redirect("second-factor-set-up")
        messages.success(request, "Your second factor is removed.")
        return redirect("overview")

    def _offer(self, form: CodeForm) -> HttpResponse:
        left = devices.recovery_codes_left(self.login)
        return self.show("manage", form, left=left, is_required=settings.REQUIRE_SECOND_FACTOR)
