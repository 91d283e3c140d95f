from datetime import timedelta

import pytest

from positions import calendar
from positions.models import Pool
from positions.recovery import sync
from tests.nodes import eventually
from tests.support import apply_settings, group, user

WIDE = "1000000000"


def test_an_order_on_the_limit_passes_and_one_cent_more_does_not(desk):
    apply_settings(group(downside="1000"), user(parent="broker"))
    assert desk.order("buy", "1000.01")["reasons"] == [
        {"code": "DOWNSIDE", "pool": "broker", "limit": "1000.00", "value": "1000.01"}
    ]
    assert desk.order("buy", "1000", order_id="A1") == {
        "order_id": "A1",
        "decision": "accepted",
        "reasons": [],
    }
    assert desk.codes("buy", "0.01") == ["DOWNSIDE"]


@pytest.mark.parametrize(
    ("limit", "quantity", "passes"),
    [
        # A half cent goes to the even cent, which no double can be trusted to see.
        ("1000", "1000.005", True),
        ("1000", "1000.00500001", False),
        ("1000.01", "1000.015", False),
        ("1000.01", "1000.01499999", True),
        ("999999999999999.98", "999999999999999.985", True),
        ("999999999999999.98", "999999999999999.98500001", False),
    ],
)
def test_values_are_compared_at_whole_cents_at_any_size(desk, limit, quantity, passes):
    apply_settings(user(downside=limit))
    assert desk.codes("sell", quantity) == ([] if passes else ["DOWNSIDE"])


def test_the_five_measures_follow_their_formulas(desk):
    apply_settings(user(downside=WIDE))
    desk.fill("100 EUR", "110 USD")
    desk.fill("30 USD", "20 GBP")
    desk.order("sell", 150, "EUR/GBP", "0.5")
    # up: EUR 100, GBP 55, USD -80. down: EUR 50, GBP 20, USD 80.
    assert desk.position()["measures"] == {
        "downside": "170.00",
        "upside": "210.00",
        "exposure": "210.00",
        "displacement": "210.00",
        "pending": "150.00",
    }


def test_every_broken_limit_of_every_pool_is_listed(desk):
    limits = dict.fromkeys(
        ("downside", "upside", "exposure", "displacement", "pending", "single_order"), "10"
    )
    apply_settings(group(daily_settlement="5"), user(parent="broker", live_orders=0, **limits))
    reasons = desk.order("buy", 100, "GBP/EUR", "1.9")["reasons"]
    assert {(r["pool"], r["code"]): r["value"] for r in reasons} == {
        ("trader", "DOWNSIDE"): "190.00",
        ("trader", "UPSIDE"): "200.00",
        ("trader", "EXPOSURE"): "390.00",
        ("trader", "DISPLACEMENT"): "200.00",
        ("trader", "PENDING"): "195.00",
        ("trader", "SINGLE_ORDER"): "195.00",
        ("trader", "LIVE_ORDERS"): "1",
        ("broker", "DAILY_SETTLEMENT"): "190.00",
    }
    assert desk.position()["currencies"] == {}


def test_a_group_nets_its_children(desk):
    apply_settings(group(exposure="100"), user("one", "broker"), user("two", "broker"))
    desk.fill("100 EUR", "100 USD", user="one")
    assert desk.codes("buy", 1, user="two") == ["EXPOSURE"]
    desk.fill("60 USD", "60 EUR", user="two")
    assert desk.codes("buy", 60, user="two") == []


def test_without_a_nop_limit_on_the_path_nothing_passes(desk):
    apply_settings(group(pending=WIDE), user(parent="broker", single_order=WIDE))
    assert desk.codes("buy", 1) == ["NO_LIMIT"]


def test_a_pool_pushed_over_by_a_rate_move_can_close_but_not_open(desk):
    apply_settings(user(downside="1000"))
    desk.fill("1000 USD", "1000 EUR")
    desk.post("rates/", {"rates": {"EUR": "1.2"}})
    assert desk.position()["measures"]["downside"] == "1200.00"
    assert desk.codes("sell", 1, price="1.2") == ["DOWNSIDE"]
    assert desk.codes("buy", 500, price="1.2") == []


def test_volatility_weighs_only_its_own_pool_and_not_the_single_order(desk):
    apply_settings(
        group(upside="1000"), user(parent="broker", upside="900", single_order="300", volatility={"EUR": "3"})
    )
    assert desk.codes("buy", "300.01") == ["UPSIDE", "SINGLE_ORDER"]
    assert desk.codes("buy", 300) == []
    assert desk.position("broker")["measures"]["upside"] == "300.00"


