"""Fills take no global turn, and an import holds up nobody."""

import threading
from datetime import timedelta

import pytest
from django.db import connection, transaction
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from common.errors import Conflict
from common.models import Event
from common.postgres import statements
from imports import fill_import
from imports.staging import staged_sums
from positions import calendar, rollover, tasks
from positions.fills import booking, booking_transaction, group_commit
from positions.models import Fill
from positions.runtime import functions
from tests import forks, support
from tests.nodes import eventually
from tests.support import Api, apply_settings, elsewhere, fill_body, group, order_body, user

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def users(desk):
    apply_settings(group(downside="100000"), user(parent="broker"), user("apart", downside="100000"))


@pytest.mark.parametrize("count", [1, 300])
def test_a_list_of_fills_corrections_and_busts_takes_the_same_few_round_trips(desk, count, monkeypatch):
    def book():
        first = [fill_body("1 EUR", "1 USD", order_id=f"O{n}") for n in range(count)]
        corrections = [fill_body("2 EUR", "2 USD", corrects=fill["exec_id"]) for fill in first]
        busts = [fill | {"validity": False} for fill in corrections[::2]]
        fills = support.convert(first + corrections + busts, list[support.NewFill])
        with CaptureQueriesContext(connection) as others:
            booking.book(fills, actor="test")
        return {query["sql"] for query in others.captured_queries}

    book()  # The first plans them.
    trips, send = [], statements._send
    monkeypatch.setattr(statements, "_send", lambda session, sql: trips.append(sql) or send(session, sql))
    assert book() == {"BEGIN", "COMMIT"}
    assert [sql.endswith(b"COMMIT") for sql in trips] == [False, True]
    assert desk.amounts("EUR", "bought") == (str(4 * (count // 2)),)


def test_a_fill_that_is_slow_to_commit_holds_up_no_other_tree_and_is_not_missed_in_the_log(desk):
    booked, go_on = threading.Event(), threading.Event()

    def slow():
        with transaction.atomic():
            support.book("16 EUR", "16 USD")
            booked.set()
            go_on.wait()

    def newest():
        return [event["pool"] for event in desk.listed("events", kind="fills.changed")]

    writer = elsewhere(slow)
    booked.wait()
    try:
        desk.fill("32 EUR", "32 USD", user="apart")
        assert desk.patch("pools/trader/", {"limits": {"upside": "7"}}).status_code == 200
        # A client that was shown the later event now would never ask for the earlier one.
        assert (desk.amounts("EUR", "bought", pool="apart"), newest()) == (("32",), [])
    finally:
        go_on.set()
    writer.result()
    assert newest() == ["apart", "trader"]


def test_a_client_that_polls_the_log_while_many_write_misses_nothing(desk):
    def write(name):
        for _ in range(40):
            desk.fill("1 EUR", "1 USD", user=name)

    def poll():
        seen = []
        while len(seen) < 160:
            last = seen[-1] if seen else 0
            seen += sorted(
                e["seq"] for e in desk.listed("events", kind="fills.changed", limit=1000) if e["seq"] > last
            )
        return seen

    *_, seen = forks.at_once(*(lambda name=name: write(name) for name in ("trader", "apart") * 2), poll)
    assert seen == list(
        Event.objects.filter(kind="fills.changed").order_by("seq").values_list("seq", flat=True)
    )


def test_requests_that_wait_together_share_a_commit_and_not_their_errors(desk, monkeypatch):
    desk.fill("1 EUR", "1 USD", exec_id="taken")
    commit, sizes, callers = booking_transaction.commit, [], [Api() for _ in range(6)]

    def once_all_wait(requests):
        sizes.append(len(requests))
        if len(sizes) == 1:
            eventually(lambda: sum(map(len, group_commit._lines.values())) == 6)
        return commit(requests)

    monkeypatch.setattr(booking_transaction, "commit", once_all_wait)
    twice, clash = (
        fill_body("4 EUR", "4 USD"),
        [fill_body("64 EUR", "64 USD"), fill_body("9 EUR", "9 USD", exec_id="taken")],
    )
    bodies = [
        fill_body("2 EUR", "2 USD"),
        twice,
        clash,
        twice,
        fill_body("8 EUR", "8 USD"),
        fill_body("16 EUR", "16 USD"),
    ]
    sent = [elsewhere(lambda: callers[0].post("fills/", bodies[0]))]
    eventually(lambda: sizes)
    sent += [elsewhere(lambda n=n: callers[n].post("fills/", bodies[n])) for n in range(1, 6)]
    assert sorted(one.result().status_code for one in sent) == [200, 201, 201, 201, 201, 409]
    assert (sizes, desk.amounts("EUR", "bought")) == ([1, 5], ("31",))
    assert len({event["actor"] for event in desk.listed("events", kind="fills.changed")}) == 5


def importing_while(monkeypatch, meanwhile, *rows):
    """`meanwhile` runs once, when the import has stored its rows and not committed them."""
    sums, done = staged_sums.sums, []

    def with_company(*arguments):
        if not done:
            done.append(elsewhere(meanwhile).result(60))
        return sums(*arguments)

    monkeypatch.setattr(staged_sums, "sums", with_company)
    today = calendar.today()
    lines = [f"{row},trader,EUR,USD,1,{today},{today}" for row in rows]
    data = "\n".join(
        ["exec_id,corrects,venue_name,buy_amt,user,buy_ccy,sell_ccy,sell_amt,trade_date,settle_date", *lines]
    )
    return fill_import.import_fills(data.encode(), name="file", actor="test"), done[0]


def test_an_import_holds_up_no_stop_limit_or_fill_and_shows_all_at_once(desk, monkeypatch):
    desk.fill("1 EUR", "1 USD", exec_id="old")

    def meanwhile():
        changes = [{"mode": "locked"}, {"mode": "normal"}, {"limits": {"upside": "900"}}]
        statuses = [desk.patch("pools/trader/", change).status_code for change in changes]
        desk.fill("2 EUR", "2 USD")
        return statuses, desk.amounts("EUR", "bought"), len(desk.listed("fills"))

    _, seen = importing_while(monkeypatch, meanwhile, "A,,,100", "B,old,,10")
    assert (seen, desk.amounts("EUR", "bought")) == (([200] * 3, ("3",), 2), ("112",))


def test_an_import_that_a_roll_overtakes_counts_as_after_it(desk, monkeypatch):
    def roll():
        return list(rollover.roll(calendar.today() + timedelta(1), force=True, actor="test"))

    imported, _ = importing_while(monkeypatch, roll, "A,,,100")
    assert (imported.summary, desk.position()["currencies"]) == ("1 new, 0 known, 1 expired", {})


def test_a_fill_that_an_import_is_storing_is_booked_once(desk, monkeypatch):
    def meanwhile():
        same, respelled = (fill_body("100 EUR", "1 USD", exec_id=x, venue_name=at) for x, at in ("AV", "Bv"))
        return [
            desk.post("fills/", body | {"settle_date": body["trade_date"]}).status_code
            for body in (same, respelled)
        ]

    imported, statuses = importing_while(monkeypatch, meanwhile, "A,,V,100", "B,,V,100")
    assert (statuses, imported.new, imported.known) == ([503, 201], 1, 1)
    assert (Fill.objects.count(), desk.amounts("EUR", "bought")) == (2, ("200",))


def test_a_user_that_moves_while_its_fills_are_stored_stops_the_import(desk, monkeypatch):
    with pytest.raises(Conflict, match="import it again"):
        importing_while(monkeypatch, lambda: apply_settings(user(downside="5")), "A,,,100")
    assert not Fill.objects.exists()


def test_what_an_import_did_to_an_order_is_found_again_after_a_loss(desk, monkeypatch, tmp_path):
    desk.order("buy", 100, order_id="A")
    tasks.keep_in_step()
    (tmp_path / "f.csv").write_text(
        f"exec_id,order_id,buy_ccy,buy_amt,sell_ccy,sell_amt,trade_date\n1,A,EUR,30,USD,30,{calendar.today()}"
    )
    support.run("fills", "import", tmp_path / "f.csv", "--user", "trader")
    for _ in range(2):
        assert desk.amounts("EUR", "bought", "buying") == ("30", "70")
        support.client().flushall()
        tasks.keep_in_step()


def test_a_fill_that_races_the_confirmation_of_its_replace_does_not_hang(desk, monkeypatch):
    desk.post(
        "orders/", [order_body("buy", 10, order_id="A"), order_body("buy", 20, order_id="B", replaces="A")]
    )
    lookup, reads = functions.lookup, []

    def confirmed_after_the_first_read(tree, name, *more):
        found = lookup(tree, name, *more)
        if name == "orders" and not reads:
            reads.append(found)
            desk.report("B", "replaced")
        return found

    monkeypatch.setattr(functions, "lookup", confirmed_after_the_first_read)
    elsewhere(lambda: support.book("5 EUR", "5 USD", order_id="B")).result(60)
    assert desk.amounts("EUR", "bought", "buying") == ("5", "15")


@pytest.mark.parametrize("event", ["canceled", "expired", "replaced"])
def test_what_is_filled_and_not_yet_booked_stays_reserved(desk, event):
    def report():
        body = {"user": "trader", "order_id": "B", "event": event, "filled": "70"}
        return desk.post("order-events/", body).json()["outcome"]

    desk.post(
        "orders/", [order_body("buy", 100, order_id="A"), order_body("buy", 50, order_id="B", replaces="A")]
    )
    desk.fill("10 EUR", "10 USD", order_id="A", exec_id="1")
    assert [report(), report()] == ["applied", "unchanged"]
    support.run("reconcile", "--repair")
    assert desk.amounts("EUR", "bought", "buying") + desk.amounts("USD", "selling") == ("10", "60", "60")
    desk.fill("45 EUR", "45 USD", order_id="A")
    assert (desk.amounts("EUR", "bought", "buying"), desk.position()["live_orders"]) == (("55", "15"), 0)
    desk.fill("15 EUR", "15 USD", order_id="A")
    desk.post("fills/bust/", {"user": "trader", "exec_id": "1", "trade_date": calendar.today()})
    assert (report(), desk.amounts("EUR", "bought", "buying")) == ("unchanged", ("60", "0"))


def test_fills_that_do_not_arrive_within_a_minute_raise_one_alert(desk, monkeypatch):
    for order_id in "AB":
        desk.order("buy", 100, order_id=order_id)
        desk.post(
            "order-events/", {"user": "trader", "order_id": order_id, "event": "canceled", "filled": 40}
        )
    desk.fill("40 EUR", "40 USD", order_id="B")
    start, found = timezone.now(), []
    for seconds in (30, 61, 200):
        monkeypatch.setattr(timezone, "now", lambda seconds=seconds: start + timedelta(seconds=seconds))
        tasks.keep_in_step()
        found.append([alert["subject"] for alert in desk.listed("alerts", code="FILLS_OVERDUE")])
    assert found == [[], ["A"], ["A"]]
