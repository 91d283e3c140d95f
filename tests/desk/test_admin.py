import re
from decimal import Decimal

import pytest
from django.contrib import admin
from django.contrib.auth.models import User
from django.test import Client
from django.urls import reverse

from common import alerts
from common.models import Alert, ApiKey, Event, LoginScope
from positions import calendar
from positions.models import Fill, Holiday, Pool
from positions.pools import user_blocks
from rates.models import Currency
from rates.table import current_rates
from reflector_site.settings_files import snapshots
from tests.pages import form_values, login, submit, superuser, words
from tests.support import apply_settings, user

pytestmark = pytest.mark.slow

POOLS, EUR = "/admin/positions/pool/", "/admin/rates/currency/EUR/change/"


@pytest.fixture
def boss(book):
    return superuser()


def page_of(name):
    return f"{POOLS}{Pool.objects.get(name=name).pk}/change/"


def row(inline, **fields):
    return {f"{inline}-TOTAL_FORMS": 1} | {f"{inline}-0-{name}": value for name, value in fields.items()}


def act(client, path, action, rows, **more):
    chosen = [row.pk for row in rows]
    return words(client.post(path, {"action": action, "_selected_action": chosen, **more}, follow=True))


def test_every_list_and_record_opens(book, boss):
    book.fill("100 EUR", "125 USD")
    alerts.raise_alert("TEST", "a test")
    for model in admin.site._registry:
        route = f"admin:{model._meta.app_label}_{model._meta.model_name}"
        assert boss.get(reverse(f"{route}_changelist"), {"q": "x"}).status_code == 200
        assert boss.get(reverse(f"{route}_changelist")).status_code == 200
        assert boss.get(reverse(f"{route}_add")).status_code in (200, 403)
        for record in model.objects.all()[:1]:
            assert boss.get(reverse(f"{route}_change", args=[record.pk])).status_code == 200


def test_a_rate_reaches_the_runtime_and_the_snapshot(book, boss):
    book.fill("1000 USD", "800 EUR")
    assert submit(boss, EUR, new_rate="2.5").status_code == 302
    assert book.position()["measures"]["downside"] == "2000.00"
    assert '"2.5"' in snapshots.files()[-1].read_text()


def test_a_fat_finger_is_refused_and_put_on_record(boss):
    assert "12.5 is more than a factor of 2 from 1.25" in words(
        submit(boss, EUR, new_rate="12.5", decimals=4)
    )
    assert (current_rates()["EUR"], Currency.objects.get(code="EUR").decimals) == (Decimal("1.25"), 2)
    assert Event.objects.latest("seq").kind == "rates.ignored"


def test_forcing_needs_the_permission_and_a_reason(boss):
    clerk = login("change_currency", is_staff=True)
    assert "permission to force" in words(submit(clerk, EUR, new_rate="5", force="on", reason="why"))
    assert "needs a reason" in words(submit(boss, EUR, new_rate="5", force="on"))
    assert current_rates()["EUR"] == Decimal("1.25")
    submit(boss, EUR, new_rate="5", force="on", reason="revalued")
    assert (current_rates()["EUR"], Event.objects.latest("seq").reason) == (5, "revalued")


def test_a_currency_is_added_with_its_first_rate(boss):
    add = "/admin/rates/currency/add/"
    assert "capital letters" in words(submit(boss, add, code="b c", new_rate="1"))
    assert "already exists" in words(submit(boss, add, code="EUR", new_rate="1.3"))
    submit(boss, add, code="XYZ", new_rate="15870", decimals=8)
    assert Currency.objects.values_list("rate", "decimals").get(code="XYZ") == (15870, 8)


