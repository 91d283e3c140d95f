"""A pool that Lua keeps between calls must never stand in for one that has changed."""

from itertools import cycle

import pytest

from common.redis import client
from positions.runtime import functions, library
from tests.support import apply_settings, order_body, user


def other_version(**edits):
    modules = library.modules()
    return library.Library(
        modules | {"unused": ""} | {name: edit(modules[name]) for name, edit in edits.items()}
    )


@pytest.mark.parametrize(
    ("limit", "code"),
    [
        ({"pending": 60}, "PENDING"),
        ({"daily_settlement": 60}, "DAILY_SETTLEMENT"),
        ({"order_rate": {"count": 6, "seconds": 3600}}, "ORDER_RATE"),
    ],
)
def test_two_versions_that_take_turns_see_each_others_orders(desk, monkeypatch, limit, code):
    apply_settings(user(downside=10**6, **limit))
    versions, found = cycle([functions.LIBRARY, functions.LIBRARY, other_version()]), []
    for _ in range(8):
        monkeypatch.setattr(functions, "LIBRARY", next(versions))
        found.append(desk.codes("buy", 10))
    assert found == [[]] * 6 + [[code]] * 2


def test_rejected_orders_of_another_version_count_towards_the_order_rate(desk, monkeypatch):
    apply_settings(user(downside=100, order_rate={"count": 4, "seconds": 3600}))
    assert [desk.codes("buy", 1) for _ in range(2)] == [[], []]
    with monkeypatch.context() as patch:
        patch.setattr(functions, "LIBRARY", other_version())
        assert [desk.codes("buy", 1000) for _ in range(2)] == [["DOWNSIDE"]] * 2
    assert desk.codes("buy", 1) == ["ORDER_RATE"]


def test_a_call_that_fails_midway_leaves_nothing_reserved(desk, monkeypatch):
    apply_settings(user(downside=30))
    fail = "  if string.find(order.field, 'fails') then error('midway') end\n  if not dry_run then store"
    monkeypatch.setattr(
        functions,
        "LIBRARY",
        other_version(check=lambda text: text.replace("  if not dry_run then store", fail)),
    )
    assert [desk.codes("buy", 5) for _ in range(2)] == [[], []]
    assert desk.post("orders/", order_body("buy", 20, order_id="fails")).status_code == 503
    assert [desk.codes("buy", 20), desk.codes("buy", 1)] == [[], ["DOWNSIDE"]]


def test_a_pool_that_redis_has_lost_is_not_decided_from_memory(desk):
    apply_settings(user(downside=30))
    assert [desk.codes("buy", 1) for _ in range(2)] == [[], []]
    client().delete(*client().keys("rf:*:pool:*"))
    assert desk.post("orders/", order_body("buy", 1)).status_code == 503
