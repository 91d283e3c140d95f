from datetime import timedelta

import pytest
import redis
from django.db import connection
from django.test.utils import CaptureQueriesContext

from common import api_keys
from common.redis.primary_connection import PrimaryConnection
from positions import calendar, rollover
from tests.support import Api, apply_settings, group, order_body, user

WIDE = "1000000000000000"


@pytest.fixture(autouse=True)
def trader(desk):
    apply_settings(group(downside=WIDE), user(parent="broker"))


def eur(desk):
    return desk.amounts("EUR", "net", "buying")


def alerts(desk):
    return [alert["code"] for alert in desk.listed("alerts")]


def roll():
    list(rollover.roll(calendar.today() + timedelta(days=1), force=True, actor="test"))


def test_tenths_add_up_to_exactly_nothing(desk):
    desk.fill("0.1 EUR", "0.1 USD")
    desk.fill("0.2 EUR", "0.2 USD")
    desk.fill("0.3 USD", "0.3 EUR")
    assert desk.amounts("EUR", "bought", "net") == ("0.3", "0")


def test_a_long_amount_comes_back_digit_for_digit_even_as_a_json_number(desk):
    long = "123456789012345.12345678"
    desk.fill(f"{long} EUR", "1 USD")
    body = '{"user":"trader","order_id":"A","symbol":"EUR/USD","side":"buy","quantity":' + long + "}"
    assert desk.post("orders/", body).json()["decision"] == "accepted"
    assert eur(desk) == (long, long)
    assert desk.listed("fills")[0]["buy_amt"] == desk.listed("orders")[0]["quantity"] == long


@pytest.mark.parametrize(
    ("order", "bought", "sold"),
    [
        (("buy", 100, "EUR/USD", "1.00005"), ("EUR", "100"), ("USD", "100")),
        (("buy", 100, "EUR/USD", "1.00015"), ("EUR", "100"), ("USD", "100.02")),
        (("sell", "10.01", "USD/JPY", "250"), ("JPY", "2502"), ("USD", "10.01")),
        (("buy", 100, "GBP/EUR", None), ("GBP", "100"), ("EUR", "202")),
        (("sell", 100, "GBP/EUR", None), ("EUR", "202"), ("GBP", "100")),
    ],
)
def test_the_other_leg_is_priced_and_rounded_half_even(desk, order, bought, sold):
    desk.order(*order)
    assert desk.amounts(bought[0], "buying") + desk.amounts(sold[0], "selling") == (bought[1], sold[1])


def test_side_and_quantity_refer_to_the_dealt_currency(desk):
    desk.order("buy", 15_900_000, "USD/JPY", "159", currency="JPY", order_id="A")
    assert desk.amounts("JPY", "buying") + desk.amounts("USD", "selling") == ("15900000", "100000")
    desk.fill("3975000 JPY", "24000 USD", order_id="A")
    assert desk.amounts("JPY", "buying") + desk.amounts("USD", "selling") == ("11925000", "75000")


@pytest.mark.parametrize(
    ("more", "codes"),
    [
        ({"price": "2"}, []),
        ({"price": "2.000000000000000001"}, ["PRICE_RANGE"]),
        ({"price": "0.5"}, []),
        ({"price": "0.499999999999999999"}, ["PRICE_RANGE"]),
        ({"symbol": "XXX/USD"}, ["UNKNOWN_CURRENCY"]),
        ({"user": "nobody"}, ["UNKNOWN_USER"]),
        ({"user": "broker"}, ["UNKNOWN_USER"]),
        ({"expires_at_settlement": False}, ["EXPIRY_MISMATCH"]),
        ({"expiry": "evergreen"}, ["EXPIRY_MISMATCH"]),
        ({"expiry": "settlement", "expires_at_settlement": True}, []),
        ({"settle_date": "2017-01-24"}, ["SETTLE_DATE"]),
        ({"replaces": "never"}, ["UNKNOWN_ORDER"]),
    ],
)
def test_faults_are_rejections_and_reach_postgres_with_their_reasons(desk, more, codes):
    decision = desk.order("buy", 1, **more)
    assert [reason["code"] for reason in decision["reasons"]] == codes
    (row,) = desk.listed("orders")
    assert (row["reasons"], row["decision"], row["rates_version"]) == (
        decision["reasons"],
        decision["decision"],
        2,
    )


