"""A new risk manager's first day, in Chromium, on an empty installation. No step needs a shell."""

import json
import os

import pytest
from playwright.sync_api import expect

from tests.desk.browser import needs_chromium, type_in
from tests.nodes import Node
from tests.table_forms import workbook

pytestmark = [pytest.mark.slow, needs_chromium]

PASSWORD = "a long pass phrase"


@pytest.fixture
def node(tmp_path):
    with Node(tmp_path) as node:
        yield node.up("--only", "web", "worker", "beat")


class Visit:
    def __init__(self, page):
        self.page, self.count = page, 0

    def look(self):
        """With SCREENSHOTS set to a folder, each page is kept there."""
        if folder := os.environ.get("SCREENSHOTS"):
            self.count += 1
            self.page.screenshot(path=f"{folder}/{self.count:02}.png", full_page=True)

    def click(self, name, role="link"):
        self.page.get_by_role(role, name=name, exact=True).first.click()

    def from_menu(self, name):
        self.page.locator(".menu summary").click()
        self.click(name)

    def save(self, **fields):
        for name, text in fields.items():
            self.page.locator(f"[name={name}]").fill(text)
        self.look()
        self.click("Save", "button")

    def upload(self, name, data, preview, **fields):
        file = {"name": name, "mimeType": "application/octet-stream", "buffer": data}
        self.page.locator("[name=file]").set_input_files(file)
        for field, text in fields.items():
            self.page.locator(f"[name={field}]").fill(text)
        self.click("Preview", "button")
        self.sees(preview)
        self.click("Confirm", "button")
        expect(self.page.get_by_text(f"Stored {name}")).to_be_visible()

    def sees(self, text):
        expect(self.page.locator("body")).to_contain_text(text)
        self.look()


def send_order(visit, token, order):
    page = visit.page
    page.locator(".auth-wrapper").get_by_role("button", name="Authorize").click()
    form = page.locator(".auth-container", has_text="Bearer")
    form.get_by_role("textbox").fill(token)
    form.get_by_role("button", name="Apply credentials").click()
    form.get_by_role("button", name="Close").click()
    operation = page.locator("[id$=-decide_orders]")
    operation.get_by_role("button").first.click()
    operation.get_by_role("button", name="Try it out").click()
    operation.locator("textarea").fill(json.dumps(order))
    operation.get_by_role("button", name="Execute").click()
    return operation.locator(".live-responses-table")


def test_from_an_empty_installation_to_a_running_desk(page):
    visit = Visit(page)
    visit.sees("0 of 6 done")
    visit.click("Add a broker")
    visit.save(name="Harbour", downside="1,000,000")
    visit.click("Add a client")
    visit.save(name="Alder", downside="5,000,000")
    visit.click("Add a trader")
    visit.save(name="alder-spot")
    visit.sees("User, settlement")

    page.goto("/")
    visit.click("Make a key")
    visit.save(name="alder-gateway", pool="Alder")
    token = page.locator(".token").inner_text()
    visit.click("try it in the API manual")
    order = {"user": "alder-spot", "order_id": "1", "symbol": "EUR/USD", "side": "buy", "quantity": "2000000"}
    answer = send_order(visit, token, order)
    expect(answer).to_contain_text("at a pool above yours")
    expect(answer).not_to_contain_text("Harbour")

    page.goto("/")
    visit.sees("The rate of EUR is over 4 days old")
    visit.click("Upload current rates.")
    visit.upload("rates.csv", b"Pair,Mid\nEUR/USD,1.10\nUSD/JPY,158.20\n", "+0.56%")
    page.goto("/")
    visit.sees("5 of 6 done")
    expect(page.locator("#old-rates")).to_be_empty()
    page.get_by_text("First steps").click()
    visit.click("Add a destination")
    visit.save(name="chat", new_url="json://127.0.0.1:9/")
    page.goto("/")
    expect(page.get_by_text("First steps")).to_have_count(0)

    rows = [[f"fund-{number:02}", "Harbour", "evergreen", number * 100_000] for number in range(1, 51)]
    visit.from_menu("Upload limits")
    limits = workbook(Limits=[["Limits of the year"], ["Client", "Parent", "Kind", "Downside limit"], *rows])
    visit.upload("limits.xlsx", limits, "50 created", reason="new clients")
    visit.from_menu("Upload opening balances")
    visit.upload(
        "balances.csv", b"Account;Ccy;Balance\nfund-50;EUR;1.250.000,50\n", "+1,250,000.50", reason="opening"
    )

    header = b"Trade ID,Trade Date,Pair,Side,Notional,Rate\n"
    visit.from_menu("Upload fills")
    visit.upload("day.csv", header + b"T1,2026-12-18,EUR/USD,Buy,4000000,1.095\n", "1 new", user="fund-01")
    visit.click("Earlier imports")
    visit.click("Undo import 2")
    visit.sees("1 voided, 0 restored, 0 left")
    type_in(page, "one zero too many")
    visit.sees("Undid import 2")
    visit.click("Upload fills")
    visit.upload("day.csv", header + b"T1,2026-12-18,EUR/USD,Buy,40000,1.095\n", "1 new", user="fund-01")
    page.goto("/pools/fund-01/")
    visit.sees("43,800.00")

    page.goto("/admin/auth/user/add/")
    page.get_by_label("customer", exact=True).check()
    visit.save(username="alder", password1=PASSWORD, password2=PASSWORD, **{"scope-0-pool": "Alder"})
    visit.click("Log out", "button")
    expect(page.get_by_label("Username")).to_be_focused()
    type_in(page, "alder", PASSWORD)
    visit.click("alder-spot")
    visit.sees("at a pool above yours")
    expect(page.locator("body")).not_to_contain_text("Harbour")
