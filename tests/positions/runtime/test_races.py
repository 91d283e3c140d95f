"""Many processes on one runtime."""

from functools import partial

import pytest

from positions.orders import archive
from positions.recovery import reconciliation
from tests import forks
from tests.support import apply_settings, fill_body, group, order_body, user

pytestmark = pytest.mark.slow


def test_processes_racing_for_one_limit_fill_it_exactly_and_never_pass_it(desk):
    names = [f"user-{number}" for number in range(8)]
    apply_settings(group(downside="1000"), *(user(name, "broker") for name in names))

    def race(name):
        alone = [desk.order("buy", "2.5", user=name) for _ in range(50)]
        listed = desk.post("orders/", [order_body("buy", "2.5", user=name) for _ in range(50)]).json()
        return sum(one["decision"] == "accepted" for one in alone + listed)

    assert sum(forks.at_once(*(partial(race, name) for name in names))) == 400
    assert desk.position("broker")["measures"]["downside"] == "1000.00"


def test_one_order_and_one_fill_sent_by_many_processes_count_once(desk):
    apply_settings(user(downside="1000"))
    fill = fill_body("100 EUR", "100 USD", order_id="A")

    def send():
        return desk.codes("buy", 600, order_id="A"), desk.post("fills/", fill).status_code

    assert sorted(forks.at_once(*[send] * 6)) == [([], 200)] * 5 + [([], 201)]
    assert desk.amounts("EUR", "bought", "buying") == ("100", "500")


def test_fills_cancels_and_replaces_racing_for_the_same_orders_leak_nothing(desk):
    apply_settings(user(downside="1000000"))
    ids = [f"A{number}" for number in range(40)]
    desk.post("orders/", [order_body("buy", 10, order_id=name) for name in ids])
    forks.at_once(
        lambda: [desk.fill("3 EUR", "3 USD", order_id=name) for name in ids],
        lambda: [desk.order("buy", 20, replaces=name) for name in ids],
        lambda: [(desk.position(), desk.report(name, "canceled")) for name in ids],
    )
    assert desk.amounts("EUR", "bought", "buying") == ("120", "0")
    assert desk.position()["live_orders"] == 0


def test_reconcile_raises_no_false_alarm_while_trading_goes_on(desk):
    # More pools than are read in one call, so that orders slip in between the calls.
    names = [f"user-{number}" for number in range(90)]
    apply_settings(group(downside="1000000"), *(user(name, "broker") for name in names))

    def order_and_cancel():
        for number, name in enumerate(names * 5):
            desk.order("buy", 7, user=name, order_id=f"A{number}")
            if number % 3:
                desk.report(f"A{number}", "canceled", name)

    def fill_and_change():
        for number, name in enumerate(names[::2]):
            desk.order("sell", 5, user=name, order_id="B")
            desk.fill("2 USD", "2 EUR", user=name, order_id="B")
            desk.post("rates/", {"rates": {"EUR": f"1.{number:02}"}})
            desk.patch(f"pools/{name}/", {"limits": {"upside": 1000 + number}})
            archive.copy_orders()

    def watch():
        return [difference for _ in range(10) for difference in reconciliation.differences()]

    assert forks.at_once(order_and_cancel, fill_and_change, watch) == [None, None, []]
