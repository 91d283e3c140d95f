"""A position at a past moment is what was true then, whatever has happened since."""

import json
from datetime import timedelta

import pytest
from django.db import connection, transaction
from django.db.models import F
from django.utils import timezone

from common import periods
from common.errors import Refused
from common.models import Event
from positions import calendar
from positions.history import backfill, moments
from positions.models import DayEnd, HistoryStart, Pool, PoolVersion
from positions.pools import changes
from rates.models import RateSnapshot
from reflector_site.node import retention
from tests.reports import now, roll
from tests.support import Api, apply_settings, group, run, user

TREE = group(downside="9000"), group("fund", "broker"), user("trader", "fund", downside="1000")


def net(position, code="EUR"):
    return position["currencies"].get(code, {}).get("net", "0")


def test_it_has_the_temporary_limit_and_the_rates_that_held_where_as_of_is_hypothetical(desk):
    apply_settings(*TREE)
    desk.patch("pools/trader/", {"limits": {"downside": "2000"}, "until": "roll"})
    desk.fill("1460 USD", "1460 EUR")
    desk.order("sell", 100)
    then, day = now(), roll()
    desk.post("rates/", {"rates": {"EUR": "1.1"}})
    past, as_of = desk.position(at=then), desk.position(as_of=day)
    assert (past["usage"][0]["percent"], past["rates"]["EUR"], past["business_date"]) == (73, "1", str(day))
    assert (past["includes_live_orders"], past["hypothetical"], past["live_orders"]) == (False, False, 0)
    assert (as_of["usage"][0]["percent"], as_of["hypothetical"]) == (160.6, True)
    assert "hypothetical" not in desk.position()


def test_later_busts_corrections_and_imports_are_not_in_it(desk, tmp_path):
    apply_settings(*TREE)
    today, file = calendar.today(), tmp_path / "late.csv"
    desk.fill("100 EUR", "100 USD", exec_id="A")
    desk.fill("20 EUR", "20 USD", exec_id="B")
    first = now()
    desk.post("fills/bust/", {"user": "trader", "exec_id": "A", "trade_date": today})
    desk.fill("30 EUR", "30 USD", exec_id="C", corrects="B")
    second = now()
    file.write_text(
        f"exec_id,trade_date,buy_ccy,buy_amt,sell_ccy,sell_amt,corrects\nD,{today},EUR,4,USD,4,C\n"
    )
    run("fills", "import", file, "--user", "trader")
    for pool in ("trader", "broker"):
        assert [net(desk.position(pool, at=time)) for time in (first, second, now())] == ["120", "30", "4"]


def test_a_fill_that_had_left_stays_out_until_the_report_that_brought_it_back(desk):
    apply_settings(*TREE)
    fill = {"exec_id": "A", "trade_date": calendar.today() - timedelta(20)}
    desk.fill("100 EUR", "100 USD", **fill)
    before = now()
    desk.fill("100 EUR", "100 USD", **fill, settle_date=calendar.today() + timedelta(30))
    assert [net(desk.position(at=time)) for time in (before, now())] == ["0", "100"]


def test_it_has_the_tree_and_the_mode_as_they_were(desk):
    apply_settings(*TREE, group("other", "broker"))
    desk.fill("100 EUR", "100 USD")
    desk.patch("pools/fund/", {"mode": "locked"})
    then = now()
    apply_settings(user("trader", "other", downside="1000"))
    changes.delete("fund", actor="test")
    assert (net(desk.position("other", at=then)), net(desk.position("other", at=now()))) == ("0", "100")
    assert (desk.position(at=then)["mode"], desk.position(at=now())["mode"]) == ("locked", "normal")
    listed = json.loads(run("positions", "--at", then, "--json"))
    assert {one["pool"]: net(one) for one in listed} == {
        "broker": "100",
        "fund": "100",
        "trader": "100",
        "other": "0",
    }
    assert "mode locked" in run("positions", "trader", "--at", then)


