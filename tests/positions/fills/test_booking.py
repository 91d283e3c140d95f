from datetime import date, timedelta

import pytest
from django.db import IntegrityError

from positions import calendar
from positions.models import Fill
from positions.rules.dates.spot_date import spot_date
from tests.support import Api, apply_settings, fill_body, group, order_body, user


@pytest.fixture(autouse=True)
def users(desk):
    credential = {"id": 21, "venue": "FIX_Venue"}
    apply_settings(
        group(),
        user(parent="broker", mode="unplugged", credentials=[credential]),
        user("margin", expiry="evergreen"),
    )


def post(desk, **more):
    return desk.post("fills/", fill_body("100 EUR", "110 USD", exec_id="1") | more)


def test_a_fill_is_booked_once_by_whichever_way_it_names_its_user(desk):
    assert post(desk).status_code == 201
    assert post(desk, buy_amt=100.0).status_code == 200
    assert post(desk, user=None, credential_id=21).status_code == 200
    assert post(desk, venue_name="FIX_Venue").status_code == 200
    conflict = post(desk, sell_amt="111")
    assert (conflict.status_code, conflict.json()["field"]) == (409, "sell_amt")
    assert desk.amounts("EUR", "net", pool="broker") == ("100",)


def test_another_venue_date_or_user_is_another_fill(desk):
    yesterday = calendar.today() - timedelta(days=1)
    for more in ({}, {"venue_name": "other"}, {"trade_date": yesterday}, {"user": "margin"}):
        assert post(desk, **more).status_code == 201


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("user", "nobody"),
        ("user", "broker"),
        ("credential_id", 22),
        ("buy_ccy", "XXX"),
        ("sell_ccy", "EUR"),
        ("buy_amt", "0"),
        ("buy_amt", "-5"),
        ("sell_amt", "1e999999"),
        ("settle_date", "2001-01-01"),
        ("trade_date", "9999-12-31"),
        ("expires_at_settlement", False),
    ],
)
def test_a_bad_fill_names_its_field_and_nothing_of_its_list_is_stored(desk, field, value):
    response = desk.post(
        "fills/", [fill_body("1 EUR", "1 USD"), fill_body("1 EUR", "1 USD") | {field: value}]
    )
    assert (response.status_code, response.json()["field"]) == (400, f"[1].{field}")
    assert not Fill.objects.exists()


def test_a_bust_marks_the_fill_invalid_and_a_resend_does_not_undo_it(desk):
    post(desk)
    bust = {"user": "trader", "exec_id": "1", "trade_date": calendar.today()}
    assert [desk.post("fills/bust/", bust).json()["outcome"] for _ in range(2)] == ["busted", "seen"]
    assert post(desk).status_code == 200
    assert (desk.position()["currencies"], desk.listed("fills")[0]["validity"]) == ({}, False)
    assert desk.post("fills/bust/", bust | {"exec_id": "2"}).status_code == 404


def test_corrections_replace_each_other_whichever_id_they_name(desk):
    post(desk)
    for exec_id, amount in (("2", "101"), ("3", "102"), ("2", "101")):
        post(desk, exec_id=exec_id, corrects="1", buy_amt=amount)
    assert desk.amounts("EUR", "net") == ("102",)
    assert post(desk, exec_id="4", corrects="never").status_code == 404


def test_what_counts_depends_on_the_settlement_date_and_the_users_expiry(desk):
    today = calendar.today()
    past = {"trade_date": today - timedelta(days=2), "settle_date": today}
    desk.fill("1 EUR", "1 USD", **past)
    desk.fill("20 EUR", "1 USD", trade_date=today, settle_date=today)
    desk.fill("300 EUR", "1 USD", user="margin", **past)
    assert desk.amounts("EUR", "net") + desk.amounts("EUR", "net", pool="margin") == ("20", "300")
    assert desk.position(as_of=today - timedelta(days=1))["currencies"]["EUR"]["net"] == "1"


def test_totals_stay_exact_far_beyond_one_fills_range(desk):
    desk.post("fills/", [fill_body("999999999999999.99999999 EUR", "0.00000001 USD") for _ in range(100)])
    assert desk.amounts("EUR", "net") == ("99999999999999999.999999",)


