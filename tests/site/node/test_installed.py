"""A newcomer's first run. .ci/try-install points it at a wheel and at a git install."""

import os
import re
from http.cookiejar import CookieJar
from urllib.parse import urlencode
from urllib.request import HTTPCookieProcessor, ProxyHandler, build_opener

import pytest

from tests.nodes import MANAGE, Node, eventually
from tests.support import user

pytestmark = pytest.mark.slow


def test_it_serves_pages_static_files_and_the_api_and_does_the_main_job(tmp_path):
    installed = os.environ.get("TEST_INSTALLED_COMMAND")
    with Node(tmp_path, [installed] if installed else MANAGE, is_first_run=True, PYTHONPATH="") as node:
        node.apply(user(downside="1000"))
        api = node.up("--demo").api()
        today = api.position()["business_date"]
        (tmp_path / "fills.csv").write_text(
            f"exec_id,symbol,side,quantity,price,trade_date\nX,EUR/USD,buy,400,1,{today}\n"
        )
        node.run("fills", "import", "fills.csv", "--user", "trader")
        assert (api.codes("buy", "600.01"), api.codes("buy", 600)) == (["DOWNSIDE"], [])
        assert api.get("best-rate/", **{"from": "A:X", "to": "A:Y"}).json()["status"] == "impossible"

        browser = build_opener(HTTPCookieProcessor(CookieJar()), ProxyHandler({}))

        def fetch(path, **form):
            data = urlencode(form).encode() or None
            with browser.open(f"http://127.0.0.1:{node.port}{path}", data) as reply:
                return reply.read().decode()

        csrf = re.search(r'name="csrfmiddlewaretoken" value="(\w+)"', fetch("/"))[1]
        overview = fetch("/login/", username="admin", password=node.password(), csrfmiddlewaretoken=csrf)
        assert "demo-broker" in overview
        pages = overview + fetch("/admin/") + fetch("/api/docs/") + fetch("/pools/trader/")
        files = set(re.findall(r'"(/static/[^"]+)"', pages))
        assert len(files) > 5
        assert all(map(fetch, files))

        # The worker, the poller and the beat each import what the web process does not.
        eventually(lambda: api.request("GET", "/readyz").status_code == 200)
        eventually(lambda: any(feed["status"] == "ok" for feed in api.get("feeds/").json()))
        assert "Traceback" not in node.said()
