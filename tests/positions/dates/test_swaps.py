"""A swap is one order with one life, and its legs are booked, busted and corrected together."""

from datetime import timedelta

import pytest

from common.models import Alert
from common.redis import client
from positions import tasks
from positions.orders import archive
from positions.recovery import reconciliation, sync
from positions.rules.dates.settlement_days import settles_on
from positions.rules.dates.spot_date import spot_date
from rates import holds
from tests import support
from tests.support import apply_settings, fill_body, order_body, user


@pytest.fixture
def desk(api, dates):
    """Long EUR 9,000,000 for spot, which is 99% of its limit."""
    apply_settings(user(downside=10_000_000, all_dates=True))
    api.fill("9000000 EUR", "9900000 USD")
    return api


def swap(dates, quantity=9_000_000, far_price="1.1021", **more):
    far = {"settle_date": dates.after_spot(31), "price": far_price} | more.pop("far", {})
    return order_body("sell", quantity, price="1.1", far=far, **{"order_id": "S1", **more})


def swap_fill(dates, share=1, **more):
    far = {
        "settle_date": dates.after_spot(31),
        "buy_amt": int(9_000_000 * share),
        "sell_amt": int(9_918_900 * share),
    }
    return fill_body(
        f"{9_900_000 * share:.0f} USD",
        f"{far['buy_amt']} EUR",
        far=far,
        **{"order_id": "S1", "exec_id": "E1", **more},
    )


def codes(api, body):
    return [reason["code"] for reason in api.post("orders/", body).json()["reasons"]]


def standing(api):
    position = api.position()
    return position["usage"][0]["value"], position["measures"]["pending"], position["live_orders"]


def test_a_position_at_99_percent_is_rolled_by_a_tom_next_swap_once(desk, dates):
    dates.roll_to(dates.spot - timedelta(1))
    days = (dates.after_spot(n) for n in range(1, 9))
    following = next(day for day in days if settles_on("EUR", day) and settles_on("USD", day))
    terms = {"settle_date": dates.spot, "far": {"settle_date": following}, "far_price": "1.1001"}
    assert codes(desk, swap(dates, **terms)) == []
    assert codes(desk, swap(dates, order_id="S2", **terms)) == ["DOWNSIDE"]
    fill = swap_fill(dates, settle_date=dates.spot)
    fill["far"] |= {"settle_date": following, "sell_amt": 9_900_900}
    assert desk.post("fills/", fill).status_code == 201
    assert standing(desk) == ("9900900.00", "0.00", 0)
    dates.roll_to(dates.spot)
    assert (desk.amounts("EUR", "net"), desk.amounts("USD", "net")) == (("9000000",), ("-9900900",))
    assert reconciliation.differences() == []


def test_its_life(desk, dates):
    assert codes(desk, swap(dates)) == []
    assert (desk.amounts("EUR", "buying", "selling"), desk.amounts("USD", "buying", "selling")) == (
        ("0", "0"),
        ("0", "18900"),
    )
    assert standing(desk) == ("9918900.00", "9909450.00", 1)
    desk.post("fills/", swap_fill(dates, 0.5))
    assert standing(desk) == ("9918900.00", "4954725.00", 1)
    assert desk.post("fills/", swap_fill(dates, 0.5)).json()["outcome"] == "seen"
    assert desk.post("fills/", swap_fill(dates, 0.25, exec_id="E2", corrects="E1")).status_code == 201
    assert standing(desk) == ("9918900.00", "7432087.50", 1)
    sync.rebuild_all(cause="test", actor="test")
    assert standing(desk) == ("9918900.00", "7432087.50", 1)
    far_id = f"E1:{dates.after_spot(31):%Y%m%d}"
    assert (
        desk.post("fills/bust/", {"user": "trader", "exec_id": far_id, "trade_date": dates.today}).json()[
            "outcome"
        ]
        == "busted"
    )
    assert [one["validity"] for one in desk.listed("fills", order_id="S1")] == [False] * 4
    assert standing(desk) == ("9918900.00", "9909450.00", 1)
    assert codes(desk, swap(dates, far_price="1.12", order_id="S2", replaces="S1")) == ["DOWNSIDE"]
    assert codes(desk, swap(dates, far_price="1.105", order_id="S3", replaces="S1")) == []
    assert standing(desk)[0] == "9945000.00"
    desk.report("S1", "canceled")
    assert standing(desk) == ("9900000.00", "0.00", 0)
    assert reconciliation.differences() == []