def test_a_leg_beyond_the_exact_range_is_rejected(desk):
    assert desk.codes("buy", WIDE, "USD/JPY", "159") == ["AMOUNT_RANGE"]


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *(
            ("quantity", bad)
            for bad in ("0", "-1", "NaN", "1e999999", "1_0", "1.000000001", "1" * 70, True, None)
        ),
        ("quantity", "1000000000000000.00000001"),
        ("price", "0"),
        ("side", "BUY"),
        ("symbol", "EURUSD"),
        ("symbol", "EUR/EUR"),
        ("currency", "GBP"),
        ("order_id", ""),
        ("order_id", "a\x00b"),
        ("order_id", "a\n"),
        ("order_id", "\ud800"),
        ("settle_date", "2027-02-31"),
        ("pirce", "1"),
    ],
)
def test_a_malformed_order_gets_400_with_the_field_and_refuses_its_whole_list(desk, field, value):
    bad = order_body("buy", 1) | {field: value}
    for body, named in ((bad, field), ([order_body("buy", 1), bad], f"[1].{field}")):
        response = desk.post("orders/", body)
        assert (response.status_code, response.json()["field"]) == (400, named)
    assert desk.listed("orders") == []


@pytest.mark.parametrize("again", ['"quantity":"1"', '"quantity" \n:"1"', '"quantit\\u0079":"1"'])
def test_a_repeated_key_in_an_order_is_refused(desk, again):
    start = '{"user":"trader","order_id":"A:\\":1","symbol":"EUR/USD","side":"buy","quantity":"9"'
    for body in (f"{start},{again}}}", f"[{start}}},{start},{again}}}]"):
        assert "'quantity' is repeated" in desk.post("orders/", body).json()["error"]
    assert desk.post("orders/", start + "}").json()["order_id"] == 'A:":1'


def test_an_order_sent_again_gets_its_first_decision_until_it_has_ended(desk):
    desk.patch("pools/trader/", {"limits": {"downside": "100"}})
    accepted, rejected = desk.order("buy", 60, order_id="A"), desk.order("buy", 60, order_id="B")
    assert desk.order("buy", "60.00", order_id="A", currency="EUR") == accepted | {"repeated": True}
    desk.report("A", "canceled")
    assert desk.codes("buy", 60, order_id="A") == ["ORDER_ENDED"]
    assert desk.order("buy", 60, order_id="B") == rejected | {"repeated": True}
    assert desk.codes("buy", 61, order_id="A") == ["ORDER_ID_REUSED"]
    assert eur(desk) == ("0", "0")
    assert [row["status"] for row in desk.listed("orders", order_id="A")] == ["refused", "canceled"]


def test_an_order_whose_reply_was_lost_reserves_once(desk, monkeypatch):
    desk.order("buy", 1, dry_run=True)
    ask, lost = PrimaryConnection.ask, []

    def lose_the_first_reply(*arguments, **more):
        reply = ask(*arguments, **more)
        if not lost:
            lost.append(reply)
            raise redis.ConnectionError
        return reply

    monkeypatch.setattr(PrimaryConnection, "ask", lose_the_first_reply)
    assert desk.codes("buy", 7) == []
    assert lost
    assert eur(desk) == ("0", "7")
    assert len(desk.listed("orders")) == 1


def test_ids_are_remembered_while_live_and_through_the_next_business_date(desk):
    for order_id in ("live", "ended"):
        desk.order("buy", 1, order_id=order_id)
    desk.report("ended", "expired")
    roll()
    assert desk.codes("buy", 2, order_id="ended") == ["ORDER_ID_REUSED"]
    roll()
    assert desk.codes("buy", 2, order_id="ended") == []
    assert desk.codes("buy", 2, order_id="live") == ["ORDER_ID_REUSED"]
    assert eur(desk) == ("0", "3")