def test_a_user_is_added_with_its_inlines_as_one_change(book, boss):
    before = Event.objects.count()
    inlines = (
        row("currency_limits", currency="EUR", limit="1,000")
        | row("baskets", name="majors", currencies="EUR,GBP", limit="9000")
        | row("volatilities", currency="EUR", factor="2")
        | row("credentials", id=21, venue="X", comp_id="c")
    )
    parent = Pool.objects.get(name="fund").pk
    sent = submit(boss, f"{POOLS}add/", name="new", parent=parent, expiry="evergreen", upside="5", **inlines)
    assert (sent.status_code, Event.objects.count()) == (302, before + 1)
    stored = book.get("pools/new/").json()
    assert (stored["parent"], stored["volatility"], stored["credentials"][0]["id"]) == (
        "fund",
        {"EUR": "2"},
        21,
    )
    assert set(book.codes("buy", 4000, user="new")) == {"UPSIDE", "CURRENCY", "BASKET"}
    assert '"majors"' in snapshots.files()[-1].read_text()
    submit(boss, page_of("new"), reason="tidy", **{"baskets-0-DELETE": "on", "credentials-0-id": 22})
    stored = book.get("pools/new/").json()
    assert (stored["limits"], stored["credentials"][0]["id"]) == (
        {"upside": "5", "currency": {"EUR": "1000"}},
        22,
    )


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ({"downside": "-1"}, "must not be negative"),
        ({"downside": "1,5"}, "not a finite number"),
        ({"order_rate_count": "5"}, "both a count and seconds"),
        ({"heartbeat_seconds": "0"}, "heartbeat_seconds"),
        ({"expiry": "evergreen"}, "cannot change while a fill counts"),
        ({"reason": ""}, "required"),
        (row("volatilities", currency="USD", factor="2"), "always 1 for USD"),
        (row("volatilities", currency="EUR", factor="101"), "from 0.01 to 100"),
        (
            row("currency_limits", currency="EUR", limit="1")
            | {
                "currency_limits-TOTAL_FORMS": 2,
                "currency_limits-1-currency": "EUR",
                "currency_limits-1-limit": "2",
            },
            "duplicate",
        ),
        (row("baskets", name="b", currencies="EUR,NOPE", limit="1"), "unknown currency NOPE"),
    ],
)
def test_a_refused_change_names_its_cause_and_stores_nothing(book, boss, typed, cause):
    book.fill("100 EUR", "125 USD")
    before = book.get("pools/trader/").json()
    page = submit(boss, page_of("trader"), **{"upside": "4321", "reason": "why"} | typed)
    assert cause in words(page)
    assert 'value="4321"' in page.text
    assert book.get("pools/trader/").json() == before


def test_a_page_left_open_cannot_undo_a_lock(book, boss):
    opened = form_values(boss, page_of("trader"))
    book.patch("pools/trader/", {"mode": "locked"})
    assert "has changed since" in words(
        boss.post(page_of("trader"), opened | {"upside": "1", "reason": "why"})
    )
    assert book.codes("buy", 1) == ["LOCKED"]


def test_modes_and_limits_need_their_own_permissions(book):
    book.patch("pools/trader/", {"mode": "locked", "limits": {"currency": {"EUR": "5"}}})
    before, clerk = book.get("pools/trader/").json(), login("change_pool", is_staff=True)
    typed = {"mode": "normal", "downside": "99", "currency_limits-0-limit": "99", "reason": "why"}
    assert submit(clerk, page_of("trader"), **typed).status_code == 302
    act(clerk, POOLS, "set_normal", Pool.objects.all(), reason="why")
    assert book.get("pools/trader/").json() == before


def test_a_bulk_lock_needs_a_reason_and_holds_at_once(book, boss):
    assert "reason: is required" in act(boss, POOLS, "set_locked", Pool.objects.exclude(expiry=""))
    assert book.codes("buy", 1) == []
    act(boss, POOLS, "set_locked", Pool.objects.exclude(expiry=""), reason="storm")
    assert book.codes("buy", 1) == book.codes("buy", 1, user="rival") == ["LOCKED"]


def test_users_are_released_in_bulk(book, boss):
    user_blocks.set_resync(list(Pool.objects.exclude(expiry="")), True, summary="Lost", actor="test")
    act(login("view_pool", is_staff=True), POOLS, "release", Pool.objects.all(), reason="why")
    assert book.codes("buy", 1) == ["RESYNC_REQUIRED"]
    assert "Released 2 user(s)" in act(
        boss, POOLS, "release", Pool.objects.all(), reason="no orders were live"
    )
    assert book.codes("buy", 1) == []


def test_an_action_that_would_hold_up_fills_is_refused(boss):
    some = Alert.objects.bulk_create(Alert(code="TEST") for _ in range(1001))[:1]
    said = act(boss, "/admin/common/alert/", "acknowledge", some, reason="why", select_across=1)
    assert "at most 1,000 rows" in said
    assert Alert.objects.filter(acknowledged_at=None).count() == 1001


def test_a_bulk_delete_is_all_or_nothing(book, boss):
    book.fill("100 EUR", "125 USD")
    assert "trader cannot be deleted while it has fills" in act(
        boss, POOLS, "delete_selected", Pool.objects.all(), post="yes"
    )
    assert Pool.objects.count() == 5
    act(boss, POOLS, "delete_selected", Pool.objects.filter(name__startswith="rival"), post="yes")
    assert book.codes("buy", 1, user="rival") == ["UNKNOWN_USER"]
    assert "rival" not in snapshots.files()[-1].read_text()


