"""Walks the whole URL table, so that a new route is denied until it is listed here."""

import re

import pytest
from django.contrib.auth.models import Permission, User
from django.test import Client
from django.urls import URLResolver, get_resolver

from common import api_keys, events
from common.models import Alert, Event, LoginScope
from positions.models import Fill
from positions.orders import archive
from tests.support import Api, apply_settings, fill_body, group, order_body, user

pytestmark = pytest.mark.slow

ROLES = ("gateway", "feed", "viewer", "risk")
READ, TRADE, FEED, RISK = "gateway viewer risk", "gateway risk", "feed risk", "risk"
ALL = " ".join(ROLES)
ALLOWED = {
    "orders/": {"GET": READ, "POST": TRADE},
    "order-events/": {"POST": TRADE},
    "heartbeat/": {"POST": TRADE},
    "orders/resync/": {"POST": TRADE},
    "restore/confirm/": {"POST": RISK},
    "orders/end/": {"POST": RISK},
    "fills/": {"GET": READ, "POST": TRADE},
    "fills/bust/": {"POST": TRADE},
    "pools/": {"GET": READ},
    "pools/<name>/": {"GET": READ, "PATCH": RISK},
    "pools/<name>/position/": {"GET": READ},
    "pools/<name>/closes/": {"GET": READ},
    "pools/<name>/closes/<day>/": {"GET": READ},
    "stress/": {"POST": READ},
    "pools/<name>/headroom/": {"GET": READ},
    "pools/<name>/adjustments/": {"POST": RISK},
    "pools/<name>/release/": {"POST": RISK},
    "approvals/": {"GET": READ},
    "approvals/<number>/approve/": {"POST": RISK},
    "approvals/<number>/reject/": {"POST": RISK},
    "events/": {"GET": READ},
    "alerts/": {"GET": READ},
    "rates/": {"GET": ALL, "POST": FEED},
    "rates/holds/": {"GET": ALL},
    "prices/": {"POST": FEED},
    "best-rate/": {"GET": READ},
    "routes/": {"GET": READ},
    "quotes/": {"POST": FEED},
    "trades/": {"POST": FEED},
    "exchange-rates/<base>/<quote>/": {"GET": ALL},
    "exchange-rates/": {"GET": ALL},
    "feeds/": {"GET": ALL},
    "fix/sessions/": {"GET": READ},
    "fix/unbooked-fills/": {"GET": READ},
    "fix/unbooked-fills/<number>/book/": {"POST": RISK},
    "fix/unbooked-fills/<number>/dismiss/": {"POST": RISK},
    "schema/": {"GET": ALL},
}
PUBLIC = {"/healthz", "/readyz", "/login/"}
METHODS = ("GET", "POST", "PATCH", "PUT", "DELETE")
THEIRS = "their-secret-fund"


def routes(patterns=None, prefix="/"):
    for entry in get_resolver().url_patterns if patterns is None else patterns:
        route = re.sub(r"\(\?P<(\w+)>[^)]*\)|<(?:\w+:)?(\w+)>", r"<\1\2>", str(entry.pattern)).strip("^$")
        if isinstance(entry, URLResolver):
            yield from routes(entry.url_patterns, prefix + route)
        else:
            yield prefix + route


def address(route, number=1):
    values = {"name": THEIRS, "code": "EUR", "base": "EUR", "quote": "USD", "app_label": "positions"}
    return re.sub(r"<(\w+)>", lambda match: str(values.get(match[1], number)), route)


API = [route.removeprefix("/api/v1/") for route in routes() if re.match("/api/v1/.", route)]
PAGES = [
    route for route in routes() if not route.startswith("/api/v1/") and route not in {*PUBLIC, "/metrics"}
]


@pytest.fixture
def two_customers(api):
    apply_settings(group(downside="1000"), user("mine", "broker"), user(THEIRS, "broker", upside="100"))
    api.order("buy", 80, user=THEIRS, order_id="A")
    api.fill("1 EUR", "1 USD", user=THEIRS, exec_id="X")
    archive.copy_orders()
    return api