@pytest.mark.parametrize("query", ["", "?dry_run=true"])
def test_a_list_is_decided_in_order_and_a_dry_run_changes_nothing(desk, query):
    desk.patch("pools/trader/", {"limits": {"downside": "100"}})
    batch = [
        order_body("buy", 60, order_id="A"),
        order_body("buy", 60, order_id="B"),
        order_body("buy", 70, order_id="B2", replaces="B"),
        order_body("buy", 90, order_id="A2", replaces="A"),
        order_body("buy", 60, order_id="A"),
        order_body("buy", 11),
        order_body("buy", 10),
    ]
    codes = [
        [reason["code"] for reason in one["reasons"]] for one in desk.post(f"orders/{query}", batch).json()
    ]
    assert codes == [[], ["DOWNSIDE"], ["UNKNOWN_ORDER"], [], [], ["DOWNSIDE"], []]
    assert (eur(desk), len(desk.listed("orders"))) == ((("0", "0"), 0) if query else (("0", "100"), 6))


def test_a_long_list_over_two_trees_is_answered_in_its_order(desk):
    apply_settings(user("alone", downside="300"))
    batch = [order_body("buy", 1, user=("trader", "alone")[n % 2], order_id=str(n)) for n in range(1000)]
    decisions = desk.post("orders/", batch).json()
    assert [one["order_id"] for one in decisions] == [str(n) for n in range(1000)]
    assert [n for n, one in enumerate(decisions) if one["reasons"]] == list(range(601, 1000, 2))


def test_a_fill_between_a_replace_and_its_confirmation_stays_filled(desk):
    desk.order("buy", 1, order_id="A")
    desk.order("buy", 1, price="1.01", order_id="B", replaces="A")
    desk.fill("0.165 EUR", "0.17 USD", order_id="A")
    assert desk.report("B", "replaced") == "applied"
    assert eur(desk) == ("0.165", "0.835")
    assert desk.report("B", "replaced") == desk.report("A", "canceled") == "unchanged"
    desk.fill("0.835 EUR", "0.84 USD", order_id="A")
    assert (eur(desk), alerts(desk)) == (("1", "0"), [])
    assert [row["status"] for row in desk.listed("orders")] == ["filled", "replaced"]


@pytest.mark.parametrize(
    ("named", "event", "left"),
    [
        ("B", "replaced", ("80", "120")),
        ("A", "replaced", ("80", "120")),
        ("B", "replace_rejected", ("100", "100")),
        ("A", "replace_rejected", ("100", "100")),
        ("B", "rejected", ("100", "100")),
        ("A", "canceled", ("0", "0")),
    ],
)
def test_until_the_venue_answers_the_larger_version_counts_on_each_leg(desk, named, event, left):
    def reserved():
        return desk.amounts("EUR", "buying") + desk.amounts("USD", "selling")

    desk.order("buy", 100, order_id="A")
    desk.order("buy", 80, price="1.5", order_id="B", replaces="A")
    assert reserved() == ("100", "120")
    desk.report(named, event)
    assert reserved() == left


def test_a_replace_cannot_turn_an_order_round(desk):
    desk.order("buy", 100, order_id="A")
    assert desk.codes("sell", 100, replaces="A") == ["REPLACE_MISMATCH"]


def test_a_fill_after_a_cancel_is_booked_and_frees_nothing_more(desk):
    desk.order("buy", 5)
    desk.order("buy", 100, order_id="A")
    desk.report("A", "canceled")
    desk.fill("40 EUR", "40 USD", order_id="A")
    assert (eur(desk), alerts(desk)) == (("40", "5"), [])