def test_a_user_with_a_live_order_is_not_deleted(book, boss):
    book.order("buy", 1)
    sent = boss.post(page_of("trader").replace("change", "delete"), {"post": "yes"}, follow=True)
    assert "while it has live orders" in words(sent)


@pytest.mark.parametrize("what", ["positions/fill", "common/event", "common/alert", "rates/ratesnapshot"])
def test_records_are_read_only_even_for_a_superuser(book, boss, what):
    book.fill("8000 EUR", "9900 USD")
    book.listed("alerts")
    record = re.search(rf"/admin/{what}/\d+/", boss.get(f"/admin/{what}/").text)[0]
    for path in (f"/admin/{what}/add/", f"{record}change/", f"{record}delete/"):
        assert boss.post(path, {"post": "yes"}).status_code == 403


def test_fills_are_busted_and_alerts_acknowledged_in_bulk(book, boss):
    book.fill("8000 EUR", "9900 USD")
    book.listed("alerts")
    act(boss, "/admin/positions/fill/", "bust", Fill.objects.all(), reason="duplicate")
    act(boss, "/admin/common/alert/", "acknowledge", Alert.objects.all(), reason="seen")
    assert (book.position()["currencies"], book.listed("alerts", open="true")) == ({}, [])


def test_a_holiday_moves_spot_until_it_is_deleted(book, boss):
    def spot():
        return book.listed("orders", order_id=book.order("buy", 1)["order_id"])[0]["settle_date"]

    usual = spot()
    submit(boss, "/admin/positions/holiday/add/", currency="EUR", date=usual)
    assert spot() > usual
    act(boss, "/admin/positions/holiday/", "delete_selected", Holiday.objects.all(), post="yes")
    assert (spot(), calendar.added_holidays()) == (usual, frozenset())


def test_a_key_is_shown_once_and_works_until_revoked(book, boss):
    add = "/admin/common/apikey/add/"
    assert "no pool named 'nope'" in words(submit(boss, add, name="gw", role="gateway", pool="nope"))
    token = re.search(r"rf_[\w-]+", words(submit(boss, add, name="gw", role="gateway", pool="fund")))[0]
    assert "revoke it first" in words(submit(boss, add, name="gw", role="gateway"))
    book.client = Client(headers={"Authorization": f"Bearer {token}"})
    assert book.codes("buy", 1) == []
    act(boss, "/admin/common/apikey/", "revoke", ApiKey.objects.filter(name="gw"))
    assert book.post("orders/", {}).status_code == 401


def test_a_customers_login_is_made_with_its_pool(boss):
    typed = {"username": "ann", "password1": "a long phrase", "password2": "a long phrase"}
    assert "no pool named" in words(
        submit(boss, "/admin/auth/user/add/", **typed, **row("scope", pool="nope"))
    )
    assert not User.objects.filter(username="ann").exists()
    submit(boss, "/admin/auth/user/add/", **typed, **row("scope", pool="fund"))
    assert LoginScope.objects.get(user__username="ann").pool == "fund"
    assert (
        Event.objects.latest("seq").summary
        == "Created the login ann (pool from none to fund; active from none to on)"
    )


def test_a_customer_sees_only_its_subtree_even_as_superuser(book):
    book.fill("100 EUR", "125 USD", user="rival")
    alerts.raise_alert("TEST", "about rival", pool="rival")
    customer, open_to_it = superuser(pool="fund"), set()
    for model in admin.site._registry:
        page = customer.get(reverse(f"admin:{model._meta.app_label}_{model._meta.model_name}_changelist"))
        assert "rival" not in page.text
        open_to_it |= {model.__name__} if page.status_code == 200 else set()
    assert open_to_it == {"Pool", "Fill", "Event", "Alert"}
    assert customer.get(page_of("rival")).status_code == 302
    assert "rival" not in customer.get(page_of("trader")).text
    assert customer.get(f"{POOLS}add/").status_code == 403


def test_a_customer_cannot_move_a_pool_or_take_a_credential(book):
    apply_settings(user("second", "fund"))
    typed = {"parent": "", "expiry": "evergreen", "upside": "7", **row("credentials", id=5)}
    submit(superuser(pool="fund"), page_of("second"), reason="why", **typed)
    stored = book.get("pools/second/").json()
    assert (stored["parent"], stored["expiry"], stored["credentials"]) == ("fund", "settlement", [])
    assert stored["limits"] == {"upside": "7"}
