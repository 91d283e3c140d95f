import base64
import re
import time
from datetime import timedelta

import pytest
from django.contrib.auth.models import User
from django.db.models import F
from django.test import Client
from django_otp.oath import totp
from django_otp.plugins.otp_static.models import StaticDevice, StaticToken
from django_otp.plugins.otp_totp.models import TOTPDevice

from common.errors import NotFound, Refused
from common.models import Alert, Event
from desk.second_factor import devices
from tests.pages import superuser, words
from tests.site.test_access import API, PAGES, address
from tests.support import elsewhere, run

pytestmark = pytest.mark.slow

SET_UP, CODE, MANAGE = "/second-factor/set-up/", "/login/code/", "/second-factor/"


@pytest.fixture(autouse=True)
def person(db, monkeypatch):
    # The library's clock stands still, so that no test straddles two periods.
    now = time.time()
    monkeypatch.setattr("django_otp.plugins.otp_totp.models.time", type("Clock", (), {"time": lambda: now}))
    monkeypatch.setattr("django_otp.oath.time", lambda: now)
    return User.objects.create_superuser("risk", password="right")


def with_password(then="/"):
    browser = Client()
    browser.landed = browser.post(
        "/login/", {"username": "risk", "password": "right", "next": then}, follow=True
    )
    return browser


def offered_key(browser):
    return base64.b32decode(
        re.search("<code>([A-Z2-7 ]+)</code>", browser.get(SET_UP).text)[1].replace(" ", "")
    )


def code_of(key, periods=0):
    return f"{totp(key, drift=periods):06}"


def wrong_code(key):
    return min({"000000", "000001", "000002", "000003"} - {code_of(key, n) for n in (-1, 0, 1)})


def recovery_codes(page):
    return re.findall("<li><code>(.*?)</code>", page.text)


def enrolled(browser=None):
    """The browser, the app's key, and the recovery codes. It spends the code of the period before."""
    browser = browser or with_password()
    key = offered_key(browser)
    return browser, key, recovery_codes(browser.post(SET_UP, {"code": code_of(key, -1), "password": "right"}))


def is_in(browser):
    return browser.get("/api/v1/pools/").status_code == 200


def passes(code):
    browser = with_password()
    browser.post(CODE, {"code": code})
    return is_in(browser)


def waits(seconds):
    for model in (TOTPDevice, StaticDevice):
        model.objects.update(
            throttling_failure_timestamp=F("throttling_failure_timestamp") - timedelta(seconds=seconds)
        )


def test_once_enrolled_a_login_is_asked_and_its_other_sessions_too():
    earlier = with_password()
    assert is_in(earlier)
    browser, key, codes = enrolled()
    assert (is_in(browser), is_in(earlier), len(set(codes))) == (True, False, 10)
    assert earlier.get("/admin/", follow=True).request["PATH_INFO"] == CODE
    later = with_password("/rates/")
    before = later.session.session_key
    assert later.post(later.landed.redirect_chain[-1][0], {"code": code_of(key)}).url == "/rates/"
    assert (is_in(later), later.session.session_key != before) == (True, True)
    later.post("/login/", {"username": "risk", "password": "right"})
    assert not is_in(later)


@pytest.mark.parametrize("is_enrolled", [True, False])
def test_a_session_that_owes_a_code_reaches_no_page_and_no_route(settings, is_enrolled):
    if is_enrolled:
        enrolled()
    settings.REQUIRE_SECOND_FACTOR = not is_enrolled
    browser, own = with_password(), CODE if is_enrolled else SET_UP
    assert browser.landed.request["PATH_INFO"] == own
    for route in set(PAGES) - {own, "/logout/", "/admin/logout/"}:
        for method in (browser.get, browser.post):
            reply = method(address(route))
            gates = ("/login/", "/admin/login/", MANAGE)
            assert reply.status_code == 405 or reply.url.startswith(gates), route
    paths = ["/metrics", *(f"/api/v1/{address(route)}" for route in API)]
    assert {browser.get(path).status_code for path in paths} == {401}
    assert browser.get("/", follow=True).request["PATH_INFO"] == own
    browser.post("/logout/")
    assert browser.get("/", follow=True).request["PATH_INFO"] == "/login/"