def test_an_overfill_is_booked_with_one_alert(desk):
    desk.order("buy", 5, order_id="A")
    for _ in range(2):
        desk.fill("5.012345 EUR", "5.01 USD", order_id="A", exec_id="1")
    assert (eur(desk), alerts(desk)) == (("5.012345", "0"), ["OVERFILL"])


@pytest.mark.parametrize("order_id", ["never", "sells"])
def test_a_fill_for_an_unknown_order_is_booked_with_an_alert(desk, order_id):
    desk.order("sell", 9, order_id="sells")
    desk.fill("5 EUR", "5 USD", order_id=order_id)
    assert (desk.amounts("EUR", "net", "selling"), alerts(desk)) == (("5", "9"), ["UNKNOWN_ORDER"])


def test_a_correction_or_bust_moves_a_live_order_by_the_difference(desk):
    desk.order("buy", 100, order_id="A")
    desk.fill("40 EUR", "40 USD", order_id="A", exec_id="1")
    desk.fill("45 EUR", "46 USD", exec_id="2", corrects="1")
    assert eur(desk) == ("45", "55")
    desk.post("fills/bust/", {"user": "trader", "exec_id": "1", "trade_date": calendar.today()})
    assert (eur(desk), alerts(desk)) == (("0", "100"), [])


def test_a_bust_does_not_bring_an_ended_order_back(desk):
    desk.order("buy", 100, order_id="A")
    desk.fill("100 EUR", "100 USD", order_id="A", exec_id="1")
    desk.post("fills/bust/", {"user": "trader", "exec_id": "1", "trade_date": calendar.today()})
    assert eur(desk) == ("0", "0")


def test_orders_reports_and_heartbeats_use_no_sql(desk):
    with CaptureQueriesContext(connection) as queries:
        desk.order("buy", 1, order_id="A")
        desk.order("buy", 2, replaces="A")
        desk.report("A", "canceled")
        assert desk.post("heartbeat/").status_code == 200
    assert queries.captured_queries == []


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("orders/", order_body("buy", 1)),
        ("orders/", order_body("buy", 1, user="nobody")),
        ("orders/?dry_run=true", order_body("buy", 1, user="nobody")),
        ("orders/", {}),
        ("order-events/", {"user": "trader", "order_id": "A", "event": "canceled"}),
        ("heartbeat/", {}),
    ],
)
def test_a_revoked_key_stops_at_once(desk, path, body):
    gateway = Api("gateway")
    assert gateway.post(path, body).status_code in (200, 400)
    api_keys.revoke(gateway.name, actor="test")
    assert gateway.post(path, body).status_code == 401


def test_a_key_trades_only_in_its_subtree(desk):
    apply_settings(user("stranger", downside=WIDE))
    gateway = Api("gateway", "broker")
    batch = [order_body("buy", 1), order_body("buy", 1, user="stranger")]
    assert gateway.post("orders/", batch).status_code == 403
    assert Api("viewer").post("orders/", batch[0]).status_code == 403
    assert desk.listed("orders") == []
    assert desk.codes("buy", 1, user="stranger") == gateway.codes("buy", 1) == []
    assert [row["user"] for row in gateway.listed("orders")] == ["trader"]


def test_names_and_ids_stay_text(desk):
    name, order_id = '<b>{1}:* "é" \\', "1:{x}\u2028'; --"
    apply_settings(user(name, downside="1"))
    assert desk.order("buy", 2, user=name, order_id=order_id)["reasons"][0]["pool"] == name
    assert [(row["user"], row["order_id"]) for row in desk.listed("orders", code="DOWNSIDE")] == [
        (name, order_id)
    ]


def test_lists_are_paged_by_a_cursor_that_new_rows_do_not_shift(desk):
    for order_id in "ABC":
        desk.order("buy", 1, order_id=order_id)
    first = desk.get("orders/", limit=2).json()
    desk.order("buy", 1)
    second = desk.client.get(first["next"]).json()
    assert [row["order_id"] for row in first["results"] + second["results"]] == ["C", "B", "A"]
    assert second["next"] is None
