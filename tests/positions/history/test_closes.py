"""Each roll leaves every pool's close, and nothing later changes it."""

from datetime import timedelta

import pytest

from common.errors import Unavailable
from positions import calendar, tasks
from positions.history import closes, closing, sampling
from positions.models import Breach, BusinessDate, DayEnd, LimitPeak, OvernightOrder, Pool, StoredClose
from positions.orders import archive
from positions.pools import changes, limit_expiry
from positions.rules.temporary_limits import End
from positions.runtime import heads
from tests.reports import roll
from tests.support import apply_settings, group, redis_is_away, run, user


@pytest.fixture
def book(desk):
    apply_settings(group(downside="9000"), user(parent="broker", downside="1000", upside="5000"))
    return desk


def close_of(api, day, pool="trader"):
    reply = api.get(f"pools/{pool}/closes/{day}/")
    assert reply.status_code == 200, reply.content
    return reply.json()


def peaks(close):
    return {one["code"]: one["percent"] for one in close["peaks"]}


def test_a_close_is_what_was_shown_before_the_roll_however_late_it_is_made(book):
    book.fill("200 EUR", "210 USD", exec_id="X")
    book.order("buy", 300, order_id="A")
    book.order("buy", 100, order_id="B")
    book.order("buy", 5000)
    shown = []
    for _ in range(2):
        shown.append({pool: book.position(pool) for pool in ("trader", "broker")})
        roll()
        book.fill("50 EUR", "50 USD", order_id="A")
    book.report("B", "canceled")
    book.post(
        "fills/bust/", {"user": "trader", "exec_id": "X", "trade_date": calendar.today() - timedelta(2)}
    )
    book.patch("pools/trader/", {"limits": {"downside": "7"}, "mode": "locked"})
    book.post("rates/", {"rates": {"EUR": "1.5"}})
    assert not StoredClose.objects.exists()
    for positions in shown:
        for pool, live in positions.items():
            close = close_of(book, live["business_date"], pool)
            assert {name: close[name] for name in live} == live
    listed = book.listed("pools/broker/closes")
    assert [one["counts"] for one in listed] == [
        {"orders": 0, "rejections": 0, "fills": 1},
        {"orders": 3, "rejections": 1, "fills": 1},
    ]
    assert (listed[1]["rates"]["EUR"], listed[1]["daily_gain"], listed[1]["live_orders"]) == (
        "1",
        "-10.00",
        2,
    )
    assert book.listed("pools/broker/closes", to=listed[1]["business_date"]) == listed[1:]


def test_what_served_to_make_a_close_is_dropped(book):
    book.order("buy", 800, order_id="A")
    roll()
    book.report("A", "canceled")
    archive.copy_orders()
    assert OvernightOrder.objects.exists()
    assert LimitPeak.objects.exists()
    tasks.keep_history()
    assert (OvernightOrder.objects.count(), LimitPeak.objects.count(), StoredClose.objects.count()) == (
        0,
        0,
        2,
    )


def test_a_late_roll_measures_the_close_against_the_limit_that_was_set_until_the_roll(book, monkeypatch):
    book.fill("1460 EUR", "1460 USD")
    day, due = calendar.today(), calendar.now().at + timedelta(seconds=1)
    due = due.replace(microsecond=0) + timedelta(seconds=1)
    monkeypatch.setattr(calendar, "end_of", lambda _: due)
    changes.amend("trader", {"limits": {"downside": "2000"}}, actor="test", end=End(due, day))
    monkeypatch.setattr(heads, "clocks", lambda trees: dict.fromkeys(trees, due.timestamp() + 60))
    limit_expiry.drop_ended()
    roll()
    DayEnd.objects.update(at=due + timedelta(minutes=1))
    limit_expiry.drop_ended()
    assert Pool.objects.get(name="trader").temporary is None
    assert close_of(book, day)["usage"][0]["percent"] == 73


def test_peaks_come_from_samples_from_alerts_and_from_the_close(book):
    book.order("buy", 500, order_id="A")
    sampling.sample()
    book.report("A", "canceled")
    sampled = roll()
    book.order("buy", "955.5", order_id="B")
    book.report("B", "canceled")
    book.fill("100 EUR", "100 USD")
    alerted = roll()
    assert peaks(close_of(book, sampled)) == {"DOWNSIDE": 50, "UPSIDE": 10}
    assert peaks(close_of(book, alerted)) == {"DOWNSIDE": 95.55, "UPSIDE": 2}


@pytest.mark.parametrize("levels", [[70, 90, 100], []])
def test_a_breach_has_its_start_its_peak_and_its_end_whatever_the_alert_levels(book, levels):
    book.patch("pools/trader/", {"alert_levels": levels})
    for bought, sold in [
        ("1000 EUR", "1000 USD"),
        ("100 EUR", "100 USD"),
        ("400 EUR", "400 USD"),
        ("300 USD", "300 EUR"),
    ]:
        book.fill(bought, sold)
        sampling.sample()
        archive.copy_orders()
        assert Breach.objects.exists() == (bought != "1000 EUR")
    assert Breach.objects.get().ended_at is None
    book.fill("600 USD", "600 EUR")
    sampling.sample()
    archive.copy_orders()
    breach = Breach.objects.get()
    assert (breach.code, breach.value, breach.limit) == ("DOWNSIDE", 1500, 1000)
    assert breach.began_at < breach.peak_at < breach.ended_at


def test_breaches_between_two_samples_are_seen_by_their_alerts(book):
    for _ in range(2):
        book.fill("1200 EUR", "1200 USD")
        book.fill("1200 USD", "1200 EUR")
    archive.copy_orders()
    assert [(one.value, bool(one.ended_at)) for one in Breach.objects.all()] == [(1200, True)] * 2


def test_closes_wait_while_redis_is_away_and_a_crash_leaves_none_half_made(book, monkeypatch):
    book.order("buy", 100)
    day, pool = roll(), Pool.objects.get(name="trader")
    with monkeypatch.context() as patch:
        patch.setattr(heads, "read", redis_is_away)
        closing.make_due()
        with pytest.raises(Unavailable, match="still being made"):
            closes.find(pool, day)
    with monkeypatch.context() as patch:
        patch.setattr(LimitPeak.objects, "filter", crash_at_the_end(LimitPeak.objects.filter))
        with pytest.raises(KeyboardInterrupt):
            closing.make_due()
    assert not StoredClose.objects.exists()
    assert close_of(book, day)["live_orders"] == 1


def crash_at_the_end(real):
    def filtering(**conditions):
        if "date__lte" in conditions:
            raise KeyboardInterrupt
        return real(**conditions)

    return filtering


def test_the_command_leaves_a_close_for_each_date_that_it_rolls(book):
    first = calendar.today()
    run("rollover", "--to", first + timedelta(3), "--force")
    assert StoredClose.objects.count() == 6
    missing = [
        book.get(f"pools/trader/closes/{day}/")
        for day in (first - timedelta(1), BusinessDate.objects.get().date, "x")
    ]
    assert [reply.status_code for reply in missing] == [404, 404, 400]
    assert f"its first is that of {first}" in missing[0].json()["error"]
    assert "has not closed yet" in missing[1].json()["error"]
