"""The price band, the day's volume and the day's loss."""

from datetime import timedelta
from decimal import Decimal

import pytest

from common.redis import client
from imports.fill_import import import_fills
from positions import calendar, rollover
from positions.models import Tree
from positions.pools import lookup
from positions.recovery import reconciliation, sync
from positions.runtime.formats import layout
from tests.support import apply_settings, group, user

PLENTY = 10**12


def set_rates(desk, **rates):
    assert desk.post("rates/", {"rates": rates}).json()["outcome"] == "applied"


def roll():
    list(rollover.roll(calendar.today() + timedelta(1), force=True, actor="test"))


def adjust(desk, amount, currency="EUR"):
    body = {"adjustment_id": str(amount), "currency": currency, "amount": amount, "reason": "x"}
    assert desk.post("pools/trader/adjustments/", body).status_code == 201


def used(desk, code, pool="trader"):
    return next(one["value"] for one in desk.position(pool)["usage"] if one["code"] == code)


def gain(desk, pool="trader"):
    return desk.position(pool)["daily_gain"]


@pytest.mark.parametrize(
    ("side", "symbol", "dealt", "passes", "fails", "value"),
    [
        ("buy", "EUR/USD", "EUR", "1.122", "1.1221", "2.0091"),
        ("buy", "EUR/USD", "EUR", "1122E-3", "1.122000000000000001", "2.0001"),
        ("sell", "EUR/USD", "EUR", "1.07800000000000000000", "1.077999999999999999", "2.0001"),
        ("sell", "EUR/USD", "USD", "1.122", "1.21", "10"),
        ("buy", "EUR/USD", "USD", "1.078", "0.99", "10"),
        ("buy", "EUR/GBP", "EUR", "0.561", "0.5611", "2.0182"),
    ],
)
def test_a_price_at_the_band_passes_and_one_beyond_does_not(desk, side, symbol, dealt, passes, fails, value):
    apply_settings(group(price_band=2), user(parent="broker", downside=PLENTY), rates={"EUR": "1.10"})
    assert desk.codes(side, 100, symbol, passes, currency=dealt) == []
    assert desk.order(side, 100, symbol, fails, currency=dealt)["reasons"] == [
        {"code": "PRICE_BAND", "pool": "broker", "limit": "2", "value": value}
    ]


def test_a_band_of_nothing_passes_the_cross_a_passive_price_and_none(desk):
    apply_settings(user(downside=PLENTY, price_band=0))
    prices = [("buy", "1"), ("buy", "0.6"), ("sell", "1.9"), ("buy", None), ("sell", "0.999999999")]
    assert [desk.codes(side, 1, price=price) for side, price in prices] == [[], [], [], [], ["PRICE_BAND"]]
    headroom = desk.get("pools/trader/headroom/", symbol="EUR/USD", side="buy", price="1.01").json()
    assert (headroom["quantity"], headroom["binding"]["code"]) == ("0", "PRICE_BAND")


def test_a_replace_meets_the_band_unless_it_only_makes_the_order_smaller(desk):
    apply_settings(user(downside=PLENTY, price_band=2))
    desk.order("sell", 100, order_id="A")
    assert desk.codes("sell", 50, price="0.9", replaces="A") == ["PRICE_BAND"]
    set_rates(desk, EUR="1.1")
    assert (desk.codes("sell", 50, replaces="A"), desk.codes("sell", 200, replaces="A")) == (
        [],
        ["PRICE_BAND"],
    )


@pytest.mark.parametrize("limits", [{"price_band": "100.5"}, {"price_band": "0.00001"}, {"daily_loss": -1}])
def test_a_bad_figure_is_refused(desk, limits):
    apply_settings(user(downside=1))
    reply = desk.patch("pools/trader/", {"limits": limits})
    assert (reply.status_code, reply.json()["field"]) == (400, f"limits.{min(limits)}")


