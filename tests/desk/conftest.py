import pytest
from playwright.sync_api import expect, sync_playwright

from tests.desk.browser import CHROMIUM, OFFLINE, type_in
from tests.support import apply_settings, group, user


@pytest.fixture
def book(api):
    """A broker with two funds, each with one user. EUR is 1.25 USD. Returns a client with a risk key."""
    apply_settings(
        group("broker", downside="77777"),
        group("fund", "broker", downside="50000"),
        user("trader", "fund", downside="10000"),
        group("rival-fund", "broker"),
        user("rival", "rival-fund", expiry="evergreen", downside="900000"),
        rates={"EUR": "1.25"},
    )
    return api


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)


@pytest.fixture
def page(node, browser):
    """Logged in from the keyboard. No script may fail, break the content policy or ask another host."""
    url, faults = f"http://127.0.0.1:{node.port}", []

    with browser.new_context(base_url=url) as context:
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda said: "Content Security Policy" in said.text and faults.append(said.text))
        page.on("request", lambda request: request.url.startswith(url) or faults.append(request.url))
        page.goto("/")
        expect(page.get_by_label("Username")).to_be_focused()
        type_in(page, "admin", node.password())
        expect(page.get_by_role("heading", name="Worst first")).to_be_visible()
        yield page
    assert faults == []