def logged_in(pool=None, *, with_every_permission=False):
    login, browser = User.objects.create_user("someone", is_staff=True), Client()
    if pool:
        LoginScope.objects.create(user=login, pool=pool)
    if with_every_permission:
        login.user_permissions.set(Permission.objects.all())
    browser.force_login(login)
    return browser


def test_every_api_route_is_listed():
    assert sorted(API) == sorted(ALLOWED)


@pytest.mark.parametrize("role", ROLES)
def test_a_role_reaches_only_what_is_listed_for_it(two_customers, role):
    key = Api(role)
    statuses = {
        (route, method): key.send(method, address(route), {}).status_code
        for route in API
        for method in METHODS
    }
    reached = {call for call, status in statuses.items() if status not in (403, 405)}
    assert reached == {
        (route, method) for route in API for method, roles in ALLOWED[route].items() if role in roles
    }
    assert max(statuses.values()) < 500


@pytest.mark.parametrize("header", [None, "Bearer wrong", "Bearer", "Basic YTpi", "revoked"])
def test_without_a_good_key_every_api_route_answers_401(two_customers, header):
    if header == "revoked":
        two_customers.order("buy", 1, user="mine")
        api_keys.revoke(two_customers.name, actor="test")
        header = f"Bearer {two_customers.token}"
    stranger = Client(headers={"Authorization": header} if header else {})
    paths = ["/metrics", *(f"/api/v1/{address(route)}" for route in API)]
    assert {stranger.generic(method, path, "{}").status_code for path in paths for method in METHODS} == {401}


@pytest.mark.parametrize("role", ["gateway", "viewer", "risk"])
def test_a_key_of_another_subtree_neither_sees_nor_changes_anything(two_customers, role):
    key, theirs = Api(role, "mine"), {"user": THEIRS}
    fill = fill_body("1 EUR", "1 USD", **theirs)
    bodies = {
        "orders/": order_body("buy", 1, **theirs),
        "order-events/": {**theirs, "order_id": "A", "event": "canceled"},
        "heartbeat/": theirs,
        "orders/resync/": {**theirs, "orders": []},
        "orders/end/": {**theirs, "order_id": "A", "reason": "x"},
        "fills/": fill,
        "fills/bust/": {**theirs, "exec_id": "X", "trade_date": fill["trade_date"]},
        "pools/<name>/": {"mode": "locked"},
        "pools/<name>/adjustments/": {"adjustment_id": "1", "currency": "EUR", "amount": "1", "reason": "x"},
        "pools/<name>/release/": {"reason": "x"},
        "stress/": {"moves": {}, "pool": THEIRS},
        "fix/unbooked-fills/<number>/book/": {"reason": "x"},
        "fix/unbooked-fills/<number>/dismiss/": {"reason": "x"},
    }
    before = events.last_seq(), two_customers.position(THEIRS)
    for route, methods in ALLOWED.items():
        for method in methods.keys() - {"GET"}:
            assert key.send(method, address(route), bodies.get(route, {})).status_code in (403, 404), route
        if "GET" in methods:
            reply = key.get(
                address(route), **({"symbol": "EUR/USD", "side": "buy"} if "headroom" in route else {})
            )
            assert reply.status_code == 404 if "<name>" in route else THEIRS not in reply.text, route
    for listing in ("orders", "fills", "pools", "events", "alerts"):
        assert (key.get(f"{listing}/", pool=THEIRS).status_code, bool(two_customers.listed(listing))) == (
            404,
            True,
        )
    assert (events.last_seq(), two_customers.position(THEIRS)) == before


def test_every_page_sends_a_stranger_to_the_login(two_customers):
    ends = {}
    for route in PAGES:
        for method in ("get", "post"):
            reply = getattr(Client(), method)(address(route), follow=True)
            ends[method, route] = "not allowed" if reply.status_code == 405 else reply.request["PATH_INFO"]
    assert {asked: end for asked, end in ends.items() if end not in ("not allowed", "/login/")} == {}
    assert ends["get", "/"] == ends["post", "/pools/<name>/mode/"] == "/login/"


