"""Peaks, swaps and `all_dates` on the desk and in the admin."""

from datetime import timedelta

import pytest

from positions import calendar
from positions.models import Pool
from tests.pages import login, submit, superuser, words

pytestmark = pytest.mark.slow


def ahead(days):
    return calendar.today() + timedelta(days)


def shown(days):
    return f"{ahead(days):%-d %b %Y}"


@pytest.fixture
def hedged(book):
    """Flat today, and short EUR 7,000 from the tenth day."""
    book.patch("pools/broker/", {"all_dates": True})
    book.fill("7000 EUR", "8750 USD", settle_date=ahead(10))
    book.fill("8750 USD", "7000 EUR", settle_date=ahead(90))
    return book


def test_the_overview_and_the_settlement_tab_name_the_peak(hedged):
    browser = login()
    assert f"on {shown(10)} led by short EUR" in words(browser.get("/"))
    page = browser.get("/pools/trader/settlement/")
    assert f"Downside Near Peak 8,750 on {shown(10)}, 87% of the limit" in words(page).replace("87.5%", "87%")
    assert page.text.count('<line class="limit"') == 1


def test_without_the_flag_the_tab_still_draws_the_fills(hedged):
    hedged.patch("pools/broker/", {"all_dates": False})
    page = words(login().get("/pools/trader/settlement/"))
    assert (f"Peak 8,750 on {shown(10)}" in page, "checked only for today" in page) == (True, True)


def test_what_if_takes_a_swap(hedged):
    def tried(quantity, far_days=40):
        terms = {
            "symbol": "EUR/USD",
            "side": "buy",
            "quantity": quantity,
            "price": "1.25",
            "far_price": "1.25",
        }
        dates = {"settle_date": ahead(20), "far_settle_date": ahead(far_days)}
        return words(login().get("/pools/trader/what-if/", terms | dates))

    assert "Would be accepted" in tried(1000)
    assert "Would be rejected" in (page := tried(1001))
    assert f"and back on {shown(40)}" in page
    assert "The largest that passes now: 1,000.00 EUR" in page
    assert "must be after the near leg's date" in tried(1, far_days=20).replace("&#x27;", "'")


def test_a_new_root_has_the_flag_and_a_child_does_not(book):
    browser = superuser()
    submit(browser, "/admin/positions/pool/add/", name="new root", products="spot, swap", tenor_days="30")
    submit(browser, "/admin/positions/pool/add/", name="child", parent=Pool.objects.get(name="broker").pk)
    assert list(Pool.objects.filter(all_dates=True).values_list("name", flat=True)) == ["new root"]
    assert book.get("pools/new root/").json()["limits"] == {"tenor_days": 30, "products": ["spot", "swap"]}
    assert Pool.objects.filter(name="child").exists()


def test_a_live_swap_adds_no_cell_to_the_position(hedged):
    hedged.order("buy", 123, price="1.25", far={"settle_date": ahead(40), "price": "1.25"})
    assert "EUR 0.00 0.00 7,000.00 7,000.00 0.00 0.00 USD" in words(login().get("/pools/trader/"))


def test_a_product_is_taken_away_on_the_desk(book):
    browser = login("change_limit")
    submit(browser, "/pools/trader/limit/", limit="products:ndf", value="0", reason="x")
    meaning = "Which of spot, forward, swap and ndf may be traded."
    assert f"Products {meaning} spot, forward, swap" in words(browser.get("/pools/trader/"))
