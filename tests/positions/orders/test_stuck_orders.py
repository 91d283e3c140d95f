import pytest

from common.models import Event
from positions.models import Order
from positions.orders import archive, manual_end, order_events
from positions.pools import lookup, user_blocks
from positions.recovery import sync
from tests.pages import login, submit, words
from tests.support import Api, apply_settings, group, order_body, redis_is_away, user


@pytest.fixture
def gateway(api):
    """It has the order A live, to buy 100 EUR."""
    apply_settings(
        group(downside="1000"), user("trader", "broker"), user("rival", "broker"), rates={"EUR": "1"}
    )
    gateway = Api("gateway")
    assert gateway.codes("buy", 100, order_id="A") == []
    return gateway


def end(api, order_id="A", **more):
    return api.post("orders/end/", {"user": "trader", "order_id": order_id, "reason": "It is dead", **more})


def buying(api):
    return api.amounts("EUR", "buying", pool="broker")[0]


def logged():
    return list(Event.objects.filter(kind__startswith="order.").order_by("seq"))


def announce(gateway, filled):
    gateway.post("order-events/", {"user": "trader", "order_id": "A", "event": "replaced", "filled": filled})


def control():
    archive.copy_orders()
    return f"/pools/trader/orders/{Order.objects.get(order_id='A').pk}/end/"


def test_it_is_freed_and_logged_once_and_stays_ended_through_a_rebuild(api, gateway):
    assert [end(api).json()["outcome"] for _ in range(2)] == ["ended", "unchanged"]
    (event,) = logged()
    assert (event.actor, event.pool, event.reason) == (f"key:{api.name}", "trader", "It is dead")
    assert (event.data["sender"], event.data["buying"]) == (f"key:{gateway.name}", "100 EUR")
    sync.rebuild_all(cause="", actor="test")
    assert (buying(api), gateway.codes("buy", 100, order_id="A")) == ("0", ["ORDER_ENDED"])


def test_a_later_fill_counts_and_frees_nothing_of_another_order(api, gateway):
    gateway.order("buy", 7)
    end(api)
    gateway.fill("100 EUR", "100 USD", order_id="A")
    assert api.amounts("EUR", "bought", "buying") == ("100", "7")


def test_announced_fills_stay_reserved_until_they_are_written_off(api, gateway):
    announce(gateway, "30")
    assert [end(api).json()["awaiting_fills"] for _ in range(2)] == ["30", "30"]
    assert buying(api) == "30"
    assert [end(api, write_off=True).json()["outcome"] for _ in range(2)] == ["ended", "unchanged"]
    announce(gateway, "30")
    assert (buying(api), [event.data["written_off"] for event in logged()]) == ("0", ["0", "30"])
    assert {event.summary for event in logged()} == {
        "Ended order A of trader by hand",
        "Wrote off announced fills of 30 EUR for order A of trader",
    }


@pytest.mark.parametrize("named", ["A", "B"])
def test_an_unanswered_replace_ends_with_its_order(api, gateway, named):
    gateway.order("buy", 300, order_id="B", replaces="A")
    assert [end(api, named).json()["outcome"] for _ in range(2)] == ["ended", "unchanged"]
    assert (buying(api), gateway.report("B", "replaced")) == ("0", "unchanged")


def test_an_id_that_was_replaced_does_not_end_its_successor(api, gateway):
    gateway.order("buy", 300, order_id="B", replaces="A")
    gateway.report("B", "replaced")
    assert (end(api).status_code, buying(api), logged()) == (409, "300", [])


def test_bad_requests_change_nothing(api, gateway):
    gateway.order("buy", 5000, order_id="refused")
    replies = [
        *(end(api, reason=" "), end(api, write_off="yes"), end(api, "\x00")),
        *(end(api, "none"), end(api, "refused"), end(api, user="nobody"), end(Api("risk", "rival"))),
        end(gateway),
    ]
    assert [reply.status_code for reply in replies] == [400] * 3 + [404] * 4 + [403]
    assert (end(api, user="broker").status_code, buying(api), logged()) == (400, "100", [])