def test_a_leg_alone_frees_only_itself_also_through_a_resync(desk, dates):
    codes(desk, swap(dates))
    desk.fill("9900000 USD", "9000000 EUR", order_id="S1")
    assert (desk.amounts("EUR", "net", "buying"), standing(desk)[2]) == (("0", "9000000"), 1)
    client().flushall()
    tasks.keep_in_step()
    assert desk.post("orders/resync/", {"user": "trader", "orders": [swap(dates)]}).json()["adopted"] == [
        "S1"
    ]
    assert desk.amounts("EUR", "net", "buying", "selling") == ("0", "9000000", "0")
    desk.fill("9000000 EUR", "9918900 USD", order_id="S1")
    assert desk.listed("fills")[0]["settle_date"] == str(dates.after_spot(31))
    assert standing(desk) == ("9918900.00", "0.00", 0)
    archive.copy_orders()
    assert not Alert.objects.filter(code__in=["UNKNOWN_ORDER", "OVERFILL"])


def test_a_fill_that_is_booked_while_redis_is_away_frees_both_legs_at_the_rebuild(desk, dates, monkeypatch):
    codes(desk, swap(dates))
    archive.copy_orders()
    with monkeypatch.context() as patch:
        patch.setattr("positions.runtime.posting_steps.apply", lambda *_, **__: support.redis_is_away())
        assert desk.post("fills/", swap_fill(dates, 0.5)).status_code == 503
    client().flushall()
    tasks.keep_in_step()
    assert standing(desk) == ("9918900.00", "4954725.00", 1)


def test_a_report_with_both_legs_completes_one_that_had_only_the_near_leg(desk, dates):
    codes(desk, swap(dates))
    desk.post("fills/", swap_fill(dates) | {"far": None})
    assert [desk.post("fills/", swap_fill(dates)).json()["outcome"] for _ in range(2)] == ["booked", "seen"]
    assert standing(desk) == ("9918900.00", "0.00", 0)
    desk.post("fills/", swap_fill(dates, validity=False))
    assert [one["validity"] for one in desk.listed("fills", order_id="S1")] == [False, False]


@pytest.mark.parametrize(
    ("far", "more", "field", "status"),
    [
        ({"sell_amt": 9_000_000}, {}, "far.sell_amt", 409),
        ({"settle_date": "2199-01-01"}, {}, "far.settle_date", 409),
        (None, {"exec_id": "E2", "corrects": "E1"}, "far", 400),
    ],
)
def test_a_report_that_contradicts_a_swap_changes_nothing(desk, dates, far, more, field, status):
    desk.post("fills/", first := swap_fill(dates))
    reply = desk.post("fills/", first | {"far": far and first["far"] | far} | more)
    assert (reply.status_code, reply.json()["field"]) == (status, field)
    assert [one["validity"] for one in desk.listed("fills", order_id="S1")] == [True, True]


@pytest.mark.parametrize("route", ["orders/", "fills/"])
def test_a_malformed_one_gets_400_with_the_field(desk, dates, route):
    good = swap(dates) if route == "orders/" else swap_fill(dates)
    for far, field in (
        ({"settle_date": dates.spot}, "far.settle_date"),
        ({"fixing_date": dates.spot}, "far.fixing_date"),
    ):
        bad = good | {"far": good["far"] | far}
        for body, place in ((bad, ""), ([good | {"order_id": "other"}, bad], "[1].")):
            reply = desk.post(route, body)
            assert (reply.status_code, reply.json()["field"]) == (400, place + field)
    assert standing(desk) == ("9900000.00", "0.00", 0)


