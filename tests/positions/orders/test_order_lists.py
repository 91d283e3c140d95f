"""Lists are cut into short calls, and a dry run must carry from each to the next what it has not stored."""

import random
from datetime import timedelta

import pytest

from positions import calendar
from positions.orders import order_check
from positions.rules.measures import AGGREGATES
from positions.runtime import health
from tests.support import apply_settings, group, order_body, user

pytestmark = pytest.mark.slow

PRICES = {"EUR/USD": "1", "GBP/USD": "2", "GBP/EUR": "2"}


def random_orders(chance, count):
    def one():
        symbol, size = (
            chance.choice(list(PRICES)),
            f"{chance.randint(0, 10**7)}.{chance.randint(1, 10**8 - 1):08}",
        )
        return order_body(
            chance.choice(["buy", "sell"]), size, symbol, PRICES[symbol], user=chance.choice("abc")
        )

    return [one() for _ in range(count)]


@pytest.mark.parametrize("limit", [*AGGREGATES, "single_order"])
def test_a_list_gets_the_decisions_of_its_dry_run_up_to_and_past_each_limit(desk, limit):
    chance = random.Random(limit)
    tight = {"downside": 10**15, limit: 19 * 10**6 if limit == "single_order" else 4 * 10**8}
    apply_settings(
        group(alert_levels=[], **tight),
        group("fund", "broker"),
        user("a", "fund"),
        user("b", "fund"),
        user("c", "broker"),
    )
    desk.fill("30000000 EUR", "15000000 GBP", user="a")
    decisions = set()
    for _ in range(40):
        orders = random_orders(chance, chance.choice([1, 3, 12]))
        expected = desk.post("orders/?dry_run=true", orders).json()
        assert desk.post("orders/", orders).json() == expected
        decisions |= {one["decision"] for one in expected}
    assert decisions == {"accepted", "rejected"}


@pytest.mark.parametrize("size", [1, 100], ids=["one by one", "in a list"])
@pytest.mark.parametrize(
    ("limits", "code"),
    [
        ({"currency": {"EUR": 10**12, "JPY": 1000}}, "CURRENCY"),
        ({"daily_settlement": 10**12}, "DAILY_SETTLEMENT"),
        (
            {
                "baskets": [
                    {"name": "wide", "currencies": ["EUR"], "limit": 10**12},
                    {"name": "tight", "currencies": ["JPY"], "limit": 10},
                ]
            },
            "BASKET",
        ),
    ],
)
def test_room_for_one_currency_or_date_is_none_for_another(desk, limits, code, size):
    apply_settings(user(downside=10**14, **limits), rates={"JPY": "0.01"})
    day = calendar.today() + timedelta(10)
    if code == "DAILY_SETTLEMENT":
        desk.fill("1 EUR", f"{10**12 - 10} USD", settle_date=day)
    # The two kinds of order differ only in the currency that is bought, or in the date.
    wide = {"symbol": "JPY/USD", "price": "0.01", "quantity": 100} if code == "DAILY_SETTLEMENT" else {}
    usual = {"side": "buy", "quantity": 1, "settle_date": day + timedelta(bool(wide))} | wide
    orders = [order_body(**usual) for _ in range(5)]
    for _ in range(12):
        orders += [order_body("buy", 100, "JPY/USD", "0.01", settle_date=day), order_body(**usual)]
    codes = []
    for start in range(0, len(orders), size):
        replies = desk.post("orders/", orders[start : start + size]).json()
        codes += [[reason["code"] for reason in one["reasons"]] for one in replies]
    assert codes == [[]] * 25 + [[code], []] * 2


@pytest.mark.parametrize(
    "limits",
    [{"currency": {"EUR": 10**12}}, {"baskets": [{"name": "b", "currencies": ["EUR"], "limit": 10**12}]}],
)
def test_a_currency_without_a_limit_is_refused_each_time_however_much_room_there_is(desk, limits):
    apply_settings(user(downside=10**14, **limits))
    orders = [order_body("buy", 1), *(order_body("buy", 1, "GBP/USD", "2") for _ in range(3))]
    assert [one["decision"] for one in desk.post("orders/", orders).json()] == ["accepted", *["rejected"] * 3]


def test_a_long_dry_run_takes_many_short_calls_and_answers_as_the_real_list(desk, monkeypatch):
    chance, names = random.Random(1), [f"user-{number}" for number in range(120)]
    shared = {
        "downside": 2500,
        "daily_settlement": 640,
        "live_orders": 500,
        "order_rate": {"count": 700, "seconds": 3600},
    }
    basket = {"name": "both", "currencies": ["EUR", "GBP"], "limit": 45}
    apply_settings(group(**shared), *(user(name, "broker", baskets=[basket]) for name in names))
    orders = []
    for number in range(1000):
        earlier, settles = chance.choice(orders or [None]), calendar.today() + timedelta(chance.randrange(4))
        new = order_body("buy", chance.randint(1, 12), user=chance.choice(names), settle_date=settles)
        if earlier and number % 5 == 0:
            new = earlier | {
                "order_id": new["order_id"],
                "quantity": new["quantity"],
                "replaces": earlier["order_id"],
            }
        orders.append(earlier if earlier and number % 50 == 1 else new)
    check, decided = order_check.check, []
    monkeypatch.setattr(order_check, "check", lambda *given: decided.append(check(*given)) or decided[-1])
    expected = desk.post("orders/?dry_run=true", orders).json()
    assert max(map(len, decided)) < 100
    assert (desk.position("broker")["currencies"], desk.listed("orders")) == ({}, [])
    assert desk.post("orders/", orders).json() == expected
    codes = {reason["code"] for one in expected for reason in one["reasons"]}
    assert codes >= {"DOWNSIDE", "DAILY_SETTLEMENT", "BASKET", "ORDER_RATE", "UNKNOWN_ORDER"}
    assert max(health.read().usage_percents().values()) == 100


def test_a_list_of_many_users_is_cut_into_short_calls(desk, monkeypatch):
    names = [f"user-{number}" for number in range(200)]
    apply_settings(group(downside="150"), *(user(name, "broker") for name in names))
    check, decided = order_check.check, []
    monkeypatch.setattr(order_check, "check", lambda *given: decided.append(check(*given)) or decided[-1])
    replies = desk.post("orders/", [order_body("buy", 1, user=name) for name in names]).json()
    assert [one["decision"] for one in replies] == ["accepted"] * 150 + ["rejected"] * 50
    assert max(map(len, decided)) < 60


def test_an_id_twice_in_a_list_and_a_path_without_a_limit_are_not_waved_through(desk):
    apply_settings(group(), user(parent="broker", downside="1000"), user("bare", "broker", downside="1000"))
    for name in ("trader", "bare"):
        desk.order("buy", 1, user=name)
    desk.patch("pools/bare/", {"limits": {"downside": None}})
    desk.post("orders/", [order_body("buy", 10, order_id="A")] * 2)
    replies = desk.post("orders/", [order_body("buy", 100), order_body("buy", 1, user="bare")]).json()
    assert [one["decision"] for one in replies] == ["accepted", "rejected"]
    assert desk.amounts("EUR", "buying", pool="broker") == ("112",)
