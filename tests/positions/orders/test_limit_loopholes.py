"""Ordinary sequences that must not get an order past its limit. EUR is 1.10, and the limit 1,200,000."""

from datetime import timedelta

import pytest

from common import api_keys
from common.redis import client
from positions import calendar, rollover, tasks
from tests.support import Api, apply_settings, fill_body, group, order_body, run, user

pytestmark = pytest.mark.slow

MILLION = ("buy", 1_000_000, "EUR/USD", "1.10")


@pytest.fixture(autouse=True)
def trader(desk):
    btc = {"BTC": {"rate": "100000"}}
    apply_settings(group(), user(parent="broker", downside="1200000"), rates={"EUR": "1.10"}, currencies=btc)


def day(ahead):
    return calendar.today() + timedelta(ahead)


def roll(days=1):
    list(rollover.roll(day(days), force=True, actor="test"))


def whole_fill(desk, **more):
    return desk.fill("1000000 EUR", "1100000 USD", **more)


def alerts(desk, code):
    return [alert["message"] for alert in desk.listed("alerts", code=code)]


def lose_redis():
    tasks.keep_in_step()
    client().flushall()
    tasks.keep_in_step()


def resync(gateway, *orders):
    return gateway.post("orders/resync/", {"user": "trader", "orders": orders}).json()


@pytest.mark.parametrize("end", ["canceled", "expired", "rejected", "filled", "replaced", "replace_rejected"])
def test_an_order_that_has_ended_is_not_accepted_again(desk, end):
    first, second = order_body("buy", 10, order_id="A"), order_body("buy", 20, order_id="B", replaces="A")
    desk.post("orders/", [first, second] if "replace" in end else first)
    if end == "filled":
        desk.fill("10 EUR", "10 USD", order_id="A")
    else:
        desk.report("B" if "replace" in end else "A", end)
    answer = desk.post("orders/", second if end == "replace_rejected" else first).json()
    assert (answer["decision"], answer["reasons"][0]["code"], answer["repeated"]) == (
        "rejected",
        "ORDER_ENDED",
        True,
    )


@pytest.mark.parametrize(
    ("side", "quantity", "currency", "price", "btc", "usd"),
    [
        ("sell", 990_000, "USD", "199000", "9.9", "990000"),
        ("sell", 10, "BTC", "51000", "10", "1000000"),
        # Through the cross, but larger at the price; and two that are passive.
        ("buy", 5, "BTC", "199000", "5", "995000"),
        ("buy", 510_000, "USD", "51000", "10", "510000"),
        ("sell", 5, "BTC", "199000", "5", "995000"),
        ("buy", 10, "BTC", "51000", "10", "510000"),
    ],
)
def test_a_price_through_the_cross_reserves_the_larger_other_leg(
    desk, side, quantity, currency, price, btc, usd
):
    assert desk.codes(side, 1, "BTC/USD", None, currency=currency, order_id="A") == []
    assert desk.codes(side, quantity, "BTC/USD", price, currency=currency, order_id="B", replaces="A") == []
    desk.report("B", "replaced")
    assert {max(desk.amounts(code, "buying", "selling")) for code in ("BTC", "USD")} == {btc, usd}


def test_headroom_counts_the_leg_at_the_cross(desk):
    desk.patch("pools/trader/", {"limits": {"downside": None, "upside": "1200000"}})
    question = {"symbol": "BTC/USD", "side": "sell", "currency": "USD", "price": "199000"}
    assert desk.get("pools/trader/headroom/", **question).json()["quantity"] == "1200000"


@pytest.mark.parametrize("settles", [-1, 0])
@pytest.mark.parametrize("way", ["api", "file", "correction"])
def test_a_backdated_fill_that_frees_an_order_counts_until_the_next_roll(desk, tmp_path, settles, way):
    desk.order(*MILLION, order_id="A")
    dates = {"trade_date": day(-1), "settle_date": day(settles)}
    if way == "file":
        import_fill(tmp_path, order_id="A", **dates)
    elif way == "correction":
        whole_fill(desk, order_id="A", exec_id="1")
        whole_fill(desk, corrects="1", **dates)
    else:
        whole_fill(desk, order_id="A", **dates)
    assert (desk.amounts("EUR", "bought", "buying"), desk.codes(*MILLION)) == (("1000000", "0"), ["DOWNSIDE"])
    roll()
    assert desk.codes(*MILLION) == []


