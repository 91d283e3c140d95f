from datetime import UTC, date, datetime

import pytest

from common.shapes import convert
from positions.rules import four_eyes, pool_entries
from positions.rules.pool_definition import PoolDefinition
from positions.rules.temporary_limits import Moment
from tests.support import user

NOW = Moment(datetime(2030, 1, 2, 12, tzinfo=UTC), date(2030, 1, 2))


def pool(settings):
    return convert(user(**settings), PoolDefinition)


def until(hour, value, lasting=100, **more):
    temporary = {"limit": "downside", "value": value, "until": f"2030-01-02T{hour}:00:00Z", **more}
    return {"downside": lasting, "temporary": [temporary]}


def basket(limit, *codes):
    return {"baskets": [{"name": "a.b", "currencies": codes, "limit": limit}]}


def rate(count, seconds):
    return {"order_rate": {"count": count, "seconds": seconds}}


@pytest.mark.parametrize(
    ("strict", "loose"),
    [
        ({"downside": "1"}, {"downside": "1.01"}),
        ({"daily_loss": 0}, {}),
        ({"live_orders": 0}, {}),
        ({"price_band": 1}, {"price_band": 2}),
        (rate(5, 2), rate(6, 2)),
        (rate(5, 2), rate(5, 1)),
        ({"currency": {"EUR": 1}}, {"currency": {"EUR": 2}}),
        ({"currency": {"EUR": 1}}, {}),
        ({"currency": {"EUR": 1, "USD": 1}}, {"currency": {"EUR": 1}}),
        (basket(1, "EUR"), basket(2, "EUR")),
        (basket(1, "EUR"), {}),
        ({"mode": "locked"}, {"mode": "deescalation"}),
        ({"four_eyes": True}, {}),
        ({"volatility": {"EUR": 2}}, {}),
        ({}, {"volatility": {"EUR": "0.5"}}),
        ({"heartbeat_seconds": 5}, {"heartbeat_seconds": 6}),
        ({"max_rate_age_seconds": 5}, {}),
        ({"expiry": "evergreen"}, {}),
        ({"credentials": [{"id": 1}]}, {}),
        ({"downside": 100}, until(13, 101)),
        (until(13, 99), {"downside": 100}),
        (until(13, 101), until(14, 101)),
        (until(14, 99), until(13, 99)),
        (until(13, 101, last_date="2030-01-02"), until(13, 101)),
        (until(13, 500), until(13, 500, lasting=101)),
    ],
)
def test_one_way_loosens_and_the_other_does_not(strict, loose):
    assert four_eyes.loosens(pool(strict), pool(loose), NOW)
    assert not four_eyes.loosens(pool(loose), pool(strict), NOW)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ({}, {"parent": "broker"}),
        ({"currency": {"EUR": 1}}, {"currency": {"EUR": 1, "GBP": 1}}),
        (basket(1, "EUR"), basket(1, "EUR", "GBP")),
    ],
)
def test_some_changes_loosen_either_way(one, other):
    assert four_eyes.loosens(pool(one), pool(other), NOW)
    assert four_eyes.loosens(pool(other), pool(one), NOW)


@pytest.mark.parametrize(
    ("before", "wanted", "waits"),
    [
        (until(11, 1), {"downside": 100, "alert_levels": []}, []),
        (
            {"currency": {"EUR": 5, "GBP": 5}},
            {"currency": {"EUR": 6, "GBP": 4}, "mode": "locked"},
            ["limits.currency.EUR"],
        ),
        (basket(1, "EUR"), basket(2, "EUR") | {"upside": 1}, ["limits.baskets.a.b"]),
        (until(13, 200), {"downside": 300}, ["limits.downside", "temporary.downside"]),
        (until(13, 200), {"downside": 150}, ["limits.downside", "temporary.downside"]),
        (until(13, 50), {"downside": 80}, ["limits.downside", "temporary.downside"]),
        ({"parent": "broker"}, {"four_eyes": True}, ["four_eyes", "parent"]),
    ],
)
def test_a_change_is_split_into_what_tightens_and_the_rest(before, wanted, waits):
    at_once, rest = four_eyes.split(pool(before), pool(wanted), NOW, {"EUR", "GBP"})
    assert (list(rest), four_eyes.loosens(pool(before), at_once, NOW)) == (waits, False)
    whole = pool_entries.with_entries(at_once, {key: new for key, (_, new) in rest.items()})
    assert pool_entries.of(whole) == pool_entries.of(pool(wanted))
