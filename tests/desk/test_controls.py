from decimal import Decimal

import pytest

from common import alerts
from common.models import Event
from positions.models import Fill, Pool
from positions.pools import user_blocks
from positions.recovery import sync
from positions.runtime import functions
from rates.table import current_rates
from tests.pages import form_values, login, submit, superuser, words
from tests.support import redis_is_away

pytestmark = pytest.mark.slow


@pytest.fixture
def controls(book):
    """Permission -> the path of its control for `trader`, and what to type."""
    book.fill("100 EUR", "125 USD")
    user_blocks.set_resync([Pool.objects.get(name="trader")], True, summary="Lost", actor="test")
    alert = alerts.raise_alert("TEST", "a test", pool="trader")
    return {
        "change_mode": ("/pools/trader/mode/", {"mode": "locked"}),
        "change_limit": ("/pools/trader/limit/", {"limit": "upside", "value": "5"}),
        "adjust_position": (
            "/pools/trader/adjust/",
            {"adjustment_id": f"adjustment-{'0' * 16}", "currency": "EUR", "amount": "5"},
        ),
        "bust_fill": (f"/pools/trader/fills/{Fill.objects.get().pk}/bust/", {}),
        "release_resync": ("/pools/trader/release/", {}),
        "acknowledge_alert": (f"/alerts/{alert.pk}/acknowledge/", {}),
        "force_rate": ("/rates/EUR/force/", {"rate": "5"}),
    }


def test_each_control_needs_its_permission_and_a_reason(controls):
    before = Event.objects.count()
    for permission, (path, typed) in controls.items():
        without = login(*controls.keys() - {permission})
        assert (
            without.get(path).status_code == without.post(path, typed | {"reason": "why"}).status_code == 403
        )
        assert "required" in words(login(permission).post(path, typed | {"reason": " "}), 400)
    assert Event.objects.count() == before


def test_each_control_is_recorded_once_however_often_it_is_sent(controls):
    for permission, (path, typed) in controls.items():
        client = login(permission)
        assert [client.post(path, typed | {"reason": permission}).status_code for _ in range(2)] == [302, 302]
        assert Event.objects.get(reason=permission).actor.startswith("login:person-")


def test_no_control_reaches_outside_a_customers_subtree(controls):
    customer, before = superuser(pool="rival-fund"), Event.objects.count()
    own_page_of_others_fill = (controls["bust_fill"][0].replace("trader", "rival"), {})
    for path, typed in [*controls.values(), own_page_of_others_fill]:
        assert customer.get(path).status_code in (403, 404)
        assert customer.post(path, typed | {"reason": "why"}).status_code in (403, 404)
    assert Event.objects.count() == before


def test_a_login_is_offered_only_its_own_controls(controls):
    assert "data-dialog" not in login().get("/pools/trader/").text
    page = superuser().get("/pools/trader/").text
    assert [name for name, (path, _) in controls.items() if path not in page] == ["force_rate"]


def test_stopping_a_group_rejects_the_next_order_below_it(book):
    submit(superuser(), "/pools/fund/mode/", reason="margin call")
    assert (book.codes("buy", 1), book.codes("buy", 1, user="rival")) == (["LOCKED"], [])


def test_a_stop_while_redis_is_away_is_stored_but_not_called_done(book, monkeypatch):
    client = superuser()
    with monkeypatch.context() as patch:
        patch.setattr(functions, "call", redis_is_away)
        text = words(submit(client, "/pools/trader/mode/", reason="why"), 503)
        assert "No live figures: Redis is away" in words(client.get("/pools/trader/"))
    assert "stored but not yet in force, since Redis is away. It is safe to send again" in text
    sync.keep_in_step()
    assert book.codes("buy", 1) == ["LOCKED"]


def test_every_kind_of_limit_is_set_and_removed(book):
    book.patch(
        "pools/rival/", {"limits": {"baskets": [{"name": "a:b", "currencies": ["EUR"], "limit": "1"}]}}
    )
    client, keys = superuser(), ["downside", "live_orders", "order_rate", "currency:EUR", "basket:a:b"]
    for key in keys:
        submit(client, f"/pools/rival/limit/?limit={key}", value="1,500", seconds=2, reason="why")
    assert book.get("pools/rival/").json()["limits"] == {
        "downside": "1500",
        "live_orders": 1500,
        "order_rate": {"count": 1500, "seconds": 2},
        "currency": {"EUR": "1500"},
        "baskets": [{"name": "a:b", "currencies": ["EUR"], "limit": "1500"}],
    }
    for key in keys:
        submit(client, f"/pools/rival/limit/?limit={key}", remove="on", reason="why")
    assert book.get("pools/rival/").json()["limits"] == {}


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ({"value": ""}, "Give a value"),
        ({"value": "5", "remove": "on"}, "not both"),
        ({"value": "1,50"}, "not a finite number"),
        ({"value": "0.001"}, "whole cents"),
        ({"limit": "live_orders", "value": "1.5"}, "whole number"),
        ({"limit": "order_rate", "value": "1", "seconds": ""}, "seconds"),
    ],
)
def test_a_bad_limit_changes_nothing(book, typed, cause):
    assert cause in words(
        submit(superuser(), "/pools/trader/limit/?limit=downside", reason="why", **typed), 400
    )
    assert book.get("pools/trader/").json()["limits"] == {"downside": "10000"}


def test_an_adjustment_is_booked_once_for_each_time_its_form_is_opened(book):
    client, path = superuser(), "/pools/trader/adjust/"
    typed = {"currency": "EUR", "amount": "-1,000.5", "reason": "missed fill"}
    opened = form_values(client, path)
    client.post(path, opened | typed)
    assert "booked already" in words(client.post(path, opened | typed, follow=True))
    assert "already booked with 1000.5" in words(client.post(path, opened | typed | {"amount": "-7"}), 400)
    assert book.amounts("EUR", "net") == ("-1000.5",)
    submit(client, path, **typed)
    assert book.amounts("EUR", "net") == ("-2001",)


def test_a_bust_from_an_old_page_spares_the_correction(book):
    book.fill("100 EUR", "125 USD", exec_id="first")
    path = f"/pools/trader/fills/{Fill.objects.get().pk}/bust/"
    book.fill("80 EUR", "100 USD", corrects="first")
    submit(superuser(), path, reason="wrong")
    assert book.amounts("EUR", "net") == ("80",)


def test_forcing_lifts_only_the_bound_on_the_move(book):
    client = superuser()
    assert "is outside" in words(submit(client, "/rates/EUR/force/", rate="1e7", reason="why"), 400)
    assert "not a finite" in words(submit(client, "/rates/EUR/force/", rate="1,095", reason="why"), 400)
    submit(client, "/rates/EUR/force/", rate="0.1", reason="devalued")
    assert current_rates()["EUR"] == Decimal("0.1")