def import_fill(folder, **more):
    body = fill_body("1000000 EUR", "1100000 USD", **more)
    (folder / "fills.csv").write_text(f"{','.join(body)}\n{','.join(map(str, body.values()))}\n")
    return run("fills", "import", folder / "fills.csv")


def test_an_old_fill_does_not_free_the_order_that_has_its_id_today(desk, tmp_path):
    desk.order(*MILLION, order_id="1")
    import_fill(tmp_path, order_id="1", trade_date=day(-30))
    assert desk.amounts("EUR", "bought", "buying") == ("0", "1000000")


@pytest.mark.parametrize("way", ["api", "file", "replace", "correction", "canceled"])
def test_a_fill_without_a_date_takes_its_orders(desk, tmp_path, way):
    far = day(180)
    desk.order(*MILLION, order_id="A", settle_date=far)
    if way == "replace":
        desk.order(*MILLION, order_id="B", replaces="A")
    desk.report(*{"replace": ("B", "replaced"), "canceled": ("A", "canceled")}.get(way, ("none", "canceled")))
    if way == "file":
        import_fill(tmp_path, order_id="A")
    else:
        whole_fill(desk, order_id="B" if way == "replace" else "A", exec_id="1")
    if way == "correction":
        whole_fill(desk, corrects="1")
    roll(7)
    assert (desk.listed("fills")[0]["settle_date"], desk.codes(*MILLION)) == (str(far), ["DOWNSIDE"])


def test_a_dates_fills_use_its_settlement_limit_all_through_that_date(desk):
    desk.patch("pools/trader/", {"limits": {"daily_settlement": "1200000"}})
    desk.fill("500000 EUR", "550000 USD", settle_date=day(1))
    roll()
    desk.fill("500000 EUR", "550000 USD", trade_date=day(-2), settle_date=day(0))
    for _ in range(2):
        assert desk.position()["currencies"] == {}
        assert desk.codes(*MILLION, settle_date=day(0)) == ["DAILY_SETTLEMENT"]
        run("reconcile", "--repair")
    assert desk.codes(*MILLION, settle_date=day(1)) == []


@pytest.mark.parametrize("dated", [False, True])
def test_a_resting_order_counts_on_the_date_on_which_it_would_settle_now(desk, dated):
    desk.patch("pools/trader/", {"limits": {"downside": "9000000", "daily_settlement": "1200000"}})
    desk.order(*MILLION, order_id="A", **({"settle_date": day(1)} if dated else {}))
    roll(7)
    today = {"settle_date": day(0)} if dated else {}
    assert desk.codes(*MILLION, **today) == ["DAILY_SETTLEMENT"]
    desk.report("A", "canceled")
    assert desk.codes(*MILLION, **today) == []


def test_only_a_risk_key_makes_or_undoes_an_adjustment(desk):
    gateway, wiping = Api("gateway"), fill_body("1100000 USD", "0 EUR", internal=True, exec_id="T")
    assert gateway.post("fills/", wiping).status_code == 403
    assert desk.post("fills/", wiping).status_code == 201
    undoing = [
        ("fills/bust/", {name: wiping[name] for name in ("user", "exec_id", "trade_date")}),
        ("fills/", fill_body("1 USD", "1 EUR", corrects="T")),
        ("fills/", wiping | {"validity": False}),
    ]
    assert [gateway.post(*request).status_code for request in undoing] == [403] * 3
    assert gateway.post("fills/", fill_body("1 USD", "1 EUR", internal=True)).status_code == 201


def test_a_mode_from_a_wider_scope_is_not_loosened_from_a_narrower(desk):
    own, broker = Api(pool="trader"), Api(pool="broker")

    def set_mode(api, mode):
        status = api.patch("pools/trader/", {"mode": mode}).status_code
        tasks.keep_in_step()
        return status

    assert [set_mode(own, "locked"), set_mode(own, "normal")] == [200, 200]
    # The broker asks for what the fund has set already.
    assert [set_mode(own, "locked"), set_mode(broker, "locked"), set_mode(own, "normal")] == [200, 200, 403]
    assert [set_mode(own, "unplugged"), set_mode(own, "deescalation"), set_mode(own, "locked")] == [
        200,
        403,
        200,
    ]
    assert desk.codes(*MILLION) == ["LOCKED"]
    assert [set_mode(desk, "unplugged"), set_mode(broker, "normal"), set_mode(desk, "normal")] == [
        200,
        403,
        200,
    ]


