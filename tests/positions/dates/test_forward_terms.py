"""NDFs, forward points, and the limits on what a client may trade."""

from datetime import timedelta

import pytest
from django.utils import timezone

from positions.recovery import reconciliation, sync
from reflector_site.settings_files import settings_file
from tests.support import Api, apply_settings, fill_body, order_body, user


def gain(api):
    return api.position()["daily_gain"]


def test_an_ndf_counts_through_its_fixing_date_and_is_never_paid(api, dates):
    apply_settings(user(downside=1000, daily_settlement=0))
    terms = {"symbol": "USD/KRW", "price": "1250", "settle_date": dates.today + timedelta(9)}
    fixes = dates.today + timedelta(2)
    assert api.codes("sell", 900, **terms) == ["DAILY_SETTLEMENT"]
    assert api.codes("sell", 900, **terms, fixing_date=fixes, order_id="N") == []
    assert api.codes("sell", 900, **terms, fixing_date=fixes) == ["DOWNSIDE"]
    api.fill("1125000 KRW", "900 USD", order_id="N")
    assert api.listed("fills")[0]["fixing_date"] == str(fixes)
    dates.roll_to(fixes)
    assert [(one["code"], one["value"]) for one in api.position()["usage"]] == [("DOWNSIDE", "900.00")]
    dates.roll_to(fixes + timedelta(1))
    assert (api.position()["currencies"], reconciliation.differences()) == ({}, [])


def test_a_later_report_adds_the_fixing_date(api, dates):
    apply_settings(user(downside=1000, daily_settlement=1000, all_dates=True))
    body = fill_body("1125000 KRW", "900 USD", settle_date=dates.after_spot(9))
    api.post("fills/", body)
    assert api.post("fills/", body | {"fixing_date": dates.spot}).json()["outcome"] == "seen"
    assert [one["code"] for one in api.position()["usage"]] == ["DOWNSIDE"]
    assert api.post("fills/", body | {"fixing_date": dates.today}).status_code == 409
    assert reconciliation.differences() == []


def test_only_a_non_deliverable_currency_fixes_and_not_after_settlement(api, dates):
    apply_settings(user(downside=1000))
    body = order_body("buy", 1, settle_date=dates.after_spot(9), fixing_date=dates.spot)
    assert "non_deliverable" in api.post("orders/", body).text
    apply_settings(currencies={"EUR": {"rate": "1.1", "non_deliverable": True}})
    assert api.post("orders/", body).json()["decision"] == "accepted"
    late = api.post("orders/", body | {"order_id": "late", "fixing_date": dates.after_spot(10)})
    assert (late.status_code, late.json()["field"]) == (400, "fixing_date")


@pytest.mark.parametrize(
    ("usd", "expected"),
    [(22_100_000, "0.00"), (21_900_000, "0.00"), (21_460_000, "-100000.00"), (22_540_000, "100000.00")],
)
def test_points_are_no_gain_up_to_the_allowance(api, dates, usd, expected):
    """73 days at 10% a year are 2%, or 440,000."""
    apply_settings(user(downside=1), user("swapper", downside=1))
    api.fill(f"{usd} USD", "20000000 EUR", settle_date=dates.after_spot(73))
    far = {"settle_date": dates.after_spot(73), "buy_amt": usd, "sell_amt": 20_000_000}
    api.fill("20000000 EUR", "22000000 USD", far=far, user="swapper")
    for _ in range(2):
        assert (gain(api), api.position("swapper")["daily_gain"]) == (expected, expected)
        sync.rebuild_all(cause="test", actor="test")


def test_a_forward_keeps_the_cross_of_its_trade_time_through_a_correction(api, dates):
    apply_settings(user(downside=1))
    traded, settles = timezone.now(), dates.after_spot(365)
    api.post("rates/", {"rates": {"EUR": "1.12"}})
    api.fill("1000 EUR", "1130 USD", settle_date=settles, transact_time=traded.isoformat(), exec_id="E1")
    assert gain(api) == "20.00"
    api.fill("2000 EUR", "2260 USD", corrects="E1")
    assert gain(api) == "40.00"


