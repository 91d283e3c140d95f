from datetime import datetime, time, timedelta

import pytest
from django.core.management import CommandError

from common.errors import Refused
from positions import calendar
from positions.history import sampling
from tests import pages
from tests.reports import all_text, roll, rows, workbook
from tests.support import Api, apply_settings, group, run, user

pytestmark = pytest.mark.slow

SECRET = "margin call unpaid"


@pytest.fixture
def book(desk):
    apply_settings(
        group(downside="77777", four_eyes=True),
        group("fund", "broker"),
        user("trader", "fund", downside="1000", single_order="900", daily_settlement="5000"),
        user("rival", "broker", downside="55555"),
    )
    return desk


def report(tmp_path, *arguments, ending="xlsx"):
    run("report", *arguments, "--output", file := tmp_path / f"report.{ending}")
    return workbook(file) if ending == "xlsx" else file.read_text()


def approve(reply):
    assert reply.status_code == 202, reply.content
    second = Api()
    assert (
        second.post(f"approvals/{reply.json()['approval']}/approve/", {"reason": SECRET}).status_code == 200
    )
    return f"key:{second.name}"


def test_a_statement_has_the_close_and_its_days_fills_and_stays_as_it_is(book, tmp_path):
    settles = calendar.today() + timedelta(9)
    book.fill("400 EUR", "410 USD", exec_id="A", settle_date=settles)
    book.fill("7 EUR", "7 USD", user="rival")
    book.order("buy", 100)
    day = roll()
    first = report(tmp_path, "statement", "trader", "--date", day, ending="html")
    book.post("fills/bust/", {"user": "trader", "exec_id": "A", "trade_date": day})
    book.fill("5 EUR", "5 USD", exec_id="late", trade_date=day)
    next_day = roll()
    assert report(tmp_path, "statement", "trader", "--date", day, ending="html") == first
    found, due = report(tmp_path, "statement", "trader", "--date", day), datetime.combine(settles, time())
    assert rows(found, "Position", "Currency", "Net", "Open to buy") == [("EUR", 400, 100), ("USD", -410, 0)]
    assert rows(found, "Fills", "Exec id", "Sold", "Remark") == [("A", 410, None)]
    assert rows(found, "Settlement", "Settles", "Currency", "Net") == [(due, "EUR", 400), (due, "USD", -410)]
    used = rows(found, "Limits", "Limit", "Limit set", "Used")
    assert {
        ("Downside", 1000, 0.51),
        ("Single order", 900, None),
        (f"Daily settlement {settles}", 5000, 0.082),
    } < {*used}
    assert rows(report(tmp_path, "statement", "fund", "--date", next_day), "Fills", "Exec id", "Remark") == [
        ("A", "Booked earlier. Busted or corrected: it does not count."),
        ("late", None),
    ]


def test_a_report_that_cannot_be_made_leaves_no_file(book, tmp_path):
    with pytest.raises(Refused, match="has not closed yet"):
        report(tmp_path, "statement", "trader", "--date", calendar.today())
    day = roll()
    with pytest.raises(CommandError, match=r"must end in \.xlsx or \.html"):
        report(tmp_path, "statement", "trader", "--date", day, ending="pdf")
    with pytest.raises(Refused, match="cannot be written"):
        report(tmp_path / "nowhere", "statement", "trader", "--date", day)
    with pytest.raises(Refused, match="to: is before from"):
        report(tmp_path, "audit", "--from", day, "--to", day - timedelta(1))
    assert not list(tmp_path.iterdir())


@pytest.fixture
def eventful(book):
    """Two business dates, of which the second is still open."""
    book.approver = approve(book.patch("pools/trader/", {"limits": {"downside": "2000"}, "reason": SECRET}))
    book.order("buy", 950)
    book.order("buy", 10, order_id="stuck")
    approve(book.post("orders/end/", {"user": "trader", "order_id": "stuck", "reason": SECRET}))
    book.fill("2500 EUR", "2500 USD", exec_id="big")
    book.post(
        "fills/bust/", {"user": "trader", "exec_id": "big", "trade_date": calendar.today(), "reason": SECRET}
    )
    book.first = roll()
    book.order("buy", 960)
    book.patch("pools/trader/", {"mode": "locked", "reason": SECRET})
    book.patch("pools/rival/", {"limits": {"downside": "44444"}, "reason": SECRET})
    adjustment = {"adjustment_id": "T-1", "currency": "EUR", "amount": "-25", "reason": SECRET}
    approve(book.post("pools/trader/adjustments/", adjustment))
    approve(book.post("rates/", {"rates": {"GBP": "5"}, "force": True, "reason": SECRET}))
    book.fill("9 EUR", "9 USD", exec_id="wrong")
    book.fill("8 EUR", "8 USD", exec_id="right", corrects="wrong")
    sampling.sample()
    return book


