"""What the tests of each set-up share."""

from contextlib import suppress
from datetime import date, timedelta

from common.commands import EXPECTED_ERRORS
from positions import tasks
from tests.nodes import eventually
from tests.support import order_body


def status(api, user="trader"):
    return api.post("orders/?dry_run=true", order_body("buy", 1, user=user)).status_code


def codes_once_it_decides(api, user="trader"):
    def decision():
        reply = api.post("orders/?dry_run=true", order_body("buy", 1, user=user))
        return reply.status_code == 200 and reply.json()

    return [reason["code"] for reason in eventually(decision)["reasons"]]


def let_worker_run():
    def run():
        with suppress(*EXPECTED_ERRORS):
            tasks.keep_in_step.run()
            return True

    eventually(run)


def problems(api, path="/readyz"):
    return " ".join(api.client.get(path).json()["problems"])


def metrics(api):
    return api.client.get("/metrics").content.decode()


def do_the_main_job(api, user):
    """For a user with a downside limit of 1,000, who is left with a position of 400 and no order."""
    today = date.fromisoformat(api.position(user)["business_date"])
    dates = {"trade_date": today, "settle_date": today + timedelta(9)}
    assert api.codes("buy", 1000, user=user, order_id="A") == []
    assert api.codes("buy", "0.01", user=user) == ["DOWNSIDE"]
    api.fill("400 EUR", "400 USD", user=user, order_id="A", **dates)
    api.report("A", "canceled", user)
    assert [api.codes("buy", size, user=user, dry_run=True) for size in (600, "600.01")] == [[], ["DOWNSIDE"]]


def use_feeds_and_routing(api):
    from feeds.quotes import Quote
    from feeds.store import books
    from routing.store import price_updates

    assert list(books.write("X", [books.encode(Quote("A/B", bid=1, ask=2), 1000)])) == [None]
    assert books.read("X").markets() == ["A/B"]
    books.remove("X")
    assert books.exchanges() == set()
    line = "2026-01-01T00:00:00+00:00 X A B 2 0.4"
    assert api.post("prices/", line, content_type="text/plain").status_code == 200
    assert api.get("best-rate/", **{"from": "X:A", "to": "X:B"}).json()["rate"] == "2"
    price_updates.clear()
