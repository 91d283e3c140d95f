import threading
from datetime import UTC, date, datetime, timedelta
from itertools import count

import pytest
from django.db import IntegrityError, connection, transaction

from common import events
from common.errors import Refused
from common.models import Event
from common.redis import client
from positions import calendar, rollover, tasks
from positions.recovery import reconciliation, sync
from positions.runtime import functions
from tests import forks, support
from tests.support import apply_settings, fill_body, group, run, user

pytestmark = pytest.mark.slow

MONDAY, TUESDAY, WEDNESDAY, THURSDAY, FRIDAY = (date(2026, 3, day) for day in range(2, 7))


@pytest.fixture
def clock(monkeypatch, django_db_setup):
    """Sets the time, as noon UTC of a date or as a moment."""

    def set_to(moment):
        if not isinstance(moment, datetime):
            moment = datetime(*moment.timetuple()[:3], 12, tzinfo=UTC)
        monkeypatch.setattr("django.utils.timezone.now", lambda: moment)

    return set_to


def open_on_monday(clock):
    """Two trees. The amounts are powers of two, so a sum shows which fills count."""
    clock(MONDAY)
    support.reset()
    apply_settings(
        group(downside="1000", daily_settlement="1000"),
        user(parent="broker"),
        user("margin", "broker", "evergreen"),
        user("apart", downside="1000"),
    )
    api = support.Api()
    for name in ("trader", "margin", "apart"):
        settling = zip((1, 2, 4, 8), (MONDAY, TUESDAY, WEDNESDAY, FRIDAY), strict=True)
        api.post(
            "fills/", [fill_body(f"{n} EUR", f"{n} USD", user=name, settle_date=on) for n, on in settling]
        )
    api.order("buy", 100, order_id="live", settle_date=MONDAY)
    return api


def bought(api):
    return [api.amounts("EUR", "bought", pool=name)[0] for name in ("trader", "apart", "margin", "broker")]


def rolled_to():
    return list(Event.objects.filter(kind=rollover.ROLLED).order_by("seq").values_list("data__to", flat=True))


def assert_rolled_once_to_tuesday(api):
    assert (rolled_to(), bought(api)) == ([str(TUESDAY)], ["12", "12", "15", "27"])
    assert api.amounts("EUR", "buying") == ("100",)
    assert reconciliation.differences() == []
    assert not Event.objects.filter(kind="runtime.rebuilt").exists()


def test_a_roll_takes_out_what_settles_and_a_second_changes_nothing(clock):
    api = open_on_monday(clock)
    clock(TUESDAY)
    assert run("rollover").split() == [
        *["Rolled", "to", "2026-03-03:", "these", "leave", "User", "Currency", "Bought", "Sold"],
        *[
            "apart",
            "EUR",
            "3",
            "0",
            "apart",
            "USD",
            "0",
            "3",
            "trader",
            "EUR",
            "3",
            "0",
            "trader",
            "USD",
            "0",
            "3",
        ],
    ]
    assert run("rollover") == ""
    assert_rolled_once_to_tuesday(api)


def test_a_dry_run_shows_what_will_leave_and_changes_nothing(clock):
    api = open_on_monday(clock)
    shown = run("rollover", "--dry-run")
    assert (rolled_to(), bought(api)) == ([], ["15", "15", "15", "30"])
    clock(TUESDAY)
    assert run("rollover") == shown.replace("Would roll", "Rolled")


def test_rolling_ahead_of_the_clock_needs_force_and_is_recorded(clock):
    api = open_on_monday(clock)
    with pytest.raises(Refused, match="--force"):
        run("rollover", "--to", TUESDAY)
    run("rollover", "--to", TUESDAY, "--force")
    assert Event.objects.get(kind=rollover.ROLLED).data["forced"] is True
    clock(TUESDAY)
    tasks.roll_if_due()
    assert_rolled_once_to_tuesday(api)


def test_workers_that_roll_at_once_roll_once(clock):
    api = open_on_monday(clock)
    clock(TUESDAY)
    forks.at_once(*[tasks.roll_if_due] * 4)
    assert_rolled_once_to_tuesday(api)


def test_a_roll_killed_between_any_two_steps_ends_the_same(clock):
    for step in count():
        api = open_on_monday(clock)
        clock(TUESDAY)
        was_killed = forks.killed_at(step, tasks.roll_if_due)
        tasks.roll_if_due()
        tasks.keep_in_step()
        assert_rolled_once_to_tuesday(api)
        if not was_killed:
            break
    assert step > 12


def test_days_missed_are_caught_up_in_order(clock):
    api = open_on_monday(clock)
    clock(THURSDAY)
    tasks.roll_if_due()
    assert rolled_to() == [str(TUESDAY), str(WEDNESDAY), str(THURSDAY)]
    assert (bought(api), reconciliation.differences()) == (["8", "8", "15", "23"], [])


