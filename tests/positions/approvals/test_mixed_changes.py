"""With four eyes, whatever is lower holds at once, whatever frees room waits, and a person is one person."""

from datetime import timedelta

import pytest
from django.contrib.auth.models import User
from django.utils import timezone

from common import api_keys
from positions import tasks
from positions.models import Approval, Pool
from positions.pools import lookup
from positions.rules.temporary_limits import Moment
from tests.nodes import eventually
from tests.pages import submit, superuser, words
from tests.support import Api, apply_settings, group, user

pytestmark = pytest.mark.slow


@pytest.fixture
def ann(desk):
    apply_settings(group(four_eyes=True), user(parent="broker", downside=10))
    return desk


def approve(number):
    return Api().post(f"approvals/{number}/approve/", {"reason": "seen"})


def hours(count):
    return (timezone.now() + timedelta(hours=count)).isoformat()


def downside(*ahead):
    """So many hours from now, if no roll comes."""
    pool, today = lookup.definition(Pool.objects.get(name="trader")), timezone.now().date() - timedelta(9)
    return [pool.limits_at(Moment(timezone.now() + timedelta(hours=h), today)).downside for h in ahead]


def set_downside(key, value, until=None):
    reply = key.patch("pools/trader/", {"limits": {"downside": value}, "until": until})
    assert reply.status_code in (200, 202), reply.text
    return reply.json().get("approval")


def test_a_deeper_but_shorter_cut_holds_at_once_and_the_first_one_follows_it(ann):
    set_downside(ann, 5, hours(3))
    until = hours(1)
    asked = set_downside(ann, 1, until)
    assert (ann.codes("buy", 4), downside(0, 2, 4)) == (["DOWNSIDE"], [1, 5, 10])
    assert set_downside(ann, 1, until) == asked
    assert "1 until" in words(superuser().get("/approvals/"))
    assert "Until, UTC Downside 1 5 " in words(superuser().get("/pools/trader/"))
    assert approve(asked).status_code == 200
    assert downside(0, 2, 4) == [1, 10, 10]


def test_the_check_goes_from_one_step_to_the_next_by_itself(ann):
    set_downside(ann, 5, "roll")
    set_downside(ann, 1, hours(1.5 / 3600))
    eventually(lambda: not ann.codes("buy", 4, dry_run=True))
    assert ann.codes("buy", 6) == ["DOWNSIDE"]


def test_a_raise_that_is_trimmed_but_lengthened_is_trimmed_at_once(ann):
    approve(set_downside(ann, 20, hours(1)))
    asked = set_downside(ann, 15, hours(3))
    assert (ann.codes("buy", 16), downside(0, 2)) == (["DOWNSIDE"], [15, 10])
    approve(asked)
    assert downside(0, 2, 4) == [15, 15, 10]


def test_a_lasting_figure_between_a_raise_and_the_old_one_cuts_the_raise_at_once(ann):
    approve(set_downside(ann, 20, hours(1)))
    assert set_downside(ann, 15)
    assert downside(0, 2) == [15, 10]


def test_a_basket_that_is_cut_and_regrouped_is_cut_at_once(ann):
    def basket(limit, *codes):
        return {"limits": {"baskets": [{"name": "b", "currencies": codes, "limit": limit}]}}

    ann.patch("pools/trader/", basket(8, "EUR"))
    assert ann.patch("pools/trader/", basket(2, "EUR", "GBP")).status_code == 202
    assert (ann.codes("buy", 3), ann.codes("buy", 1, "GBP/USD", "2")) == (["BASKET"], ["BASKET"])


def test_a_login_is_the_same_person_as_its_key_under_any_name(ann):
    person = superuser()
    made_by = User.objects.latest("pk")
    key = Api()
    key.client.defaults["HTTP_AUTHORIZATION"] = (
        f"Bearer {api_keys.create('k', 'risk', actor=f'login:{made_by}')}"
    )
    User.objects.filter(pk=made_by.pk).update(username="renamed")
    asked = set_downside(key, 20)
    assert submit(person, f"/approvals/{asked}/approve/", reason="mine").status_code in (400, 403)
    assert downside(0) == [10]


def end(key, **more):
    return key.post("orders/end/", {"user": "trader", "order_id": "A", "reason": "stuck", **more})


def test_ending_an_order_and_writing_off_its_fills_both_wait(ann):
    ann.order("buy", 8, order_id="A")
    ann.order("buy", 9, order_id="B", replaces="A")
    ann.post("order-events/", {"user": "trader", "order_id": "B", "event": "replace_rejected", "filled": 3})
    for more, before, after in (({}, "8", "3"), ({"write_off": True}, "3", "0")):
        reply = end(ann, **more)
        assert (reply.status_code, reply.json()["outcome"], end(ann, **more).json()) == (
            202,
            "pending",
            reply.json(),
        )
        assert ann.amounts("EUR", "buying") == (before,)
        bob = Api()
        for _ in range(2):
            assert (
                bob.post(f"approvals/{reply.json()['approval']}/approve/", {"reason": "x"}).status_code == 200
            )
        assert ann.amounts("EUR", "buying") == (after,)
    assert [", approved by " in event["actor"] for event in ann.listed("events", kind="order.ended")] == [
        True
    ] * 2
    assert end(ann, write_off=True).json()["outcome"] == "unchanged"


@pytest.mark.parametrize("by_worker", [False, True])
@pytest.mark.parametrize("meanwhile", ["fill", "end"])
def test_a_request_to_end_an_order_lapses_when_the_order_changes(ann, meanwhile, by_worker):
    ann.order("buy", 8, order_id="A")
    asked = end(ann).json()["approval"]
    ann.fill("2 EUR", "2 USD", order_id="A") if meanwhile == "fill" else ann.report("A", "canceled")
    if by_worker:
        tasks.keep_in_step()
    else:
        assert approve(asked).status_code == 409
    assert Approval.objects.get(pk=asked).status == "lapsed"
    assert ann.amounts("EUR", "buying") == ("6" if meanwhile == "fill" else "0",)
