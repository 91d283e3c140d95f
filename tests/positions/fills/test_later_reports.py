"""Corrections, busts and second reports of a fill, where they meet its order and its day."""

from datetime import timedelta

import pytest

from common import api_keys
from common.redis import client
from imports import fill_import
from positions import calendar, rollover, tasks
from positions.recovery import sync
from positions.runtime import functions
from tests.support import Api, apply_settings, fill_body, order_body, redis_is_away, user


@pytest.fixture(autouse=True)
def trader(desk):
    apply_settings(user(downside=1200, daily_loss=50))


def roll(days=1):
    list(rollover.roll(calendar.today() + timedelta(days), force=True, actor="test"))


def by_file(*fills):
    names = ["user", "exec_id", "trade_date", "settle_date", "order_id", "corrects", "validity"]
    names += ["buy_ccy", "buy_amt", "sell_ccy", "sell_amt"]
    rows = [[str(({"validity": True} | fill).get(name, "")) for name in names] for fill in fills]
    return fill_import.import_fills("\n".join(map(",".join, [names, *rows])).encode(), name="f", actor="test")


def send(desk, way, *fills):
    if way == "file":
        by_file(*fills)
    else:
        for body in [list(fills)] if way == "list" else fills:
            assert desk.post("fills/", body).status_code in (200, 201)


def announce(desk, order_id, event, filled):
    body = {"user": "trader", "order_id": order_id, "event": event, "filled": filled}
    return desk.post("order-events/", body).json()["outcome"]


def reserved(desk):
    return desk.amounts("EUR", "buying")[0]


@pytest.mark.parametrize("way", ["api", "file"])
@pytest.mark.parametrize("dated_when_sent", [False, True])
def test_a_correction_belongs_to_the_day_of_the_fill_that_it_corrects(desk, way, dated_when_sent):
    desk.order("buy", 1100, order_id="A")
    fill = fill_body("1000 EUR", "1000 USD", order_id="A", settle_date=calendar.today() + timedelta(9))
    send(desk, "api", fill)
    desk.post("rates/", {"rates": {"EUR": "1.10"}})
    roll()
    desk.post("rates/", {"rates": {"EUR": "1.04"}})
    dated = {"trade_date": calendar.today()} if dated_when_sent else {}
    send(desk, way, fill | {"exec_id": "C", "corrects": fill["exec_id"], "sell_amt": "1000.1"} | dated)
    for _ in range(2):
        assert (desk.position()["daily_gain"], desk.codes("buy", 1)) == ("-60.00", ["DAILY_LOSS"])
        sync.rebuild_all(cause="test", actor="test")


def test_a_correction_of_todays_fill_stays_todays_whatever_date_it_has(desk):
    desk.fill("1000 EUR", "1060 USD", exec_id="X")
    # Or its earlier date would make it a forward on some weekdays, with points that are no loss.
    apply_settings(currencies={code: {"rate": 1, "carry_percent": 0} for code in ("EUR", "USD")})
    desk.fill("1000 EUR", "1061 USD", corrects="X", trade_date=calendar.today() - timedelta(1))
    assert desk.position()["daily_gain"] == "-61.00"


@pytest.mark.parametrize("first", ["api", "file"])
@pytest.mark.parametrize("second", ["api", "file"])
def test_a_later_report_adds_the_order_and_its_date_and_revives_the_fill(desk, first, second):
    forward = calendar.today() + timedelta(90)
    desk.order("buy", 1000, order_id="A", settle_date=forward)
    fill = fill_body("1000 EUR", "1000 USD")
    send(desk, first, fill)
    roll(8)
    assert desk.amounts("EUR", "bought", "buying") == ("0", "1000")
    for _ in range(2):
        send(desk, second, fill | {"order_id": "A"})
        assert desk.amounts("EUR", "bought", "buying") == ("1000", "0")
    (stored,), events = desk.listed("fills"), desk.listed("events", kind="fills.changed", pool="trader")
    assert (stored["order_id"], stored["settle_date"], len(events)) == ("A", str(forward), 2)
    assert "ompleted" in events[0]["summary"]
    assert desk.position()["daily_gain"] == "0.00"


@pytest.mark.parametrize("way", ["api", "file"])
def test_dates_conflict_only_if_both_were_stated(desk, way):
    fill, later = fill_body("10 EUR", "10 USD"), calendar.today() + timedelta(30)
    send(desk, way, fill)
    send(desk, way, fill | {"settle_date": later})
    assert desk.listed("fills")[0]["settle_date"] == str(later)
    assert desk.post("fills/", fill | {"settle_date": later + timedelta(1)}).status_code == 409
    desk.order("buy", 10, order_id="A", settle_date=later + timedelta(5))
    send(desk, way, fill | {"order_id": "A"})
    assert (desk.listed("fills")[0]["settle_date"], reserved(desk)) == (str(later), "0")


