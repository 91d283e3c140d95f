"""A stop holds against narrower scopes, also if the pool was as strict already."""

import pytest

from common.models import Event
from positions import tasks
from positions.models import Approval
from tests.support import Api, apply_settings, group, run, user

pytestmark = pytest.mark.slow

TRADER = user(parent="broker", downside=100)

WAYS = {
    "command": lambda broker: (run("stop", "trader", "--reason", "x"), tasks.keep_in_step()),
    "file": lambda broker: apply_settings(TRADER | {"mode": "locked"}),
    "api": lambda broker: broker.patch("pools/trader/", {"mode": "locked"}),
}


@pytest.mark.parametrize("four_eyes", [False, True])
@pytest.mark.parametrize("own", ["locked", "unplugged"])
@pytest.mark.parametrize("way", WAYS)
def test_a_customer_cannot_lift_a_stop_by_having_stopped_first(desk, way, own, four_eyes):
    apply_settings(group(four_eyes=four_eyes), TRADER)
    customer = Api(pool="trader")
    customer.patch("pools/trader/", {"mode": own})
    asked = four_eyes and customer.patch("pools/trader/", {"mode": "normal"}).json()["approval"]
    logged = Event.objects.filter(kind="pools.changed", pool="trader").count()
    WAYS[way](desk)
    assert Event.objects.filter(kind="pools.changed", pool="trader").count() == logged + 1
    assert customer.patch("pools/trader/", {"mode": "normal"}).status_code == 403
    assert desk.codes("buy", 1) in (["LOCKED"], ["UNPLUGGED"])
    assert not asked or Approval.objects.get(pk=asked).status == "lapsed"


def test_a_stop_loosens_nothing_and_leaves_the_customer_its_own_part(desk):
    apply_settings(group(), TRADER)
    customer = Api(pool="trader")
    customer.patch("pools/trader/", {"mode": "unplugged"})
    WAYS["command"](desk)
    assert desk.codes("buy", 1) == ["UNPLUGGED"]
    assert customer.patch("pools/trader/", {"mode": "locked"}).status_code == 200
    assert desk.codes("buy", 1) == ["LOCKED"]


def test_the_same_file_again_logs_nothing_and_a_mixed_patch_one_stop(desk):
    apply_settings(group(), TRADER | {"mode": "locked"})
    logged = Event.objects.count()
    apply_settings(group(), TRADER | {"mode": "locked"})
    assert Event.objects.count() == logged
    assert (
        desk.patch("pools/trader/", {"mode": "unplugged", "limits": {"upside": 5}}).json()["mode"]
        == "unplugged"
    )
    assert Event.objects.count() == logged + 2


def test_a_second_stop_is_logged_unless_it_is_a_retry(desk):
    apply_settings(group(), TRADER)
    for reason in ("first", "first", "second"):
        desk.patch("pools/trader/", {"mode": "locked", "reason": reason})
    assert [event["reason"] for event in desk.listed("events", pool="trader")][:3] == ["second", "first", ""]