def test_a_resync_ends_only_its_own_keys_orders_and_every_key_must_answer(desk):
    one, two, gone, live = Api("gateway"), Api("gateway"), Api("gateway"), order_body(*MILLION)
    two.post("orders/", live)
    one.order("buy", 1, order_id="mine")
    gone.order("buy", 1, order_id="orphan")
    api_keys.revoke(gone.name, actor="test")
    lose_redis()
    assert resync(one) == {
        "adopted": [],
        "ended": ["mine", "orphan"],
        "unlisted": [],
        "awaiting": [f"key:{two.name}"],
    }
    assert "RESYNC_REQUIRED" in one.codes("buy", 1)
    # After a second loss, the first answer counts for nothing.
    lose_redis()
    assert resync(two, live)["awaiting"] == [f"key:{one.name}"]
    resync(one)
    assert one.codes(*MILLION) == ["DOWNSIDE"]


def test_a_listed_order_that_is_on_record_as_ended_is_reserved_less_its_fills(desk):
    desk.post("orders/", listed := order_body(*MILLION, order_id="A"))
    desk.fill("400000 EUR", "440000 USD", order_id="A")
    desk.report("A", "canceled")
    assert resync(desk, listed)["adopted"] == []
    lose_redis()
    assert resync(desk, listed)["adopted"] == ["A"]
    assert desk.amounts("EUR", "bought", "buying") == ("400000", "600000")


@pytest.mark.parametrize(("stated", "left"), [({}, "70"), ({"filled": "30"}, "40")])
def test_a_replace_whose_earlier_ids_are_lost_is_reduced_only_by_what_is_stated(desk, stated, left):
    desk.fill("30 EUR", "30 USD", order_id="A")
    lose_redis()
    resync(desk, order_body("buy", 70, order_id="C", replaces="B", **stated))
    assert desk.amounts("EUR", "bought", "buying") == ("30", left)


def test_a_lost_order_is_not_reduced_by_old_fills_under_its_id(desk):
    whole_fill(desk, order_id="1", trade_date=day(-30))
    lose_redis()
    resync(desk, order_body(*MILLION, order_id="1"))
    assert desk.amounts("EUR", "buying") == ("1000000",)


@pytest.mark.parametrize("refused", [{"mode": "locked"}, {"limits": {"downside": "0"}}])
def test_a_users_rejected_orders_do_not_use_up_its_parents_order_rate(desk, refused):
    rate = {"count": 2, "seconds": 3600}
    apply_settings(group(order_rate=rate), user("neighbour", "broker", downside="5"))
    desk.patch("pools/trader/", refused)
    for price in ("1", "1", "100"):
        assert "ORDER_RATE" not in desk.codes("buy", 1, price=price)
    assert [desk.codes("buy", 1, user="neighbour") for _ in range(3)] == [[], [], ["ORDER_RATE"]]


@pytest.mark.parametrize("way", ["api", "file"])
def test_one_fill_in_other_spellings_is_known_or_raises_an_alert(desk, tmp_path, way):
    def send(**more):
        if way == "file":
            return import_fill(tmp_path, exec_id="X", **more).startswith("1 new")
        return whole_fill(desk, exec_id="X", **more)["outcome"] == "booked"

    assert [send(venue_name="LMAX"), send(venue_name="lmax"), alerts(desk, "POSSIBLE_DUPLICATE")] == [
        True,
        False,
        [],
    ]
    assert [send(), send(venue_name="LMAX", trade_date=day(-1)), send(trade_date=day(-30))] == [True] * 3
    assert len(alerts(desk, "POSSIBLE_DUPLICATE")) == 2


def test_one_minor_unit_in_one_leg_is_the_same_fill(desk, tmp_path):
    desk.fill("100005 EUR", "108613.51 USD", exec_id="X")
    (tmp_path / "blotter.csv").write_text(
        f"exec_id,symbol,side,quantity,price,trade_date\nX,EURUSD,buy,100005,1.0860807,{day(0)}\n"
    )
    assert run("fills", "import", tmp_path / "blotter.csv", "--user", "trader").startswith("0 new, 1 known")
    others = [("100005 EUR", "108613.49 USD"), ("100005.01 EUR", "108613.50 USD")]
    assert [desk.post("fills/", fill_body(*legs, exec_id="X")).status_code for legs in others] == [409, 409]


def test_a_fill_is_corrected_once_whichever_of_its_earlier_ids_is_named(desk):
    for exec_id, corrects in (("1", None), ("2", "1"), ("3", "1"), ("4", "2")):
        desk.fill(f"{exec_id}00 EUR", "110 USD", exec_id=exec_id, corrects=corrects)
    assert desk.amounts("EUR", "bought") == ("400",)