def test_a_key_opens_no_page_and_a_login_writes_nothing_through_the_api(two_customers):
    assert two_customers.client.get("/").status_code == 302
    browser = logged_in(with_every_permission=True)
    writes = [(method, route) for route in API for method in ALLOWED[route] if method != "GET"]
    writes.remove(("POST", "stress/"))  # It only reads.
    assert {browser.generic(method, f"/api/v1/{address(route)}").status_code for method, route in writes} == {
        401,
        403,
    }


def test_a_customers_login_reads_only_its_subtree_through_the_api(two_customers):
    browser = logged_in("mine")
    assert [pool["name"] for pool in browser.get("/api/v1/pools/").json()["results"]] == ["mine"]
    assert browser.get(f"/api/v1/pools/{THEIRS}/position/").status_code == 404
    two_customers.order("buy", 5000, user="mine")
    hidden = {"code": "DOWNSIDE", "detail": "at a pool above yours"}
    assert browser.get("/api/v1/orders/").json()["results"][0]["reasons"] == [hidden]
    assert browser.get("/api/v1/pools/mine/headroom/?symbol=EUR/USD&side=buy").json()["binding"] == hidden


def test_a_login_without_permissions_opens_no_control_and_no_admin_list(two_customers):
    browser = logged_in()
    guarded = (
        "/(mode|limit|adjust|release|bust|acknowledge|force|book|dismiss|exclude|add|change|delete)/"
        "|/(approve|reject|confirm)/"
        "|^/upload/|^/admin/\\w+/\\w+/$"
    )
    routes = list(filter(re.compile(guarded).search, PAGES))
    assert {"/pools/<name>/mode/", "/admin/positions/pool/"} < set(routes)
    for route in routes:
        if route != "/admin/password_change/done/":
            for method in (browser.get, browser.post):
                assert method(address(route)).status_code in (302, 403, 404), route


def test_a_customer_with_every_permission_finds_nothing_of_another_on_any_page(two_customers):
    browser = logged_in("mine", with_every_permission=True)
    theirs = (
        Fill.objects.get(),
        Fill.objects.get().user,
        Alert.objects.get(),
        Event.objects.filter(pool=THEIRS).last(),
    )
    assert b"mine" in browser.get("/").content
    for route in set(PAGES) - {"/logout/", "/admin/logout/"}:
        for number in {row.pk for row in theirs} if "<" in route else [1]:
            reply = browser.get(address(route, number))
            assert reply.status_code < 500, route
            assert (
                reply.status_code in (403, 404)
                if "<name>" in route
                else THEIRS.encode() not in reply.getvalue()
            ), route


def log_in(password, **headers):
    return Client(**headers).post("/login/", {"username": "risk", "password": password}).status_code


def test_five_wrong_passwords_lock_that_name_at_that_address_only(db):
    User.objects.create_user("risk", password="right")
    assert [log_in("wrong") for _ in range(5)] == [200] * 4 + [429]
    assert log_in("right") == log_in("right", HTTP_X_FORWARDED_FOR="192.0.2.1") == 429
    assert log_in("right", REMOTE_ADDR="192.0.2.1") == 302


def test_behind_a_proxy_only_the_address_that_it_added_counts(db, settings):
    settings.BEHIND_HTTPS_PROXY = True
    User.objects.create_user("risk", password="right")
    tries = [log_in("wrong", HTTP_X_FORWARDED_FOR=f"192.0.2.{n}, 198.51.100.1") for n in range(5)]
    assert (tries[-1], log_in("right", HTTP_X_FORWARDED_FOR="198.51.100.2")) == (429, 302)


@pytest.mark.parametrize("name", ["a\x00b", "x" * 5000, ""])
def test_an_odd_login_name_is_just_a_failed_login(db, name):
    assert Client().post("/login/", {"username": name, "password": "x"}).status_code == 200


def test_pages_carry_the_content_policy(db):
    assert "default-src 'self'" in Client().get("/login/").headers["Content-Security-Policy"]
