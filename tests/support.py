"""Ways into the product that many tests share."""

import io
import json
import shutil
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import redis
from django.apps import apps
from django.conf import settings
from django.core.management import call_command
from django.db import connection, transaction
from django.test import Client

from common import api_keys
from common.redis import client
from common.shapes import convert
from feeds.prices import market_prices
from positions import calendar
from positions.fills import booking
from positions.rules.fills.fill_terms import NewFill
from positions.rules.pool_definition import Limits
from positions.runtime import tree_cache
from reflector_site.node import start_up
from reflector_site.settings_files import settings_file

_KEPT_TABLES = {"auth_permission", "django_content_type"}


def tables():
    return {model._meta.db_table for model in apps.get_models(include_auto_created=True)} - _KEPT_TABLES


def wipe_database():
    with transaction.atomic(), connection.cursor() as cursor:
        # Switches off the triggers that keep the log append-only.
        cursor.execute("SET LOCAL session_replication_role = replica")
        cursor.execute(";".join(f'DELETE FROM "{table}"' for table in tables()))


def wipe():
    wipe_database()
    client().flushall()
    tree_cache.forget_all()
    market_prices.forget_all()
    shutil.rmtree(settings.REFLECTOR_HOME / "settings", ignore_errors=True)


def reset():
    """Back to what a first start leaves."""
    wipe()
    start_up.prepare(migrate=False)


def run(*arguments):
    """Run a command in this process and return its stdout. A refusal is raised."""
    out = io.StringIO()
    call_command(*map(str, arguments), stdout=out, stderr=io.StringIO())
    return out.getvalue()


def said_by(*arguments):
    """As `run`, with stderr too."""
    said = io.StringIO()
    call_command(*map(str, arguments), stdout=said, stderr=said)
    return said.getvalue()


def apply_settings(*pools, **sections):
    document = json.dumps({"format": 1, "pools": pools, **sections}, default=str)
    return settings_file.apply(settings_file.parse(document.encode()), actor="test").changed


def user(name="trader", parent=None, expiry="settlement", **settings):
    """A user's definition; keywords that name a limit go under `limits`."""
    return group(name, parent, expiry=expiry, **settings)


def group(name="broker", parent=None, **settings):
    limits = {key: settings.pop(key) for key in Limits.__struct_fields__ if key in settings}
    return {"name": name, "parent": parent, "limits": limits, **settings}


class Trading:
    """Orders and fills for a class that has `get` and `post`. Ids are made up unless given."""

    def order(self, side, quantity, symbol="EUR/USD", price="1", *, user="trader", dry_run=False, **more):
        body = order_body(side, quantity, symbol, price, user=user, **more)
        return _ok(self.post("orders/?dry_run=true" if dry_run else "orders/", body))

    def codes(self, *arguments, **more):
        """Why such an order is rejected; empty if it is accepted."""
        return [reason["code"] for reason in self.order(*arguments, **more)["reasons"]]

    def report(self, order_id, event, user="trader"):
        return _ok(self.post("order-events/", {"user": user, "order_id": order_id, "event": event}))[
            "outcome"
        ]

    def fill(self, bought, sold, **more):
        return _ok(self.post("fills/", fill_body(bought, sold, **more)))

    def position(self, pool="trader", **query):
        return _ok(self.get(f"pools/{pool}/position/", **query))

    def amounts(self, currency, *names, pool="trader"):
        held = self.position(pool)["currencies"].get(currency, {})
        return tuple(held.get(name, "0") for name in names)

    def listed(self, what, **query):
        return _ok(self.get(f"{what}/", **query))["results"]


def order_body(side, quantity, symbol="EUR/USD", price="1", *, user="trader", **more):
    body = {"user": user, "order_id": uuid.uuid4().hex, "symbol": symbol, "side": side, "price": price}
    return {**body, "quantity": str(quantity), **more}


def fill_body(bought, sold, *, user="trader", **more):
    """The legs are written as "100 EUR"."""
    (buy_amt, buy_ccy), (sell_amt, sell_ccy) = bought.split(), sold.split()
    legs = {"buy_amt": buy_amt, "buy_ccy": buy_ccy, "sell_amt": sell_amt, "sell_ccy": sell_ccy}
    if "trade_date" not in more:
        more["trade_date"] = calendar.today()
    return {"user": user, "exec_id": uuid.uuid4().hex, **legs, **more}


def book(bought, sold, **more):
    """A fill without the API, which would end the caller's transaction."""
    booking.book([convert(fill_body(bought, sold, **more), NewFill)], actor="test")


def redis_is_away(*_):
    raise redis.ConnectionError("away")


def _ok(response):
    assert response.status_code in (200, 201), response.content
    return response.json()


class Api(Trading):
    """Calls /api/v1/ with a new key. A body is sent as JSON, unless it is str or bytes already."""

    def __init__(self, role="risk", pool="", *, existing=None):
        name = f"{role}-{uuid.uuid4().hex[:8]}"
        self.name, self.token = existing or (name, api_keys.create(name, role, pool=pool, actor="test"))
        self.client = Client(headers={"Authorization": f"Bearer {self.token}"})

    def send(self, method, path, body=b"", content_type="application/json"):
        data = body if isinstance(body, (str, bytes)) else json.dumps(body, default=str)
        return self.client.generic(method, f"/api/v1/{path}", data, content_type)

    def get(self, path, **query):
        return self.client.get(f"/api/v1/{path}", query)

    def post(self, path, body=b"", **options):
        return self.send("POST", path, body, **options)

    def patch(self, path, body):
        return self.send("PATCH", path, body)


def elsewhere(action):
    """In a thread with a connection of its own, which it gives back."""

    def run_and_close():
        try:
            return action()
        finally:
            connection.close()

    return ThreadPoolExecutor(1).submit(run_and_close)


REFUSALS = ("maxmemory", "min-replicas-to-write")


@contextmanager
def refusing(server, setting):
    """A Redis that answers, and takes no order."""
    server.config_set(setting, 1)
    try:
        yield
    finally:
        server.config_set(setting, 0)
