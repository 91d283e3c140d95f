"""Fills that cannot be booked, and the Sessions page, API and metrics."""

import pytest
from django.urls import reverse

from fix.models import UnbookedFill
from positions.models import Fill
from tests import pages
from tests.fix.stage import report, soon
from tests.support import Api, apply_settings, group

pytestmark = pytest.mark.slow

LEGS = {"buy_ccy": "EUR", "buy_amt": "50", "sell_ccy": "USD", "sell_amt": "50"}


@pytest.fixture
def kept(stage, pair):
    """The id of a fill of 50 on an order of 100, in a symbol that the gateway does not know."""
    pair.order("A", 100)
    pair.fill("A", 50, 50, text="17=E 55=<b>7")
    return UnbookedFill.objects.get().pk


def settle(api, number, how, **body):
    return api.post(f"fix/unbooked-fills/{number}/{how}/", {"reason": "checked", **body})


@pytest.mark.parametrize(
    ("text", "more", "cause"),
    [
        ("55=XAU/EUR", [], "55 (Symbol): 'XAU/EUR' is not a pair"),
        ("17=first 32=99", [], "already booked with 10"),
        ("31=0", [], "31 (LastPx): must be above 0"),
        ("", [("32", "5")], "tag 32 is repeated"),
        ("167=FXSWAP", [], "swap"),
        ("150=H 19=never", [], "no fill 'never' to bust"),
        ("17=\x00", [], "control characters"),
    ],
    ids=["symbol", "conflict", "price", "repeat", "swap", "bust", "id"],
)
def test_a_fill_that_cannot_be_booked_is_kept_whole_once_and_stops_its_user(stage, pair, text, more, cause):
    pair.fill("A", 10, 10, text="17=first")
    text = report(f"11=A 150=F 39=1 32=50 31=1 14=60 {text}")
    sent = pair.says("8", text, more=more)
    pair.says("8", text, more=more, number=sent.number)
    (row,) = stage.api.listed("fix/unbooked-fills", open=True)
    assert cause in row["cause"]
    assert row["message"] == sent.raw.decode().replace("\x01", "|").replace("\x00", "?")
    assert len(stage.alerts("FILL_UNBOOKED")) == 1
    assert (pair.code("11=B 38=1"), stage.api.codes("buy", 1)) == ("FILL_UNBOOKED", ["FILL_UNBOOKED"])
    assert stage.api.codes("buy", 1, user="other") == []


def test_it_is_booked_as_it_stands_once_the_settings_explain_it(stage, pair, kept):
    refusal = settle(stage.api, kept, "book")
    assert (refusal.status_code, "still cannot be booked" in refusal.text) == (409, True)
    stage.define(symbols={"<b>7": {"symbol": "EUR/USD"}})
    assert [settle(stage.api, kept, how).status_code for how in ("book", "book", "dismiss")] == [
        200,
        200,
        409,
    ]
    assert stage.held() == (50, 50)
    pair.order("B", 1)


def test_it_is_booked_as_stated_on_the_desk_and_a_resend_changes_nothing(stage, pair, kept):
    browser, path = pages.login("settle_unbookedfill"), reverse("book-unbooked", args=[kept])
    assert "Is required" in pages.words(pages.submit(browser, path, reason="x", buy_ccy="EUR"), 400)
    assert pages.submit(browser, path, reason="asked the venue", **LEGS).status_code == 302
    pair.fill("A", 50, 50, text="17=E 55=<b>7", number=2)
    assert (stage.held(), Fill.objects.get().exec_id) == ((50, 50), "E")
    assert stage.api.listed("events", kind="fill.settled")[0]["reason"] == "asked the venue"
    pair.order("B", 1)


def test_a_contradicted_fill_that_is_booked_as_stated_corrects_the_first(stage, pair):
    for quantity in (40, 50):
        pair.fill("A", quantity, quantity, text="17=E")
    assert settle(stage.api, UnbookedFill.objects.get().pk, "book", fill=LEGS).status_code == 200
    assert stage.held() == (0, 50)