def test_a_customer_is_not_shown_what_a_pool_held_while_it_was_anothers(desk):
    apply_settings(*TREE, group("other", "broker"))
    then, day = now(), roll()
    apply_settings(user("trader", "other", downside="1000"))
    customer, later = Api("viewer", "other"), roll()
    assert customer.get("pools/trader/position/", at=then).status_code == 404
    assert customer.get(f"pools/trader/closes/{day}/").status_code == 404
    assert [one["business_date"] for one in customer.listed("pools/trader/closes")] == [str(later)]
    assert customer.position(at=now())["pool"] == "trader"


@pytest.mark.parametrize(
    ("time", "cause"),
    [
        ("yesterday", "must be a time with its zone"),
        ("2026-01-02T10:00:00", "must be a time with its zone"),
        ("0001-01-01T00:00:00+05:00", "must be a time with its zone"),
        ("2199-01-02T10:00:00Z", "is in the future"),
        ("2001-01-02T10:00:00 01:00", "is before what is kept; the earliest time is 20"),
    ],
)
def test_a_time_that_cannot_be_answered_is_refused_with_the_cause(desk, time, cause):
    apply_settings(*TREE)
    reply = desk.get("pools/trader/position/", at=time)
    assert (reply.status_code, reply.json()["field"]) == (400, "at")
    assert cause in reply.json()["error"]


def turn_back(days):
    """As if all so far had happened that long ago."""
    with transaction.atomic(), connection.cursor() as cursor:
        cursor.execute("SET LOCAL session_replication_role = replica")
        for model, column in ((Event, "at"), (RateSnapshot, "taken_at"), (DayEnd, "at")):
            model.objects.update(**{column: F(column) - timedelta(days)})


def test_the_earliest_time_is_true_after_pruning_and_closes_are_kept(desk):
    apply_settings(*TREE)
    feed = Api("feed")
    desk.fill("100 USD", "100 EUR", settle_date=calendar.today() + timedelta(30))
    feed.post("rates/", {"rates": {"EUR": "1.1"}})
    day = roll()
    close = desk.get(f"pools/trader/closes/{day}/").json()
    turn_back(10)
    feed.post("rates/", {"rates": {"EUR": "1.2"}})
    desk.listed("events")
    turn_back(100)
    feed.post("rates/", {"rates": {"EUR": "1.3"}})
    retention.prune()
    assert Event.objects.filter(kind="rates.folded").exists()
    refusal = desk.get("pools/trader/position/", at=(timezone.now() - timedelta(105)).isoformat()).json()[
        "error"
    ]
    earliest = periods.parse_time(refusal.rpartition(" ")[2])
    past = desk.position(at=periods.shown(earliest))
    assert (past["rates"]["EUR"], net(past), past["daily_gain"]) == ("1.2", "-100", "-10.00")
    with pytest.raises(Refused):
        moments.at(earliest - timedelta(microseconds=1))
    assert desk.get(f"pools/trader/closes/{day}/").json()["usage"] == close["usage"]


def upgrade():
    for model in (HistoryStart, PoolVersion, DayEnd):
        model.objects.all().delete()
    backfill.seed()


def test_an_upgrade_takes_the_earlier_moments_from_the_log(desk):
    apply_settings(*TREE, group("gone", "broker", mode="locked"), user("late", "gone", currency={"EUR": "5"}))
    desk.fill("100 USD", "100 EUR")
    desk.patch("pools/trader/", {"limits": {"downside": "2000"}, "until": "roll"})
    times, day = [now()], roll()
    apply_settings(user("late", "fund"))
    changes.delete("gone", actor="test")
    apply_settings(group("gone", "fund"))
    desk.post("rates/", {"rates": {"EUR": "1.1"}})
    times.append(now())
    asked = [(pool, time) for pool in ("trader", "late", "broker") for time in times]
    before = [desk.position(pool, at=time) for pool, time in asked]
    upgrade()
    assert [desk.position(pool, at=time) for pool, time in asked] == before
    assert "before the upgrade" in desk.get(f"pools/trader/closes/{day}/").json()["error"]


def test_where_the_log_does_not_lead_to_the_pools_history_starts_at_the_upgrade(api):
    apply_settings(*TREE)
    before = now()
    Pool.objects.filter(name="trader").update(limits={"downside": "5"})
    upgrade()
    assert "the earliest time is" in api.get("pools/trader/position/", at=before).json()["error"]
    assert api.position(at=now())["limits"] == {"downside": "5"}