def test_redis_failing_midway_keeps_the_reservation_and_the_retry_logs_nothing_more(
    api, gateway, monkeypatch
):
    with monkeypatch.context() as patch:
        patch.setattr(order_events, "write", redis_is_away)
        reply = end(api)
    assert (reply.status_code, "not yet in force" in reply.text, buying(api)) == (503, True, "100")
    assert (end(api).json()["outcome"], buying(api), len(logged())) == ("ended", "0", 1)


@pytest.mark.parametrize(
    ("filled", "outcome", "kinds"),
    [(40, "ended", [manual_end.ENDED]), (100, "unchanged", [manual_end.ENDED, manual_end.NOT_ENDED])],
)
def test_a_fill_that_races_it_counts_once(api, gateway, monkeypatch, filled, outcome, kinds):
    write = order_events.write

    def fill_first(*arguments):
        monkeypatch.undo()
        gateway.fill(f"{filled} EUR", f"{filled} USD", order_id="A")
        write(*arguments)

    monkeypatch.setattr(order_events, "write", fill_first)
    assert end(api).json()["outcome"] == outcome
    assert api.amounts("EUR", "bought", "buying") == (str(filled), "0")
    assert [event.kind for event in logged()] == kinds


def test_a_gateway_that_still_lists_it_brings_it_back_only_in_a_resync_that_is_due(api, gateway):
    listing = {"user": "trader", "orders": [order_body("buy", 100, order_id="A")]}
    end(api)
    assert gateway.post("orders/resync/", listing).json()["adopted"] == []
    sync.rebuild_all(cause="", actor="test")
    user_blocks.set_resync([lookup.find("trader")], True, summary="Lost", actor="test")
    assert (gateway.post("orders/resync/", listing).json()["adopted"], buying(api)) == (["A"], "100")
    assert (end(api).json()["outcome"], buying(api), len(logged())) == ("ended", "0", 2)


def test_live_orders_show_their_age_and_key_and_are_found_by_it(api, gateway):
    api.order("buy", 1, order_id="of-another-key")
    sender = f"key:{gateway.name}"
    assert [(row["order_id"], row["sender"]) for row in api.listed("orders", sender=sender)] == [
        ("A", sender)
    ]
    first = Order.objects.get(order_id="A")
    Order.objects.update(decided_at=first.decided_at.replace(year=first.decided_at.year - 4))
    text = words(login().get("/pools/broker/orders/", {"q": gateway.name}))
    assert (sender in text, "1461 d" in text, "of-another-key" in text) == (True, True, False)
    assert sender in login().get("/pools/broker/orders.csv").getvalue().decode()


def test_the_desk_needs_the_permission_the_subtree_and_a_reason(api, gateway):
    path, manager = control(), login("end_order", pool="trader")
    assert path in manager.get("/pools/trader/orders/").text
    assert path not in login().get("/pools/trader/orders/").text
    assert login().post(path, {"reason": "x"}).status_code == 403
    for other in (path, path.replace("trader", "rival")):
        assert login("end_order", pool="rival").post(other, {"reason": "x"}).status_code == 404
    assert (submit(manager, path).status_code, buying(api)) == (400, "100")
    assert [submit(manager, path, reason="Dead").status_code for _ in range(2)] == [302, 302]
    assert (buying(api), [event.reason for event in logged()]) == ("0", ["Dead"])
    assert "No live order" in words(manager.get("/pools/trader/orders/"))


def test_the_desk_writes_off_only_when_asked(api, gateway):
    announce(gateway, "30")
    path, manager = control(), login("end_order")
    submit(manager, path, reason="Dead")
    assert "30.00 EUR stay reserved" in words(manager.get("/pools/trader/orders/"))
    submit(manager, path, reason="Never happened", write_off="on")
    assert buying(api) == "0"
