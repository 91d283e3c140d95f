"""No worker runs in these tests, unless one calls its task."""

import time
from datetime import timedelta

import pytest
from django.utils import timezone

from positions import calendar, rollover, tasks
from positions.recovery import sync
from reflector_site.settings_files import settings_file
from tests.support import apply_settings, user

pytestmark = pytest.mark.slow

BASKETS = [
    {"name": "first", "currencies": ["GBP"], "limit": 5},
    {"name": "second", "currencies": ["EUR"], "limit": 100},
]


def set_until(desk, until, **limits):
    reply = desk.patch("pools/trader/", {"limits": limits, "until": until})
    assert reply.status_code == 200, reply.text
    return reply.json()


def largest(desk):
    return desk.get("pools/trader/headroom/", symbol="EUR/USD", side="buy", price=1).json()["quantity"]


def test_a_limit_reverts_at_its_time_without_a_worker(desk):
    apply_settings(user(downside=100, daily_settlement=150))
    raised = {"downside": 1000, "daily_settlement": 10**6}
    pool = set_until(desk, (timezone.now() + timedelta(hours=1)).isoformat(), **raised)
    assert (pool["limits"]["downside"], pool["temporary"][1]["value"]) == ("100", "1000")
    assert (desk.codes("buy", 200), desk.codes("buy", 1)) == ([], [])
    assert desk.position()["limits"]["downside"] == "1000"
    # A slow machine gets longer, until the answer comes before the end.
    for seconds in (1, 3, 10, 60):
        until = timezone.now() + timedelta(seconds=seconds)
        reply = desk.patch("pools/trader/", {"limits": raised, "until": until.isoformat()})
        codes = desk.codes("buy", 1)
        if is_in_time := timezone.now() < until:
            break
    assert (is_in_time, reply.status_code, codes) == (True, 200, [])
    time.sleep(max(0, (until - timezone.now()).total_seconds()))
    assert desk.codes("buy", 1) == ["DOWNSIDE", "DAILY_SETTLEMENT"]
    assert (desk.position()["limits"]["downside"], desk.position()["temporary"]) == ("100", [])
    assert {alert["code"] for alert in desk.listed("alerts")} == {"DOWNSIDE", "DAILY_SETTLEMENT"}

    tasks.roll_if_due()
    assert "temporary" not in desk.get("pools/trader/").json()
    assert desk.listed("events", kind="pools.changed")[0]["reason"] == "A temporary limit ended."


@pytest.mark.parametrize(
    ("lasting", "temporary", "before", "after"),
    [
        ({}, {"single_order": 7}, "7", "1000"),
        ({}, {"currency": {"EUR": 7}}, "7", "1000"),
        ({"currency": {"EUR": 5, "USD": 9}}, {"currency": {"EUR": 50}}, "9", "5"),
        ({"baskets": BASKETS}, {"baskets": [BASKETS[0], BASKETS[1] | {"limit": 300}]}, "300", "100"),
        ({"live_orders": 0}, {"live_orders": 1}, "1000", "0"),
        ({}, {"order_rate": {"count": 0, "seconds": 5}}, "0", "1000"),
    ],
)
def test_each_form_of_limit_holds_until_the_roll(desk, lasting, temporary, before, after):
    apply_settings(user(downside=1000, **lasting))
    (stored,) = set_until(desk, "roll", **temporary)["temporary"]
    # It ends when the roll is due, whether or not anyone makes it.
    assert stored["until"] == f"{calendar.next_roll():%Y-%m-%dT%H:%M:%SZ}"
    sync.rebuild_all(cause="test", actor="test")
    assert largest(desk) == before
    list(rollover.roll(calendar.today() + timedelta(1), force=True, actor="test"))
    assert largest(desk) == after


def test_a_lasting_figure_ends_its_own_temporary_one_only(desk):
    apply_settings(user(downside=100, currency={"EUR": 5000, "GBP": 1}))
    set_until(desk, "roll", downside=1000, currency={"EUR": 700, "GBP": 2})
    desk.patch("pools/trader/", {"limits": {"currency": {"GBP": 1}}, "mode": "normal"})
    assert (largest(desk), len(desk.position()["temporary"])) == ("700", 2)
    desk.patch("pools/trader/", {"limits": {"downside": 100}})
    assert largest(desk) == "100"
    assert "temporary" not in desk.patch("pools/trader/", {"temporary": []}).json()