@pytest.mark.parametrize("way", ["api", "file"])
def test_the_order_of_a_fill_that_was_corrected_meanwhile_goes_to_the_correction(desk, way):
    desk.order("buy", 1000, order_id="A")
    fill = fill_body("600 EUR", "600 USD")
    by_file(fill)
    desk.fill("500 EUR", "500 USD", corrects=fill["exec_id"])
    for _ in range(2):
        send(desk, way, fill | {"order_id": "A"})
        assert desk.amounts("EUR", "bought", "buying") == ("500", "500")


def test_an_order_that_was_added_while_redis_was_away_is_freed_by_a_rebuild(desk, monkeypatch):

    fill = fill_body("600 EUR", "600 USD")
    desk.order("buy", 1000, order_id="A")
    by_file(fill)
    tasks.keep_in_step()
    with monkeypatch.context() as patch:
        patch.setattr(functions, "call", redis_is_away)
        assert desk.post("fills/", fill | {"order_id": "A"}).status_code == 503
    client().flushall()
    tasks.keep_in_step()
    assert desk.amounts("EUR", "bought", "buying") == ("600", "400")


def test_a_lower_figure_after_a_bust_is_awaited(desk):
    desk.order("buy", 1000, order_id="A")
    desk.order("buy", 1100, order_id="B", replaces="A")
    announce(desk, "B", "replaced", 900)
    fill = fill_body("900 EUR", "900 USD", order_id="B")
    send(desk, "api", fill, fill | {"validity": False})
    assert announce(desk, "B", "replaced", 900) == "unchanged"
    announce(desk, "B", "canceled", 800)
    assert reserved(desk) == "800"


def test_a_bust_that_the_cancel_had_counted_leaves_the_rest_awaited(desk):
    desk.order("buy", 1000, order_id="A")
    fill = fill_body("900 EUR", "900 USD", order_id="A")
    send(desk, "api", fill)
    announce(desk, "A", "canceled", 800)
    send(desk, "api", fill | {"validity": False})
    assert reserved(desk) == "800"


def test_a_cancel_that_is_sent_again_after_a_bust_reserves_nothing(desk):
    desk.order("buy", 1000, order_id="A")
    fill = fill_body("500 EUR", "500 USD", order_id="A")
    send(desk, "api", fill)
    announce(desk, "A", "canceled", 500)
    send(desk, "api", fill | {"validity": False})
    assert (announce(desk, "A", "canceled", 500), reserved(desk)) == ("unchanged", "0")


@pytest.mark.parametrize("way", ["api", "list", "file", "rebuild"])
def test_an_announced_fill_and_its_correction_leave_nothing_reserved(desk, way, monkeypatch):

    desk.order("buy", 1000, order_id="A")
    announce(desk, "A", "canceled", 700)
    fill = fill_body("500 EUR", "500 USD", order_id="A")
    both = fill, fill | {"exec_id": "C", "corrects": fill["exec_id"], "buy_amt": "400", "sell_amt": "400"}
    if way == "rebuild":
        tasks.keep_in_step()
        with monkeypatch.context() as patch:
            patch.setattr(functions, "call", redis_is_away)
            assert desk.post("fills/", both).status_code == 503
        client().flushall()
        tasks.keep_in_step()
    else:
        send(desk, way, *both)
    assert desk.amounts("EUR", "bought", "buying") == ("400", "200")


def test_an_order_belongs_to_the_key_that_listed_it_last(desk):

    old, new, third = Api("gateway"), Api("gateway"), Api("gateway")
    orders = [order_body("buy", 500, order_id="A"), order_body("buy", 600, order_id="B", replaces="A")]
    old.post("orders/", orders)
    new.post("orders/resync/", {"user": "trader", "orders": orders})
    api_keys.revoke(old.name, actor="test")
    new.report("B", "replaced")
    tasks.keep_in_step()
    client().flushall()
    tasks.keep_in_step()
    answer = third.post("orders/resync/", {"user": "trader", "orders": []}).json()
    assert (answer["ended"], answer["awaiting"], reserved(desk)) == ([], [f"key:{new.name}"], "600")


@pytest.mark.parametrize("way", ["api", "list", "file"])
def test_a_correction_without_a_date_keeps_that_of_a_fill_which_settles_before_spot(desk, way):
    desk.order("buy", 100, order_id="A", settle_date=calendar.today())
    fill = fill_body("100 EUR", "100 USD", order_id="A")
    send(desk, way, fill, fill_body("90 EUR", "90 USD", corrects=fill["exec_id"]))
    assert {one["settle_date"] for one in desk.listed("fills")} == {str(calendar.today())}
