"""Roles, the first steps, the pool's form, and the warning about old rates."""

from datetime import timedelta

import pytest
from django.contrib import admin
from django.contrib.auth.models import Group, Permission, User
from django.contrib.contenttypes.models import ContentType
from django.utils import timezone

from common.amounts import with_separators
from common.models import Alert
from desk import roles
from positions import rate_age
from positions.models import Credential, Pool
from positions.rules.limits import LIMITS
from rates.models import Currency
from reflector_site.node.monitoring import readiness
from tests.pages import form_values, login, submit, superuser, words
from tests.support import apply_settings, said_by, user

ADD = "/admin/positions/pool/add/"


def codes(permissions):
    return set(map(".".join, permissions.values_list("content_type__app_label", "codename")))


def test_every_permission_that_does_anything_is_in_a_role_but_those_over_logins(db):
    roles.ship()
    shipped = {group.name: codes(group.permissions) for group in Group.objects.all()}
    assert shipped.keys() == {"viewer", "risk manager", "approver", "operator", "customer"}
    in_admin = ContentType.objects.get_for_models(*admin.site._registry).values()
    usual = Permission.objects.filter(codename__regex="^(add|change|delete|view)_")
    wanted = codes(usual.filter(content_type__in=in_admin)) | codes(Permission.objects.exclude(pk__in=usual))
    read_only = {
        f"common.{verb}_{what}" for verb in ("add", "change", "delete") for what in ("event", "alert")
    }
    assert {
        code for code in wanted - read_only - set().union(*shipped.values()) if "auth." not in code
    } == set()
    assert all(".view_" in code for code in shipped["viewer"] | shipped["customer"])
    assert [name for name in shipped if "positions.approve_change" in shipped[name]] == ["approver"]
    assert [name for name in shipped if "positions.change_limit" in shipped[name]] == ["risk manager"]


def test_a_later_permission_is_added_and_a_sites_changes_survive(db):
    own = Group.objects.create(name="Operator")
    roles.ship()
    managers = Group.objects.get(name="risk manager")
    managers.permissions.remove(Permission.objects.get(codename="force_rate"))
    Group.objects.filter(pk=managers.pk).update(name="desk")
    Group.objects.get(name="approver").delete()
    later = Permission.objects.create(
        codename="view_later", content_type=ContentType.objects.get_for_model(Pool)
    )
    try:
        roles.ship()
        assert {"positions.view_later", "rates.force_rate"} & codes(managers.permissions) == {
            "positions.view_later"
        }
    finally:
        later.delete()
    assert {*Group.objects.values_list("name", flat=True)} == {
        "Operator",
        "operator (Reflector)",
        "desk",
        "viewer",
        "customer",
    }
    assert not own.permissions.exists()


def test_a_customers_login_needs_its_pool(book):
    roles.ship()
    typed = {"username": "c", "password1": "a long pass phrase", "password2": "a long pass phrase"}
    typed["groups"], client = Group.objects.get(name="customer").pk, superuser()
    assert "would see every pool" in words(submit(client, "/admin/auth/user/add/", **typed))
    submit(client, "/admin/auth/user/add/", **typed, **{"scope-0-pool": "fund"})
    assert User.objects.get(username="c").scope.pool == "fund"


def test_the_pools_form_explains_itself_and_makes_a_credentials_id(book):
    client, fund = superuser(), Pool.objects.get(name="fund")
    page = words(client.get(ADD))
    assert "Net open position (NOP)" in page
    assert all(limit.meaning in page for limit in LIMITS)
    assert LIMITS[0].meaning in words(client.get("/pools/fund/"))
    assert LIMITS[0].meaning in words(
        login("view_pool", is_staff=True).get(f"/admin/positions/pool/{fund.pk}/change/")
    )
    assert form_values(client, ADD)["confidential"] == "on"
    assert "Add a trader" in words(client.get(f"/admin/positions/pool/{fund.pk}/change/"))
    credential = {"credentials-TOTAL_FORMS": 1, "credentials-0-venue": "V", "credentials-0-comp_id": "C"}
    added = submit(client, f"{ADD}?desk&parent={fund.pk}&expiry=settlement", name="new", **credential)
    assert added.url == "/pools/new/"
    new = Credential.objects.get().user
    assert (new.name, new.parent, new.expiry, new.confidential) == ("new", fund, "settlement", False)


def test_only_who_can_take_the_first_steps_sees_them(book):
    assert "First steps 4 of 6 done" in words(superuser().get("/"))
    for other in (login(), superuser("fund")):
        assert "First steps" not in words(other.get("/"))


def test_an_old_rate_in_use_is_on_every_page_in_ready_and_in_one_alert(api, monkeypatch):
    monkeypatch.setattr(readiness, "of_everything", list)
    apply_settings(user(downside="1000"))
    Currency.objects.update(confirmed_at=timezone.now() - timedelta(days=5))
    staff, customer = superuser(), login(pool="trader")
    rate_age.raise_alert()
    assert "days old" not in words(staff.get("/rates/")) + said_by("ready")
    for symbol in ("EUR/USD", "GBP/USD"):
        api.order("buy", 1, symbol)
        rate_age.raise_alert()
    warning = "The rates of EUR, GBP are over 4 days old"
    for path in ("/rates/", "/pools/trader/fills/", "/upload/fills/", "/admin/", ADD):
        assert warning in words(staff.get(path))
    assert warning in said_by("ready")
    assert "Some reference rates are over" in words(customer.get("/"))
    assert Alert.objects.filter(code="RATES_OLD").count() == 1
    api.post("rates/", {"rates": {"EUR": "1.1", "GBP": "1.3"}})
    assert "days old" not in words(staff.get("/rates/"))
    rate_age.raise_alert()
    Currency.objects.update(confirmed_at=timezone.now() - timedelta(days=5))
    rate_age.raise_alert()
    assert Alert.objects.filter(code="RATES_OLD").count() == 2


@pytest.mark.parametrize(
    "text",
    [
        "fund 10000: downside from 1,000,000 to 2,500,000.50 until 2026-12-21T10:00:00Z (lasting: 5,000)",
        "a: adjust by -1,234,567.12345678 EUR (adjustment-12345678, settling on 2027-01-05)",
        "a: end order 123456 (buy 1,000,000 EUR in EUR/USD)",
        "Rolled from 2026-12-20 to 2026-12-21",
        "9,000,000 (EUR GBP)",
    ],
)
def test_amounts_get_separators_and_ids_and_dates_do_not(text):
    assert with_separators(text.replace(",0", "0").replace(",5", "5").replace(",2", "2")) == text