def test_the_audit_says_who_did_what_and_why_and_what_the_limits_did(eventful, tmp_path):
    found, asker = (
        report(tmp_path, "audit", "--from", eventful.first, "--to", calendar.today()),
        f"key:{eventful.name}",
    )
    changes = rows(
        found, "Changes", "Pool", "Setting", "Old value", "New value", "Asked by", "Approved by", "Reason"
    )
    assert changes[-3:] == [
        ("trader", "downside", 1000, 2000, asker, eventful.approver, SECRET),
        ("trader", "mode", "normal", "locked", asker, None, SECRET),
        ("rival", "downside", 55555, 44444, asker, None, SECRET),
    ]
    ((pool, limit, start, end, peak),) = rows(
        found, "Breaches", "Pool", "Limit", "Start, UTC", "End, UTC", "Peak"
    )
    assert (pool, limit, peak, start <= end) == ("trader", "Downside", 1.25, True)
    assert rows(found, "Adjustments", "Exec id", "Bought", "Sold", "Reason") == [("T-1", None, 25, SECRET)]
    assert rows(found, "Busts", "Exec id", "Outcome") == [("big", "busted"), ("wrong", "corrected")]
    assert rows(found, "Ended orders", "Was open to buy", "Asked by") == [("10 EUR", asker)]
    assert rows(found, "Forced rates", "Currency", "Old rate", "New rate") == [("GBP", 2, 5)]
    assert (f"Created the risk key {eventful.name}",) in rows(found, "Keys and logins", "What")
    assert rows(found, "Approvals", "Outcome", "Remark") == [("approved", SECRET)] * 4
    use = rows(found, "Use of limits", "Pool", "Limit", "Limit at the end", "Peak", "Orders rejected")
    assert {
        ("trader", "Downside", 2000, 1.25, 0),
        ("trader", "Single order", 900, None, 2),
        ("rival", "Downside", 44444, 0, 0),
    } < {*use}


def test_the_audit_keeps_to_its_dates_and_its_pool(eventful, tmp_path):
    first = report(tmp_path, "audit", "--from", eventful.first, "--to", eventful.first, "--pool", "fund")
    second = report(tmp_path, "audit", "--from", calendar.today(), "--to", calendar.today(), "--pool", "fund")
    assert rows(first, "Changes", "Setting", "New value")[-1] == ("downside", 2000)
    assert rows(second, "Changes", "Setting") == [("mode",)]
    assert [len(rows(one, "Breaches", "Pool")) for one in (first, second)] == [1, 0]
    assert [len(rows(one, "Forced rates", "Currency")) for one in (first, second)] == [0, 1]
    for one in (first, second):
        assert ("Single order", 1) in rows(one, "Use of limits", "Limit", "Orders rejected")
        assert "rival" not in all_text(one)


def test_a_customer_gets_its_own_reports_without_the_brokers_figures_or_reasons(eventful):
    Api(pool="fund").patch("pools/trader/", {"limits": {"single_order": "800"}, "reason": "our own"})
    customer, dates = pages.login(pool="fund"), {"from": eventful.first, "to": calendar.today()}
    audit = all_text(workbook(customer.get("/audit/", dates)))
    statement = all_text(workbook(customer.get("/pools/fund/statement/", {"date": eventful.first})))
    assert ("our own" in audit, "T-1" in audit, "big" in statement) == (True, True, True)
    assert [
        word for word in (SECRET, "rival", "broker", "77777", "Forced") if word in audit + statement
    ] == []
    assert customer.get("/pools/rival/statement/", {"date": eventful.first}).status_code == 404
    assert "no pool named" in pages.words(customer.get("/audit/", dates | {"pool": "broker"}), 400)


def test_a_customer_reads_the_brokers_reasons_nowhere(eventful):
    eventful.patch("pools/trader/", {"limits": {"downside": "9000"}, "reason": SECRET})
    Api(pool="fund").patch("pools/trader/", {"limits": {"single_order": "800"}, "reason": "our own"})
    event, waiting = (
        eventful.listed("events", pool="trader", kind="pools.changed")[1],
        eventful.listed("approvals")[0],
    )
    assert event["reason"] == SECRET
    addresses = [
        *("/events/", f"/events/{event['seq']}/", "/events.csv", "/api/v1/events/", "/api/v1/approvals/"),
        *("/approvals/?state=all", f"/approvals/{waiting['id']}/reject/"),
        *("/admin/common/event/", f"/admin/common/event/{event['seq']}/change/"),
    ]
    staff, customer = pages.superuser(), pages.superuser("fund")
    for address in addresses:
        assert SECRET.encode() in staff.get(address).getvalue(), address
        reply = customer.get(address)
        assert (reply.status_code, SECRET.encode() in reply.getvalue()) == (200, False), address
    for address in ("/events/?q=", "/admin/common/event/?q="):
        assert ["Changed trader" in customer.get(address + word).text for word in ("unpaid", "our")] == [
            False,
            True,
        ]
    assert {one["reason"] for one in Api("viewer", "fund").listed("events")} == {"", "our own"}


def test_the_audit_sets_a_temporary_limit_against_the_lasting_one(book, tmp_path):
    book.patch("pools/trader/", {"limits": {"downside": "700"}, "until": "2199-01-02T15:00:00Z"})
    found = report(tmp_path, "audit", "--from", calendar.today(), "--to", calendar.today())
    assert rows(found, "Changes", "Old value", "New value")[-1] == (1000, "700 until 2199-01-02 15:00:00")