def test_a_retry_keeps_its_answer_when_spot_has_reached_the_far_date(desk, dates):
    body = swap(dates, far={"settle_date": dates.after_spot(1)})
    codes(desk, body)
    dates.roll_to(dates.spot)
    assert desk.post("orders/", body).json()["repeated"] is True


@pytest.mark.parametrize("is_as_listed", [True, False])
def test_a_replace_may_state_a_far_date_that_spot_has_passed_either_way(desk, dates, is_as_listed):
    far = {"settle_date": dates.after_spot(1)}
    assert codes(desk, swap(dates, 5, far=far)) == []
    dates.roll_to(dates.spot)
    listed = {"settle_date": spot_date("EUR", "USD", dates.spot)}
    assert (
        codes(desk, swap(dates, 4, order_id="S2", replaces="S1", far=listed if is_as_listed else far)) == []
    )


def test_a_settlement_user_needs_all_dates(api, dates):
    apply_settings(user(downside=10**8), user("margin", expiry="evergreen", downside=20_000))
    assert (codes(api, swap(dates)), codes(api, swap(dates, user="margin"))) == (["NO_LIMIT"], [])


def test_without_prices_the_points_may_go_either_way(desk, dates):
    at_market = swap(dates, 365_000, None, settle_date=dates.spot) | {"price": None}
    at_market["far"]["settle_date"] = dates.after_spot(10)
    assert codes(desk, at_market) == []
    # 10 days at 10% a year, of 365,000 x 1.1 x 1.01.
    assert desk.amounts("USD", "buying", "selling") == ("1111", "1111")
    assert (
        codes(
            desk, at_market | {"order_id": "S2", "replaces": "S1", "settle_date": None, "quantity": "730000"}
        )
        == []
    )
    assert desk.amounts("USD", "buying", "selling") == ("2222", "2222")


@pytest.mark.parametrize("code", ["DEESCALATION", "DAILY_LOSS", "RATE_HELD"])
def test_where_only_closing_orders_pass_a_position_is_rolled_once(desk, dates, code):
    desk.patch("pools/trader/", {"limits": {"downside": 10**9, "daily_loss": 0}})
    if code == "DEESCALATION":
        desk.patch("pools/trader/", {"mode": "deescalation"})
    elif code == "DAILY_LOSS":
        desk.post("rates/", {"rates": {"EUR": "1.09"}})
    else:
        holds.place({"EUR": holds.Cause("it is wrong", ())}, actor="test")
    assert codes(desk, swap(dates, order_id="opens") | {"side": "buy"}) == [code]
    assert codes(desk, swap(dates, 100, order_id="grows", far={"quantity": "101"})) == [code]
    assert codes(desk, swap(dates)) == []
    assert codes(desk, swap(dates, order_id="again")) == [code]


def test_each_leg_settles_on_its_date_and_the_larger_is_its_size(desk, dates):
    limits = {"daily_settlement": 9_910_000, "single_order": 9_905_000, "daily_volume": 19_805_000}
    desk.patch("pools/trader/", {"limits": limits})
    reasons = desk.post("orders/", swap(dates)).json()["reasons"]
    assert {one["code"]: (one["value"], one.get("subject")) for one in reasons} == {
        "SINGLE_ORDER": ("9909450.00", None),
        "DAILY_SETTLEMENT": ("9918900.00", str(dates.after_spot(31))),
        "DAILY_VOLUME": ("19809450.00", None),
    }
    desk.post("fills/", swap_fill(dates))
    assert (
        next(one["value"] for one in desk.position()["usage"] if one["code"] == "DAILY_VOLUME")
        == "19809450.00"
    )


def test_headroom_takes_a_swap(desk, dates):
    asked = {"symbol": "EUR/USD", "side": "sell", "price": "1.1", "far_price": "1.25"}
    assert desk.get("pools/trader/headroom/", **asked).json()["field"] == "far_settle_date"
    room = desk.get("pools/trader/headroom/", **asked, far_settle_date=dates.after_spot(31)).json()
    # Today it adds only its points, 0.15 a euro, to the 9,900,000.
    assert 666_666 < float(room["quantity"]) < 666_667