def test_a_requirement_holds_for_open_sessions_but_not_for_keys(api, settings):
    browser = with_password()
    settings.REQUIRE_SECOND_FACTOR = True
    assert (is_in(browser), api.get("pools/").status_code) == (False, 200)
    assert 'src="data:image/svg+xml' in browser.get(SET_UP).text
    assert is_in(enrolled(browser)[0])


def test_enrolment_needs_the_password_and_a_code_of_this_sessions_own_key():
    browser, other = with_password(), with_password()
    key, others_key = offered_key(browser), offered_key(other)
    assert key != others_key
    for code, password in [(code_of(key), "wrong"), (wrong_code(key), "right"), ("x", "right")]:
        assert browser.post(SET_UP, {"code": code, "password": password}).status_code == 400
    assert not TOTPDevice.objects.exists()
    enrolled(browser)
    other.post(SET_UP, {"code": code_of(others_key), "password": "right"})
    assert (TOTPDevice.objects.get().bin_key, is_in(other)) == (key, False)


def test_a_code_of_either_kind_works_once():
    _, key, codes = enrolled()
    assert [passes(code_of(key)), passes(code_of(key))] == [True, False]
    assert [passes(f" {codes[0].upper()} "), passes(codes[0])] == [True, False]
    assert Event.objects.filter(summary__contains="used a recovery code, and has 9 left").count() == 1
    stored = str([list(model.objects.values()) for model in (StaticToken, Event)])
    assert [code for code in codes if code.replace("-", "") in stored or code in stored] == []


@pytest.mark.parametrize("kind", ["app", "recovery"])
def test_requests_that_race_cannot_share_a_code(person, kind):
    _, key, codes = enrolled()
    tries = [
        elsewhere(lambda: devices.verify(person, code_of(key) if kind == "app" else codes[0]))
        for _ in range(6)
    ]
    assert sorted(type(each.exception()).__name__ for each in tries) == ["NoneType", *["Refused"] * 5]


def test_each_wrong_code_doubles_the_wait_in_every_session_and_five_raise_an_alert(person, settings):
    settings.OTP_TOTP_THROTTLE_FACTOR = 100
    _, key, codes = enrolled()
    for guess in range(5):
        waits(100 * 2**guess)
        assert not passes(wrong_code(key))
    waits(1500)
    with pytest.raises(Refused, match="wait"):
        devices.verify(person, code_of(key))
    assert (Alert.objects.get().code, passes(codes[0])) == (devices.GUESSED, True)
    waits(100)
    assert passes(code_of(key))


@pytest.mark.parametrize("code", ["", "-", "\x00", "٣" * 6, "9" * 5000])
def test_an_odd_code_is_just_a_wrong_one(code):
    enrolled()
    assert with_password().post(CODE, {"code": code}).status_code == 400


def test_the_next_page_is_never_on_another_host():
    _, key, _ = enrolled()
    assert with_password().post(f"{CODE}?next=//elsewhere.invalid/", {"code": code_of(key)}).url == "/"


def test_new_recovery_codes_and_removal_each_need_a_code():
    browser, key, old = enrolled()
    assert browser.post(MANAGE, {"code": wrong_code(key), "remove": ""}).status_code == 400
    new = recovery_codes(browser.post(MANAGE, {"code": old[0]}))
    assert (passes(new[0]), passes(old[1])) == (True, False)
    waits(10)
    browser.post(MANAGE, {"code": code_of(key), "remove": ""})
    assert (is_in(browser), is_in(with_password()), StaticToken.objects.count()) == (True, True, 0)


def test_a_reset_by_command_ends_the_sessions_that_passed_and_is_logged_once():
    browser, *_ = enrolled()
    assert run("logins", "list").split()[-2:] == ["risk", "yes"]
    run("logins", "reset-second-factor", "risk"), run("logins", "reset-second-factor", "risk")
    assert browser.get(SET_UP, follow=True).request["PATH_INFO"] == "/login/"
    assert (is_in(browser), is_in(with_password())) == (False, True)
    assert Event.objects.get(summary__startswith="Removed the second").actor.startswith("shell")
    with pytest.raises(NotFound):
        run("logins", "reset-second-factor", "nobody")


def test_the_admin_shows_who_has_one_but_no_key():
    enrolled()
    admin = superuser()
    assert "Second factor" in words(admin.get("/admin/auth/user/"))
    assert "otp" not in admin.get("/admin/").text
    assert admin.get("/admin/auth/user/", {"totpdevice__key__startswith": "a"}).status_code == 400