def test_none_of_the_three_is_a_limit_on_the_position(desk):
    apply_settings(user(price_band=2, daily_volume=100, daily_loss=100))
    assert desk.codes("buy", 1) == ["NO_LIMIT"]


def test_volume_adds_buys_sells_and_live_orders_but_no_adjustment(desk):
    apply_settings(group(daily_volume=1000, volatility={"EUR": 3}), user(parent="broker", downside=PLENTY))
    desk.fill("300 EUR", "300 USD")
    desk.fill("300 USD", "300 EUR", exec_id="sold")
    desk.fill("900 EUR", "900 USD", trade_date=calendar.today() - timedelta(1))
    adjust(desk, 5000)
    desk.order("buy", 100, order_id="A")
    desk.fill("40 EUR", "40 USD", order_id="A")
    assert (
        desk.get("pools/trader/headroom/", symbol="EUR/USD", side="sell", price=1).json()["quantity"] == "300"
    )
    assert desk.order("sell", "300.01")["reasons"] == [
        {"code": "DAILY_VOLUME", "pool": "broker", "limit": "1000.00", "value": "1000.01"}
    ]
    assert (desk.codes("sell", 300), desk.codes("buy", 90, replaces="A")) == ([], [])
    assert [alert["level"] for alert in desk.listed("alerts", code="DAILY_VOLUME")] == [100, 70]

    desk.post("fills/bust/", {"user": "trader", "exec_id": "sold", "trade_date": calendar.today()})
    assert used(desk, "DAILY_VOLUME", "broker") == "700.00"
    roll()
    assert (desk.codes("buy", "640.01"), desk.codes("buy", 640)) == (["DAILY_VOLUME"], [])


def test_misdating_a_fill_does_not_hide_its_volume(desk):
    apply_settings(user(downside=PLENTY, daily_volume=1000))
    desk.order("buy", 100, order_id="A")
    desk.fill("100 EUR", "100 USD", order_id="A", trade_date=calendar.today() - timedelta(1))
    desk.fill("30 EUR", "30 USD", trade_date=calendar.today() + timedelta(1))
    found = []
    for _ in range(3):
        found.append(used(desk, "DAILY_VOLUME"))
        assert reconciliation.differences() == []
        roll()
    assert found == ["130.00", "30.00", "0.00"]


def test_above_its_loss_a_pool_only_closes(desk):
    apply_settings(group(daily_loss=60_000), user(parent="broker", downside=PLENTY), rates={"EUR": "1.10"})
    desk.fill("1000000 EUR", "1100000 USD")
    set_rates(desk, EUR="1.04")
    assert (gain(desk), desk.codes("buy", 1, dry_run=True)) == ("-60000.00", [])
    desk.fill("1 EUR", "1.05 USD")
    assert desk.order("buy", 1)["reasons"] == [
        {"code": "DAILY_LOSS", "pool": "broker", "limit": "60000.00", "value": "60000.01"}
    ]
    assert desk.get("pools/trader/headroom/", symbol="EUR/USD", side="sell").json()["quantity"] == "1000001"
    assert [alert["level"] for alert in desk.listed("alerts", code="DAILY_LOSS")] == [100]
    roll()
    assert (gain(desk), desk.codes("buy", 1)) == ("0.00", [])
    set_rates(desk, EUR="0.97")
    assert (gain(desk, "broker"), desk.codes("buy", 1)) == ("-70000.07", ["DAILY_LOSS"])


@pytest.mark.parametrize(("more", "codes"), [("0.005", []), ("0.00500001", ["DAILY_LOSS"])])
def test_a_loss_is_exact_where_doubles_are_not(desk, more, codes):
    apply_settings(user(expiry="evergreen", downside=10**15, daily_loss=10**13), rates={"EUR": "1.1"})
    desk.fill(f"{10**14} EUR", f"{10**14} USD")
    roll()
    set_rates(desk, EUR="1")
    desk.fill("1 EUR", f"{1 + Decimal(more)} USD")
    assert desk.codes("buy", 1) == codes