def test_a_file_keeps_ends_and_restores_them(desk):
    apply_settings(user(downside=100))
    set_until(desk, "roll", downside=10)
    exported = settings_file.render(settings_file.export())
    assert (apply_settings(user(downside=100)), largest(desk)) == ([], "10")
    assert (apply_settings(user(downside=5)), largest(desk)) == (["trader"], "5")
    assert (
        settings_file.apply(settings_file.parse(exported), actor="test", overwrite=True).changed,
        largest(desk),
    ) == (
        ["trader"],
        "10",
    )
    ended = {"limit": "downside", "value": 999, "until": "2020-01-01T00:00:00+02:00"}
    apply_settings(user(downside=100, temporary=[ended]))
    assert (largest(desk), "temporary" in desk.get("pools/trader/").json()) == ("100", False)


def listed(**more):
    return {"temporary": [{"limit": "downside", "value": 1, "until": "2199-01-01T00:00:00Z", **more}]}


def test_bad_input_is_named_and_changes_nothing(desk):
    apply_settings(user(downside=100, baskets=BASKETS))
    before, limits = desk.get("pools/trader/").json(), {"limits": {"downside": 5}}
    for patch, field in [
        *(
            (limits | {"until": text}, "until")
            for text in ("soon", "2100-01-01T00:00", "2020-01-01T00:00:00Z")
        ),
        (limits | {"until": "9999-12-31T23:59:59-23:00"}, "until"),
        (limits | {"until": "roll", "mode": "locked"}, "until"),
        ({"until": "roll"}, "until"),
        ({"limits": {"downside": None}, "until": "roll"}, "limits.downside"),
        ({"limits": {"baskets": BASKETS[:1]}, "until": "roll"}, "limits.baskets"),
        ({"limits": {"baskets": [BASKETS[0] | {"name": "new"}]}, "until": "roll"}, "limits.baskets"),
        ({"limits": {"currency": {"XXX": 1}}, "until": "roll"}, "temporary"),
        (listed(limit="gamma"), ".limit"),
        (listed(subject="EUR"), ".subject"),
        (listed(limit="baskets", subject="third"), ".subject"),
        (listed(value="0.001"), ".value"),
        (listed(limit="live_orders", value="1.5"), ".value"),
        (listed(limit="order_rate"), ".seconds"),
        (listed(last_date="9999-12-31"), ".last_date"),
        ({"temporary": listed()["temporary"] * 2}, "temporary"),
    ]:
        reply = desk.patch("pools/trader/", patch)
        assert (reply.status_code, reply.json()["field"][-len(field) :]) == (400, field), patch
    assert desk.get("pools/trader/").json() == before


@pytest.mark.parametrize("until", [None, "roll"])
def test_a_patch_of_one_basket_leaves_the_cut_of_another(desk, until):
    def baskets(eur, gbp):
        return [
            {"name": code, "currencies": [code], "limit": limit}
            for code, limit in (("EUR", eur), ("GBP", gbp))
        ]

    apply_settings(user(downside=1000, baskets=baskets(100, 100)))
    desk.patch("pools/trader/", {"limits": {"baskets": baskets(10, 100)}, "until": "roll"})
    assert (
        desk.patch("pools/trader/", {"limits": {"baskets": baskets(100, 50)}, "until": until}).status_code
        == 200
    )
    assert [one["limit"] for one in desk.position()["limits"]["baskets"]] == ["10", "50"]


@pytest.mark.parametrize(("temporary", "then"), [(5, "5"), (20, "10")])
def test_stating_the_lasting_figure_again_ends_a_raise_but_not_a_cut(desk, temporary, then):
    apply_settings(user(downside=10))
    desk.patch("pools/trader/", {"limits": {"downside": temporary}, "until": "roll"})
    desk.patch("pools/trader/", {"limits": {"downside": 10, "upside": 99}})
    assert desk.position()["limits"]["downside"] == then