def test_a_currency_limit_is_in_its_currency_and_shuts_out_the_others(desk):
    apply_settings(user(downside=WIDE, currency={"GBP": "100"}))
    assert desk.order("sell", "100.00000001", "GBP/USD", "2")["reasons"] == [
        {"code": "CURRENCY", "pool": "trader", "limit": "100", "value": "100.00000001", "subject": "GBP"}
    ]
    assert desk.codes("sell", 100, "GBP/USD", "2") == []
    assert desk.codes("buy", 100, "GBP/USD", "2") == []
    assert desk.codes("buy", 1) == ["CURRENCY"]


def test_a_basket_sums_its_currencies_and_shuts_out_the_others(desk):
    apply_settings(
        user(downside=WIDE, baskets=[{"name": 'a"b', "currencies": ["EUR", "GBP"], "limit": "300"}])
    )
    assert desk.codes("buy", 100) == []
    (reason,) = desk.order("sell", "100.01", "GBP/USD", "2")["reasons"]
    assert (reason["code"], reason["subject"], reason["value"]) == ("BASKET", 'a"b', "300.02")
    assert desk.codes("sell", 100, "GBP/USD", "2") == []
    assert desk.codes("buy", 1, "USD/CHF") == ["BASKET"]


def test_daily_settlement_counts_fills_and_orders_of_one_date_even_if_set_later(desk):
    apply_settings(user(downside=WIDE))
    first, second = (calendar.today() + timedelta(days=ahead) for ahead in (5, 6))
    desk.fill("60 EUR", "60 USD", settle_date=first)
    desk.order("buy", 30, settle_date=first)
    desk.patch("pools/trader/", {"limits": {"daily_settlement": "100"}})
    assert desk.codes("buy", "10.01", settle_date=first) == ["DAILY_SETTLEMENT"]
    assert desk.codes("buy", 10, settle_date=first) == []
    assert desk.codes("buy", 100, settle_date=second) == []


def test_live_orders_are_counted_until_they_end_and_a_replace_is_not_one_more(desk):
    apply_settings(user(downside=WIDE, live_orders=1))
    desk.order("buy", 1, order_id="A")
    assert desk.codes("buy", 1) == ["LIVE_ORDERS"]
    assert desk.codes("buy", 2, replaces="A") == []
    desk.report("A", "canceled")
    assert desk.codes("buy", 1) == []


def test_the_order_rate_counts_rejections_and_raises_but_not_retries_dry_runs_or_cuts(desk):
    apply_settings(user(downside="100", order_rate={"count": 3, "seconds": 3600}))
    for _ in range(3):
        assert desk.codes("buy", 10, order_id="A") == []
        assert desk.codes("buy", 10, dry_run=True) == []
    assert desk.codes("buy", 1000) == ["DOWNSIDE"]
    assert desk.codes("buy", 20, replaces="A") == []
    assert desk.codes("buy", 5, replaces="A") == []
    assert desk.order("buy", 1)["reasons"] == [
        {"code": "ORDER_RATE", "pool": "trader", "limit": "3", "value": "4"}
    ]
    assert desk.report("A", "canceled") == "applied"


def test_the_order_rate_window_rolls_on(desk):
    apply_settings(user(downside=WIDE, order_rate={"count": 1, "seconds": 1}))
    batch = [
        {"user": "trader", "order_id": n, "symbol": "EUR/USD", "side": "buy", "quantity": 1} for n in "AB"
    ]
    assert [one["decision"] for one in desk.post("orders/", batch).json()] == ["accepted", "rejected"]
    eventually(lambda: desk.codes("buy", 1, dry_run=True) == [])


@pytest.mark.parametrize("mode", ["locked", "unplugged"])
def test_the_strictest_mode_on_the_path_holds_from_the_next_order(desk, mode):
    apply_settings(group(downside=WIDE), user(parent="broker"))
    desk.order("buy", 10, order_id="A")
    desk.patch("pools/trader/", {"mode": "deescalation"})
    desk.patch("pools/broker/", {"mode": mode, "reason": "margin call"})
    assert desk.order("buy", 1)["reasons"] == [{"code": mode.upper(), "pool": "broker"}]
    assert desk.codes("buy", 5, replaces="A") == [mode.upper()]
    assert desk.report("A", "canceled") == "applied"
    standing = desk.post("heartbeat/", {"pool": "trader"}).json()
    assert (standing["mode"], standing["cancel_all"]) == (mode, mode == "unplugged")
    assert desk.listed("events", kind="pools.changed")[0]["reason"] == "margin call"