def test_its_user_trades_again_only_when_the_last_is_settled(stage, pair, kept):
    pair.fill("A", 1, 51, text="55=?")
    last = UnbookedFill.objects.latest("pk").pk
    assert settle(stage.api, kept, "dismiss", reason=" ").status_code == 400
    assert settle(stage.api, kept, "dismiss").status_code == 200
    assert pair.code("11=B 38=1") == "FILL_UNBOOKED"
    browser = pages.login("settle_unbookedfill")
    assert (
        pages.submit(browser, reverse("dismiss-unbooked", args=[last]), reason="a test trade").status_code
        == 302
    )
    pair.order("C", 1)
    assert (Fill.objects.count(), stage.api.listed("fix/unbooked-fills", open=True)) == (0, [])


@pytest.mark.parametrize("end_comes_first", [True, False])
def test_a_dismissed_fill_leaves_nothing_reserved_once_its_order_has_ended(
    stage, pair, kept, end_comes_first
):
    if end_comes_first:
        pair.report("11=A 150=4 39=4 14=50")
        assert stage.held() == (50, 0)
    settle(stage.api, kept, "dismiss")
    if not end_comes_first:
        pair.report("11=A 150=4 39=4 14=50")
    assert soon(lambda: stage.held() == (0, 0))


def test_a_bust_that_overtakes_its_fill_is_booked_when_the_fill_comes(stage, pair):
    pair.venue.number += 1
    pair.report("11=A 150=H 19=E")
    pair.fill("A", 50, 50, text="17=E", number=2)
    soon(lambda: UnbookedFill.objects.get().outcome == "booked")
    soon(lambda: stage.api.codes("buy", 1, dry_run=True) == [])
    assert soon(lambda: stage.held() == (0, 0))


def test_the_page_the_api_and_the_metrics_show_sessions_blocks_and_unbooked_fills(stage, pair, kept):
    pair.code("11=<i>B 38=1")
    (session,) = soon(
        lambda: [one for one in stage.api.get("fix/sessions/").json()["inline"] if one["blocked"]]
    )
    expected = {"venue": "SIM", "comp_id": "T", "user": "trader", "connected": True, "version": "FIX.4.4"}
    expected |= {"orders": 1, "blocked": 1, "fills": 1, "live_orders": 1}
    assert session.items() >= expected.items()
    assert session["latest_blocks"][0]["reasons"][0]["code"] == "FILL_UNBOOKED"

    page = pages.superuser().get("/sessions/")
    for text in (
        "T SIM trader Connected",
        "Order <i>B Fill unbooked",
        "'<b>7' is not a pair",
        "Book Dismiss",
    ):
        assert text in pages.words(page)
    assert not any(tag in page.text for tag in ("<b>", "<i>"))
    assert "Dismiss" not in pages.words(pages.login().get("/sessions/"))

    metrics = stage.api.client.get("/metrics").text
    for line in (
        'session_up{comp_id="T",venue="SIM"}',
        'blocked_total{comp_id="T",venue="SIM"}',
        "unbooked_fills",
    ):
        assert f"reflector_fix_{line} 1.0" in metrics

    pair.close()
    soon(lambda: not stage.api.get("fix/sessions/").json()["inline"][0]["connected"])
    stage.restart()
    soon(lambda: stage.running.gateway.credentials.by_key["SIM", "T"].is_published)
    assert "The trader disconnected" in pages.words(pages.login().get("/sessions/"))


def test_a_customer_sees_and_settles_only_its_own(stage, pair, kept):
    apply_settings(group(downside="777"))
    stage.log_on(header="49=T2 56=V").code("11=mine 38=900")
    soon(
        lambda: [
            one for one in stage.api.get("fix/sessions/", pool="other").json()["inline"] if one["blocked"]
        ]
    )
    browser, key = pages.superuser("other"), Api("risk", "other")
    text = pages.words(browser.get("/sessions/"))
    assert "mine Downside at a pool above yours" in text
    assert [word for word in ("trader", "777", "Unbooked") if word in text] == []
    assert "777" not in browser.get("/api/v1/fix/sessions/").text
    assert [one["user"] for one in key.get("fix/sessions/").json()["inline"]] == ["other"]
    assert key.listed("fix/unbooked-fills") == []
    for how in ("book", "dismiss"):
        assert settle(key, kept, how).status_code == 404
        assert browser.post(reverse(f"{how}-unbooked", args=[kept]), {"reason": "x"}).status_code == 404