def test_adjustments_and_expiries_are_no_gain_but_what_is_adjusted_then_moves(desk):
    apply_settings(user(downside=PLENTY, daily_loss=10))
    desk.fill("100 GBP", "150 USD", settle_date=calendar.today())
    roll()
    set_rates(desk, EUR="1.5", GBP="1.5")
    adjust(desk, 1000)
    adjust(desk, -77, "USD")
    assert (gain(desk), desk.codes("buy", 1)) == ("0.00", [])
    set_rates(desk, EUR="1.48")
    assert (gain(desk), desk.codes("buy", 1)) == ("-20.00", ["DAILY_LOSS"])


def test_before_any_roll_an_older_position_opens_at_the_first_rate_given(desk):
    apply_settings(user(expiry="evergreen", downside=PLENTY, daily_loss=10))
    desk.fill("100 EUR", "150 USD", trade_date=calendar.today() - timedelta(30))
    assert gain(desk) == "0.00"
    set_rates(desk, EUR="0.8")
    assert (gain(desk), desk.codes("buy", 1)) == ("-20.00", ["DAILY_LOSS"])


def test_the_day_follows_imports_corrections_moves_and_rebuilds(desk):
    limits = {"downside": PLENTY, "daily_volume": 10_000, "daily_loss": 5}
    apply_settings(group(**limits), group("other", **limits), user(parent="broker"))
    desk.fill("100 EUR", "500 USD", exec_id="wrong")
    rows = ["exec_id,trade_date,buy_ccy,buy_amt,sell_ccy,sell_amt,corrects,internal"]
    for row in ("A,{},EUR,10,USD,12,,false", "B,{},EUR,100,USD,104,wrong,false", "C,{},GBP,9,USD,0,,true"):
        rows.append(row.format(calendar.today()))
    import_fills("\n".join(rows).encode(), name="day.csv", actor="test", user="trader")
    assert (gain(desk, "broker"), used(desk, "DAILY_VOLUME", "broker")) == ("-6.00", "113.00")
    apply_settings(user(parent="other"))
    sync.rebuild_all(cause="test", actor="test")
    assert (gain(desk, "broker"), gain(desk, "other"), used(desk, "DAILY_VOLUME", "other")) == (
        "0.00",
        "-6.00",
        "113.00",
    )
    assert desk.codes("buy", 1) == ["DAILY_LOSS"]


def test_reconcile_finds_a_lost_turnover_and_wrong_opening_rates(desk):
    apply_settings(user(downside=PLENTY))
    desk.fill("100 EUR", "101 USD")
    tree = Tree.objects.get(pk=lookup.find("trader").pk)
    client().hdel(
        layout.key(tree.pk, tree.generation, f"pool:{tree.pk}"),
        layout.turnover_field(calendar.today(), "EUR"),
    )
    client().hset(layout.head_key(tree.pk), "opening", '{"EUR":"1"}')
    found = " ".join(reconciliation.reconcile_and_repair())
    assert "gross turnover in EUR is 0 in the runtime and 100" in found
    assert "opening differs" in found


def commands_of_an_order(desk):
    def calls():
        stats = client().info("commandstats")
        return sum(
            stats.get(f"cmdstat_{name}", {}).get("calls", 0) for name in ("hget", "hmget", "hset", "time")
        )

    desk.order("buy", 1)
    desk.order("buy", 1)
    before = calls()
    assert desk.codes("buy", 1) == []
    return calls() - before


def test_the_three_and_a_temporary_limit_add_no_command_to_an_order(desk):
    apply_settings(user(downside=PLENTY))
    desk.fill("100 EUR", "101 USD")
    without = commands_of_an_order(desk)
    desk.patch(
        "pools/trader/",
        {"limits": {"price_band": 1, "daily_volume": PLENTY, "daily_loss": 100}, "until": "roll"},
    )
    assert commands_of_an_order(desk) == without > 0
