"""What the tests in Chromium share."""

import shutil

import pytest
from playwright.sync_api import expect

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]

needs_chromium = pytest.mark.skipif(not CHROMIUM, reason="the browser tests need `chromium` on PATH")
expect.set_options(timeout=20_000)


def type_in(page, *fields):
    """With Tab between the fields, and Enter after the last."""
    for place, text in enumerate(fields, 1):
        page.keyboard.type(text)
        page.keyboard.press("Tab" if place < len(fields) else "Enter")
