"""Position limits on every coming date, and the alert for trees without them."""

from datetime import timedelta

import pytest

from common.errors import Refused
from common.models import Alert
from positions import tasks
from positions.orders import archive
from positions.recovery import reconciliation, sync
from tests.support import Api, apply_settings, group, user


def rung(api, dates, usd="2750000"):
    """Buys for spot and sells for six months. Returns the reasons against the sale."""
    bought = api.order("buy", 2_500_000, price="1.1")
    assert bought["reasons"] == []
    api.fill("2500000 EUR", f"{usd} USD", order_id=bought["order_id"])
    sold = api.order("sell", 2_500_000, price="1.1", settle_date=dates.after_spot(182))
    if not sold["reasons"]:
        api.fill(f"{usd} USD", "2500000 EUR", order_id=sold["order_id"])
    return sold["reasons"]


def alerts(code):
    sync.review()
    archive.copy_orders()
    return list(Alert.objects.filter(code=code).order_by("pk").values_list("message", flat=True))


def test_the_ladder_stops_at_the_fourth_sale(api, dates):
    apply_settings(group(all_dates=True), user(parent="broker", downside=10_000_000))
    for peak in ("2750000.00", "5500000.00", "8250000.00"):
        assert rung(api, dates) == []
        position = api.position()
        assert position["measures"]["downside"] == "0.00"
        assert [(one["value"], one["peak_date"]) for one in position["usage"]] == [(peak, str(dates.spot))]
    assert rung(api, dates) == [
        {
            "code": "DOWNSIDE",
            "pool": "trader",
            "limit": "10000000.00",
            "value": "11000000.00",
            "peak_date": str(dates.spot),
        }
    ]
    assert alerts("DOWNSIDE") == [
        f"trader: downside will be 8250000.00 on {dates.spot}, 70% or more of the limit of 10000000.00"
    ]
    room = api.get(
        "pools/trader/headroom/",
        symbol="EUR/USD",
        side="sell",
        price="1.1",
        settle_date=dates.after_spot(182),
    ).json()
    assert (room["quantity"], room["binding"]["peak_date"]) == ("1590909.09", str(dates.spot))
    dates.roll_to(dates.spot)
    assert api.position()["measures"]["downside"] == "8250000.00"
    assert reconciliation.differences() == []


def test_without_the_flag_the_ladder_passes_and_alerts_once(api, dates):
    apply_settings(user(downside=10_000_000))
    for _ in range(3):
        rung(api, dates)
    tasks.look_ahead()
    assert alerts("BREACH_AHEAD") == []
    for _ in range(2):
        assert rung(api, dates) == []
        tasks.look_ahead()
    said = f"trader: downside will be 11000000.00 on {dates.spot}, above the limit of 10000000.00"
    assert alerts("BREACH_AHEAD") == [said]
    for limit in (20_000_000, 10_000_000):
        api.patch("pools/trader/", {"limits": {"downside": limit}})
        tasks.look_ahead()
    assert len(alerts("BREACH_AHEAD")) == 2


def test_a_raise_that_ends_with_the_roll_does_not_hide_a_breach(api, dates):
    apply_settings(user(downside=2_000_000))
    api.patch("pools/trader/", {"limits": {"downside": 9_000_000}, "until": "roll"})
    rung(api, dates)
    tasks.look_ahead()
    assert "above the limit of 2000000.00" in alerts("BREACH_AHEAD")[0]


def test_the_flag_takes_in_what_is_there_and_a_pool_that_is_over_can_close(api, dates):
    apply_settings(user(downside=10_000_000))
    for _ in range(4):
        rung(api, dates)
    api.order("sell", 100, price="1.1", settle_date=dates.after_spot(30))
    assert api.patch("pools/trader/", {"all_dates": True}).json()["all_dates"] is True
    assert api.position()["usage"][0]["value"] == "11000110.00"
    later = {"price": "1.1", "settle_date": dates.after_spot(182)}
    assert (api.codes("sell", 1, **later), api.codes("buy", 1000, **later)) == (["DOWNSIDE"], [])
    assert api.codes("sell", 1000, price="1.1") == []
    assert reconciliation.differences() == []


def test_small_orders_and_rate_moves_alert_exactly_at_the_crossing(api, dates):
    """Each is far below a percent of the limit, so the runtime knows the peak only roughly."""
    apply_settings(user(downside=1_000_000, all_dates=True))
    api.fill("635000 EUR", "698500 USD")
    api.fill("698500 USD", "635000 EUR", settle_date=dates.after_spot(182))
    for _ in range(13):
        assert api.codes("sell", 100, price="1.1", settle_date=dates.after_spot(90)) == []
    assert alerts("DOWNSIDE") == []
    api.post("rates/", {"rates": {"EUR": "1.10015"}})
    api.order("sell", 1, price="1.1")
    assert [message.split()[4] for message in alerts("DOWNSIDE")] == ["700025.44"]


def test_an_evergreen_users_order_counts_after_a_hedge_has_left(api, dates):
    pools = user(parent="broker"), user("margin", "broker", "evergreen")
    apply_settings(group(all_dates=True, currency={"EUR": 1000}, downside=10**9), *pools)
    api.fill("900 EUR", "990 USD")
    (reason,) = api.order("sell", 1500, price="1.1", user="margin")["reasons"]
    assert (reason["subject"], reason["value"], reason["peak_date"]) == ("EUR", "1500", str(dates.spot))


def test_only_a_root_has_the_flag_and_turning_it_off_waits(api, dates):
    with pytest.raises(Refused, match="only its root"):
        apply_settings(group(), user(parent="broker", all_dates=True))
    apply_settings(user(downside=100, four_eyes=True))
    assert api.patch("pools/trader/", {"all_dates": True}).status_code == 200
    reply = api.patch("pools/trader/", {"all_dates": False})
    assert (reply.status_code, reply.json()["all_dates"]) == (202, True)
    assert Api().post(f"approvals/{reply.json()['approval']}/approve/", {"reason": "ok"}).status_code == 200
    assert "all_dates" not in api.get("pools/trader/").json()


def test_a_peak_beyond_a_thousand_dates_is_found(api, dates):
    apply_settings(user(downside=2000, all_dates=True))
    last = dates.after_spot(1500)
    orders = [
        {
            "user": "trader",
            "order_id": str(n),
            "symbol": "USD/EUR",
            "side": "sell",
            "quantity": "1",
            "settle_date": dates.after_spot(n),
        }
        for n in range(1, 1200)
    ]
    for some in (orders[:600], orders[600:]):
        assert {one["decision"] for one in api.post("orders/", some).json()} == {"accepted"}
    api.fill("3000 USD", "3000 EUR", settle_date=last + timedelta(1))
    api.fill("3000 EUR", "3000 USD", settle_date=last)
    (reason,) = api.order("sell", 1, price="1.1", settle_date=last + timedelta(1))["reasons"]
    assert (reason["value"], reason["peak_date"]) == ("3301.10", str(last))


def test_a_short_swap_is_seen_on_top_of_a_position_that_changes_on_none_of_its_dates(api, dates):
    apply_settings(user(downside=1100, all_dates=True))
    api.fill("1089 USD", "990 EUR", settle_date=dates.after_spot(90))
    near, far = (dates.today + timedelta(days) for days in (2, 3))
    terms = {"price": "1.1", "settle_date": near, "far": {"settle_date": far, "price": "1.1"}}
    assert api.codes("buy", 11, **terms) == ["DOWNSIDE"]
    assert api.codes("buy", 10, **terms) == []
