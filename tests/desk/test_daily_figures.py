"""The day's gain and temporary limits on the desk and in the admin."""

import pytest

from positions.models import Pool
from tests.pages import login, submit, superuser, words

pytestmark = pytest.mark.slow

LIMIT = "/pools/trader/limit/"


def test_the_days_loss_is_shown_and_follows_a_move_that_is_tried(book):
    book.patch("pools/trader/", {"limits": {"daily_loss": 400, "price_band": "0.125"}})
    book.fill("1000 EUR", "1300 USD")
    browser = login()
    page = words(browser.get("/pools/trader/"))
    assert "Loss today -50 -50.00 USD" in page
    meaning = "The percent by which an order's price may be worse than the reference rate."
    assert f"Price band {meaning} Percent through the reference cross 0.125" in page
    assert words(browser.get("/")).count(" -50 ") == 3
    assert "50.00 300.00" in words(browser.get("/pools/trader/what-if/", {"currency": "EUR", "move": "-20"}))


def test_a_temporary_limit_is_set_shown_with_both_values_and_ended(book):
    browser = login("change_limit")
    submit(browser, LIMIT, limit="downside", value="25,000", holds="roll", reason="x")
    submit(
        browser, LIMIT, limit="currency:EUR", value="7", holds="time", until="2100-01-02T15:30", reason="x"
    )
    page = words(browser.get("/pools/trader/"))
    assert "Downside 25,000 10,000 The roll," in page
    assert "Currency EUR 7 No limit set 2 Jan 15:30:00" in page
    browser.post(f"{LIMIT}currency:EUR/end/", {"reason": "x"})
    assert book.position()["limits"] == {"downside": "25000"}
    submit(browser, LIMIT, limit="downside", value="10000", reason="x")
    assert book.position()["temporary"] == []


def test_a_temporary_limit_needs_a_value_and_a_time_ahead(book):
    browser = login("change_limit")
    for typed, fault in [
        ({"remove": "on", "holds": "roll"}, "needs a value"),
        ({"value": "5", "holds": "time"}, "Give the time"),
        ({"value": "5", "holds": "time", "until": "2020-01-01T00:00"}, "Must be in the future"),
    ]:
        assert fault in words(submit(browser, LIMIT, limit="downside", reason="x", **typed), 400)
    assert book.position()["limits"] == {"downside": "10000"}


def test_the_admin_keeps_a_temporary_limit_unless_its_figure_is_changed(book):
    book.patch("pools/trader/", {"limits": {"downside": 25_000}, "until": "roll"})
    browser, path = superuser(), f"/admin/positions/pool/{Pool.objects.get(name='trader').pk}/change/"
    assert "downside is 25,000 until" in words(browser.get(path))
    submit(browser, path, price_band="1.5", reason="x")
    assert book.position()["limits"] == {"downside": "25000", "price_band": "1.5"}
    submit(browser, path, downside="9000", reason="x")
    assert book.position()["limits"]["downside"] == "9000"