def test_an_adjustment_is_an_internal_fill_with_a_reason_and_safe_to_retry(desk):
    body = {"adjustment_id": "fee-1", "currency": "EUR", "amount": "-12.5", "reason": "give-up fee"}
    assert desk.post("pools/trader/adjustments/", body | {"reason": " "}).json()["field"] == "reason"
    assert Api("gateway").post("pools/trader/adjustments/", body).status_code == 403
    assert [desk.post("pools/trader/adjustments/", body).status_code for _ in range(2)] == [201, 200]
    assert {code: held["net"] for code, held in desk.position()["currencies"].items()} == {"EUR": "-12.5"}
    assert desk.listed("fills")[0]["internal"]
    assert desk.listed("events", kind="fills.changed")[0]["reason"] == "give-up fee"


def test_an_event_of_two_users_fills_belongs_to_neither_even_if_one_has_expired(desk):
    desk.post(
        "fills/",
        [fill_body("1 EUR", "1 USD", user="margin"), fill_body("1 EUR", "1 USD", trade_date="2017-01-24")],
    )
    assert desk.listed("events", kind="fills.changed")[0]["pool"] == ""


def test_a_key_books_and_sees_fills_only_in_its_subtree(desk):
    post(desk, user="margin")
    gateway = Api("gateway", "broker")
    assert post(gateway, user="margin", exec_id="2").status_code == 403
    assert gateway.listed("fills") == gateway.listed("events", kind="fills.changed") == []
    assert gateway.get("pools/margin/position/").status_code == 404


@pytest.mark.parametrize(
    "damage", [{"buy_amt": -1}, {"sell_ccy": "EUR"}, {"validity": False}, {"exec_id": "2"}]
)
def test_the_database_itself_refuses_an_impossible_fill(desk, damage):
    post(desk)
    post(desk, exec_id="2")
    with pytest.raises(IntegrityError):
        Fill.objects.filter(exec_id="1").update(**damage)


@pytest.mark.parametrize(
    ("pair", "traded", "spot"),
    [
        ("EUR/USD", "2006-08-03", "2006-08-07"),
        ("EUR/USD", "2006-06-30", "2006-07-05"),
        ("EUR/USD", "2006-07-03", "2006-07-05"),
        ("EUR/GBP", "2006-06-30", "2006-07-05"),
        ("EUR/MXN", "2006-07-03", "2006-07-06"),
        ("EUR/USD", "2023-06-16", "2023-06-20"),
        ("USD/CAD", "2006-08-01", "2006-08-02"),
        ("EUR/CAD", "2006-08-01", "2006-08-03"),
        ("USD/TRY", "2006-07-03", "2006-07-05"),
        ("EUR/USD", "2024-03-28", "2024-04-03"),
        ("USD/JPY", "2024-12-30", "2025-01-07"),
        ("GBP/USD", "2024-08-22", "2024-08-27"),
        # The Fed works on the Friday before a Saturday holiday.
        ("EUR/USD", "2026-07-01", "2026-07-03"),
    ],
)
def test_spot_dates(pair, traded, spot):
    assert spot_date(*pair.split("/"), date.fromisoformat(traded)) == date.fromisoformat(spot)


def test_an_added_holiday_moves_spot_for_orders_and_fills(desk):
    desk.order("buy", 1)
    usual = desk.listed("orders")[0]["settle_date"]
    apply_settings(holidays={"EUR": [usual]})
    desk.order("buy", 1)
    post(desk)
    assert desk.listed("orders")[0]["settle_date"] == desk.listed("fills")[0]["settle_date"] > usual


def test_a_long_list_counts_fills_of_one_order_under_both_its_ids(desk):
    """They fall into two calls, and the second is prepared before the first is applied."""
    desk.patch("pools/trader/", {"mode": "normal", "limits": {"downside": "1000"}})
    desk.order("buy", 100, order_id="old")
    desk.order("buy", 100, order_id="new", replaces="old")
    desk.report("new", "replaced")
    others = [order_body("buy", 1) for _ in range(130)]
    desk.post("orders/", others)
    named = [(10, "old"), *((1, one["order_id"]) for one in others), (20, "new")]
    fills = [fill_body(f"{size} EUR", f"{size} USD", order_id=name) for size, name in named]
    assert desk.post("fills/", fills).status_code == 201
    assert desk.amounts("EUR", "bought", "buying") == ("160", "70")