def test_a_fill_that_turns_out_to_be_a_forward_loses_its_points(api, dates):
    apply_settings(user(downside=1))
    api.post("fills/", body := fill_body("1000 EUR", "1130 USD"))
    api.post("rates/", {"rates": {"EUR": "1.12"}})
    assert gain(api) == "-10.00"
    api.post("fills/", body | {"settle_date": dates.after_spot(365)})
    assert (gain(api), reconciliation.differences()) == ("20.00", [])


def test_the_band_is_wider_by_the_allowance(api, dates):
    apply_settings(user(downside=1000, price_band=1, all_dates=True))
    later = dates.after_spot(73)
    assert api.codes("buy", 1, price="1.133", settle_date=later) == []
    (reason,) = api.order("sell", 1, price="1.1", far={"settle_date": later, "price": "1.1331"})["reasons"]
    assert (reason["limit"], reason["value"], reason["detail"]) == ("3", "3.0091", "the far leg")
    apply_settings(currencies={"EUR": {"rate": "1.1", "carry_percent": 50}})
    assert api.codes("buy", 1, price="1.221", settle_date=later) == []


def test_an_old_export_leaves_a_carry_that_was_changed_since(dates):
    apply_settings(currencies={"EUR": {"rate": "1.1", "carry_percent": 50}})
    exported = settings_file.parse(settings_file.render(settings_file.export()))
    apply_settings(currencies={"EUR": {"rate": "1.1", "carry_percent": 5}})
    settings_file.apply(exported, actor="test")
    assert settings_file.export().currencies["EUR"].carry_percent == 5


def test_tenor_days(api, dates):
    apply_settings(user(downside=1000, tenor_days=30, all_dates=True))
    last = dates.today + timedelta(30)
    assert api.codes("buy", 1, settle_date=last) == []
    (reason,) = api.order("buy", 1, far={"settle_date": last + timedelta(1)})["reasons"]
    assert (reason["code"], reason["limit"], reason["value"]) == ("TENOR_DAYS", "30", "31")


def refused(api, dates):
    later = dates.after_spot(30)
    orders = [
        {},
        {"settle_date": later},
        {"far": {"settle_date": later}},
        {"symbol": "USD/KRW", "price": None, "settle_date": later, "fixing_date": later},
    ]
    return [one["subject"] for more in orders for one in api.order("buy", 10, **more)["reasons"]]


def test_products(api, dates):
    apply_settings(user(downside=1000, products=["swap", "spot"], all_dates=True))
    assert refused(api, dates) == ["forward", "ndf"]
    uneven = {"settle_date": dates.after_spot(30), "quantity": "100"}
    assert [one["subject"] for one in api.order("buy", 1, far=uneven)["reasons"]] == ["forward"]
    api.patch("pools/trader/", {"limits": {"products": ["forward", "spot"]}, "until": "roll"})
    assert refused(api, dates) == ["swap", "ndf"]
    dates.roll_to(dates.today + timedelta(1))
    assert refused(api, dates) == ["forward", "ndf"]
    api.patch("pools/trader/", {"limits": {"products": []}})
    assert refused(api, dates) == ["spot", "forward", "swap", "ndf"]


@pytest.mark.parametrize(
    ("asked", "at_once", "in_the_end"),
    [
        (["spot", "ndf"], ["forward", "swap", "ndf"], ["forward", "swap"]),
        (["ndf"], ["spot", "forward", "swap", "ndf"], ["spot", "forward", "swap"]),
        (None, ["swap", "ndf"], []),
    ],
)
def test_with_four_eyes_a_product_is_taken_away_at_once_and_a_new_one_waits(
    api, dates, asked, at_once, in_the_end
):
    apply_settings(user(downside=1000, products=["spot", "forward"], all_dates=True, four_eyes=True))
    number = api.patch("pools/trader/", {"limits": {"products": asked}}).json()["approval"]
    assert refused(api, dates) == at_once
    assert Api().post(f"approvals/{number}/approve/", {"reason": "ok"}).status_code == 200
    assert refused(api, dates) == in_the_end
    assert api.get("pools/trader/").json()["limits"].get("products") == asked
