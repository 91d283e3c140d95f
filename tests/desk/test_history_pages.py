import csv
import time
from datetime import timedelta

import pytest
from django.utils import timezone

from positions import calendar
from tests import pages
from tests.reports import now, roll


def test_the_history_tab_shows_closes_and_any_past_moment(book):
    book.fill("1000 USD", "800 EUR", settle_date=calendar.today() + timedelta(9))
    book.order("sell", 4000, price="1.25")
    then, day, login = timezone.now().replace(tzinfo=None).isoformat(), roll(), pages.login(pool="fund")
    book.patch("pools/trader/", {"limits": {"downside": "7000"}})
    roll()
    listed = login.get("/pools/trader/history/")
    assert f"{day:%a} {day.day} {day:%b %Y} Downside 60% 60%" in pages.words(listed)
    assert 'class="line peaks"' in listed.text
    at = pages.words(login.get("/pools/trader/history/", {"at": then}))
    assert "Live orders are not in it" in at
    assert "Downside in USD 10% 1,000.00 10,000.00" in at
    assert "Downside in USD 60% 6,000.00 10,000.00 60%" in pages.words(
        login.get("/pools/trader/history/", {"close": day})
    )
    assert "the earliest time is" in pages.words(
        login.get("/pools/trader/history/", {"at": "2001-01-01T00:00"})
    )
    assert "has not closed yet" in pages.words(
        login.get("/pools/trader/history/", {"close": "2199-01-01", "months": "x"})
    )


@pytest.mark.parametrize(
    ("listing", "export", "more"),
    [
        ("events", "/events.csv", {"kind": "alert"}),
        ("alerts", "/alerts.csv", {}),
        ("orders", "/pools/broker/orders.csv", {"state": "all"}),
    ],
)
def test_lists_and_their_exports_take_from_and_to(book, listing, export, more):
    book.order("sell", 6000, price="1.25", order_id="A")
    book.report("A", "canceled")
    book.listed("alerts")
    between, login, today = now(), pages.login(), timezone.now().date()
    time.sleep(0.002)  # Redis times a decision in whole milliseconds.
    kind = {"kind": "alert"} if listing == "events" else {}
    book.order("sell", 6000, price="1.25")
    cases = [
        ({"to": between}, 1),
        ({"from": between}, 1),
        ({"from": today - timedelta(1), "to": today}, 2),
        ({"to": "2001-01-01"}, 0),
    ]
    for period, count in cases:
        assert len(book.listed(listing, **period, **kind)) == count, period
        assert (
            len(list(csv.reader(login.get(export, period | more).getvalue().decode().splitlines())))
            == count + 1
        )
    for period in ({"from": "soon"}, {"from": today, "to": "2001-01-01"}):
        assert (book.get(f"{listing}/", **period).status_code, login.get(export, period).status_code) == (
            400,
            400,
        )
    assert login.get(export.replace(".csv", "/"), {"from": today} | more).status_code == 200