def arrive(api):
    """A fill that the roll would expire, one that it would not, a late one, and a bust of each kind."""
    api.fill("16 EUR", "16 USD", trade_date=MONDAY, settle_date=TUESDAY)
    api.fill("32 EUR", "32 USD", trade_date=MONDAY, settle_date=FRIDAY)
    api.fill("64 EUR", "64 USD", trade_date=MONDAY - timedelta(5), settle_date=MONDAY - timedelta(3))
    for fill in api.listed("fills", user="trader"):
        if fill["buy_amt"] in ("2", "4"):
            api.post("fills/bust/", {name: fill[name] for name in ("user", "exec_id", "trade_date")})


@pytest.mark.parametrize("step", [1, 3, 5, 8, 10, 12])
def test_what_arrives_in_the_middle_of_a_roll_counts_as_the_database_says(clock, step):
    api = open_on_monday(clock)
    clock(TUESDAY)
    assert forks.killed_at(step, tasks.roll_if_due)
    arrive(api)
    tasks.roll_if_due()
    tasks.keep_in_step()
    assert (bought(api), reconciliation.differences()) == (["40", "12", "15", "55"], [])


def test_fills_racing_a_roll_count_as_the_database_says(clock):
    api = open_on_monday(clock)
    clock(WEDNESDAY)
    forks.at_once(tasks.roll_if_due, lambda: arrive(api), tasks.roll_if_due)
    assert (bought(api), reconciliation.differences()) == (["40", "8", "15", "55"], [])


def test_the_runtime_does_not_grow_with_the_days(clock):
    api, sizes = open_on_monday(clock), []
    for day in (MONDAY + timedelta(ahead) for ahead in range(1, 13)):
        clock(day)
        tasks.roll_if_due()
        api.order("buy", 5000)
        api.order("buy", 1, order_id=str(day), settle_date=day + timedelta(2))
        api.fill("1 EUR", "1 USD", order_id=str(day), settle_date=day + timedelta(2))
        tasks.keep_in_step()
        length = {b"hash": client().hlen, b"stream": client().xlen}
        sizes.append(sum(length[client().type(key)](key) for key in client().keys("rf:{*")))
    assert len(set(sizes[5:])) == 1


def test_a_writer_that_is_slow_to_commit_is_not_overtaken_or_skipped(clock):
    api, booked, go_on = open_on_monday(clock), threading.Event(), threading.Event()

    def slow():
        with events.changing():
            support.book("16 EUR", "16 USD")
            booked.set()
            go_on.wait()
        connection.close()

    def quick():
        booked.wait()
        support.book("32 EUR", "32 USD")
        connection.close()

    threads = [threading.Thread(target=target) for target in (slow, quick)]
    for thread in threads:
        thread.start()
    threads[1].join(0.5)
    sync.keep_in_step()
    seen_meanwhile = bought(api)[0]
    go_on.set()
    for thread in threads:
        thread.join()
    in_order = Event.objects.order_by("-seq").values_list("data__updates__0__3", flat=True)[:2]
    assert (seen_meanwhile, bought(api)[0], list(map(str, in_order))) == ("15", "63", ["32", "16"])


def test_an_event_says_whether_it_is_applied(clock, monkeypatch):
    api = open_on_monday(clock)
    with monkeypatch.context() as patch:
        patch.setattr(functions, "change", support.redis_is_away)
        assert api.post("fills/", fill_body("16 EUR", "16 USD")).status_code == 503
    event = api.listed("events")[0]
    assert (event["actor"], event["kind"], event["applied_at"]) == (f"key:{api.name}", "fills.changed", None)
    tasks.keep_in_step()
    assert api.listed("events")[0]["applied_at"] == "2026-03-02T12:00:00Z"
    assert bought(api)[0] == "31"


@pytest.mark.parametrize(
    "sql",
    [
        "UPDATE common_event SET summary = ''",
        "UPDATE common_event SET applied_at = NULL",
        "DELETE FROM common_event",
        "TRUNCATE common_event",
    ],
)
def test_the_database_keeps_the_log_append_only(api, sql):
    with (
        pytest.raises(IntegrityError, match="append-only"),
        transaction.atomic(),
        connection.cursor() as cursor,
    ):
        cursor.execute(sql)


@pytest.mark.parametrize("due", [datetime(2026, 3, 8, 21, tzinfo=UTC), datetime(2026, 11, 1, 22, tzinfo=UTC)])
def test_the_date_follows_new_york_across_clock_changes(due):
    assert calendar.date_by_clock(due - timedelta(microseconds=1)) == due.date()
    assert calendar.date_by_clock(due) == due.date() + timedelta(1)