def test_deescalation_accepts_only_what_closes_with_live_orders_counted(desk):
    apply_settings(user(downside=WIDE, mode="deescalation"))
    desk.fill("100 EUR", "100 USD")
    assert desk.codes("buy", 1) == ["DEESCALATION"]
    assert desk.codes("sell", "100.01") == ["DEESCALATION"]
    assert desk.codes("sell", 50, "EUR/GBP", "0.5") == ["DEESCALATION"]
    assert desk.codes("sell", 60) == []
    assert desk.codes("sell", 41) == ["DEESCALATION"]
    assert desk.codes("sell", 40) == []


def test_a_silent_gateway_counts_as_unplugged_until_it_is_heard_again(desk):
    apply_settings(
        group(downside=WIDE), user(parent="broker", heartbeat_seconds=3600), user("other", "broker")
    )
    assert desk.codes("buy", 1) == []
    # As if the switch had been set two hours ago.
    Pool.objects.filter(name="trader").update(heartbeat_set_at="2020-01-01T00:00Z")
    sync.rebuild_all(cause="test", actor="test")
    assert desk.codes("buy", 1) == ["UNPLUGGED"]
    assert desk.position()["mode"] == "unplugged"
    desk.post("heartbeat/", {"pool": "other"})
    desk.patch("pools/trader/", {"limits": {"downside": WIDE}})
    assert desk.codes("buy", 1) == ["UNPLUGGED"]
    assert desk.post("heartbeat/").json()["mode"] == "normal"
    assert desk.codes("buy", 1) == []


def test_the_switch_trips_by_itself(desk):
    apply_settings(user(downside=WIDE, heartbeat_seconds=1))
    desk.post("heartbeat/", {"user": "trader"})
    eventually(lambda: desk.codes("buy", 1, dry_run=True) == ["UNPLUGGED"])


def test_a_heartbeat_names_the_unplugged_pools_below(desk):
    apply_settings(group(), user(parent="broker", mode="unplugged"), user("stranger", mode="unplugged"))
    standing = desk.post("heartbeat/", {"pool": "broker"}).json()
    assert (standing["cancel_all"], standing["unplugged"]) == (False, ["trader"])


def test_a_stale_rate_stops_orders_that_rest_on_it_until_it_is_confirmed(desk):
    apply_settings(user(downside=WIDE, max_rate_age_seconds=600))
    assert desk.codes("buy", 1) == []
    (reason,) = desk.order("buy", 1, "USD/CHF")["reasons"]
    assert (reason["code"], reason["subject"], reason["limit"]) == ("RATE_STALE", "CHF", "600")
    desk.fill("1 CHF", "1 USD")
    assert desk.codes("buy", 1) == ["RATE_STALE"]
    same = desk.get("rates/").json()["rates"]["CHF"]
    assert desk.post("rates/", {"rates": {"CHF": same}}).json()["outcome"] == "unchanged"
    assert desk.codes("buy", 1) == []


@pytest.mark.parametrize("pool", ["trader", "broker"])
def test_headroom_is_the_largest_order_that_passes(desk, pool):
    apply_settings(group(downside="1000"), user(parent="broker", upside="5000"))
    desk.fill("100 EUR", "100 USD")
    found = desk.get(f"pools/{pool}/headroom/", symbol="EUR/USD", side="buy").json()
    assert (found["quantity"], found["binding"]["code"], found["binding"]["pool"]) == (
        "891.09",
        "DOWNSIDE",
        "broker",
    )
    assert desk.codes("buy", "891.10", price=None) == ["DOWNSIDE"]
    assert desk.codes("buy", "891.09", price=None) == []


def test_a_locked_pool_has_no_headroom(desk):
    apply_settings(user(downside=WIDE, mode="locked"))
    found = desk.get("pools/trader/headroom/", symbol="EUR/USD", side="sell").json()
    assert (found["quantity"], found["binding"]["code"]) == ("0", "LOCKED")


@pytest.mark.parametrize(
    ("patch", "field"),
    [
        ({"limits": {"downsid": "1"}}, "limits.downsid"),
        ({"limits": {"downsid": None}}, "limits.downsid"),
        ({"limits": {"downside": "-1"}}, "limits.downside"),
        ({"mode": "off"}, "mode"),
        ({"parent": None}, "parent"),
    ],
)
def test_a_bad_change_of_limits_is_refused_whole(desk, patch, field):
    apply_settings(user(downside="5"))
    response = desk.patch("pools/trader/", {"mode": "locked", **patch})
    assert (response.status_code, response.json()["field"]) == (400, field)
    assert desk.codes("buy", 5) == []


def test_a_change_of_limits_keeps_what_it_does_not_name(desk):
    apply_settings(user(downside="5", upside="6", pending="7"))
    changed = desk.patch("pools/trader/", {"limits": {"downside": 50, "pending": None}}).json()
    assert changed["limits"] == {"downside": "50", "upside": "6"}
    assert desk.codes("buy", 10) == ["UPSIDE"]
