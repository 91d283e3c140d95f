"""The desk in Chromium, against a real `reflector up`."""

import pytest
from playwright.sync_api import expect

from tests.desk.browser import needs_chromium, type_in
from tests.nodes import Node
from tests.support import group, user

pytestmark = [pytest.mark.slow, needs_chromium]


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    with Node(tmp_path_factory.mktemp("desk")) as node:
        node.up()
        traders = [
            user(name, "broker", downside="10000") for name in ("watched", "stopped", "typed", "x" * 100)
        ]
        node.apply(group("broker"), *traders)
        yield node


@pytest.fixture(scope="module")
def gateway(node):
    return node.api()


def test_an_api_fill_appears_without_a_reload(page, gateway):
    page.get_by_role("link", name="watched", exact=True).click()
    expect(page.get_by_text("No fill.")).to_be_visible()
    page.get_by_role("link", name="Change Downside").focus()
    loads = []
    page.on("load", loads.append)
    gateway.fill(
        "7000 EUR",
        "7654.32 USD",
        user="watched",
        exec_id="E-1",
        trade_date=gateway.position("watched")["business_date"],
    )
    expect(page.get_by_role("row", name="E-1")).to_contain_text("7,654.32 USD")
    expect(page.get_by_role("row", name="Downside").first).to_contain_text("76% Near")
    expect(page.get_by_role("link", name="Change Downside")).to_be_focused()
    assert loads == []


def test_two_clicks_lock_a_pool_and_its_next_order_is_rejected(page, gateway):
    assert gateway.codes("buy", 1, user="stopped") == []
    page.get_by_role("link", name="Stop stopped").click()
    expect(page.get_by_label("Reason")).to_be_focused()
    page.keyboard.type("runaway algorithm")
    page.get_by_role("button", name="Set the mode").click()
    expect(page.get_by_role("row", name="stopped")).to_contain_text("Locked")
    assert gateway.codes("buy", 1, user="stopped") == ["LOCKED"]
    page.get_by_role("link", name="stopped", exact=True).click()
    expect(page.locator(".reasons")).to_contain_text("Locked at stopped")


def test_a_search_outlasts_the_next_poll(page):
    page.keyboard.type("/typ")
    expect(page.locator(".tree tbody tr")).to_have_count(2)
    shown_at = page.locator("#pulse time").inner_text()
    with page.expect_response("**/?q=typ*"):
        pass
    expect(page.locator("#pulse time")).not_to_have_text(shown_at)
    expect(page.locator(".tree tbody tr")).to_have_count(2)
    expect(page.get_by_role("searchbox")).to_be_focused()


def test_a_limit_is_mistyped_and_corrected_from_the_keyboard(page, gateway):
    page.goto("/pools/typed/")
    change = page.get_by_role("link", name="Change Downside")
    change.press("Enter")
    expect(page.get_by_label("Value")).to_be_focused()
    page.keyboard.press("Escape")
    expect(change).to_be_focused()
    page.keyboard.press("Enter")
    expect(page.get_by_label("Value")).to_be_focused()
    type_in(page, "2,50", "", "", "more margin")
    expect(page.get_by_role("dialog")).to_contain_text("is not a finite number")
    expect(page.get_by_label("Value")).to_be_focused()
    page.keyboard.press("End")
    type_in(page, "0")
    expect(page.get_by_role("status")).to_contain_text("is now 2,500")
    assert gateway.position("typed")["limits"] == {"downside": "2500"}


def test_a_fat_finger_in_the_admin_is_an_error(page, gateway):
    before = gateway.get("rates/").json()["rates"]
    page.goto("/admin/rates/currency/EUR/change/")
    page.get_by_label("New rate").fill("10.939")
    page.keyboard.press("Enter")
    expect(page.locator(".errorlist")).to_contain_text("10.939 is more than a factor of 2 from 1.0939")
    assert gateway.get("rates/").json()["rates"] == before


def test_no_page_is_wider_than_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 700})
    tabs = [f"/pools/{'x' * 100}/{tab}" for tab in ("", "fills/", "what-if/?move=5", "mode/")]
    for path in ["/", "/alerts/", "/rates/", "/rates/EUR/", "/markets/", "/best-rate/", "/events/", *tabs]:
        page.goto(path)
        assert page.locator("html").evaluate("root => root.scrollWidth") == 360, path


def test_stop_is_in_reach_at_every_width(page):
    for width in (360, 770, 1010, 1280):
        page.set_viewport_size({"width": width, "height": 1500})
        expect(page.get_by_role("link", name="Stop xxx")).to_be_in_viewport(ratio=1)


def test_figures_are_called_stale_while_the_server_hangs(page, node):
    banner, web = page.get_by_text("These figures are stale"), node.child("web")
    expect(banner).to_be_hidden()
    processes = [web, *web.children(recursive=True)]
    try:
        for process in processes:
            process.suspend()
        expect(banner).to_be_visible()
    finally:
        for process in processes:
            process.resume()
    expect(banner).to_be_hidden()


def test_figures_are_called_stale_once_the_server_is_gone(page, node):
    """Last, since it ends the node."""
    page.get_by_role("link", name="Stop watched").click()
    expect(page.get_by_label("Reason")).to_be_focused()
    node.stop()
    type_in(page, "too late")
    expect(page.get_by_text("The server did not answer")).to_be_visible()
    expect(page.get_by_text("These figures are stale")).to_be_visible()
