"""The demo's key and gateways. Their client speaks to the real API, in this process and without pauses."""

import json
from collections import Counter
from datetime import timedelta
from decimal import Decimal
from math import sin
from random import Random

import django.test
import pytest

from common import api_keys
from common.models import Alert, ApiKey
from common.redis import client as redis
from positions import calendar, tasks
from positions.models import Fill
from rates.models import Currency
from reflector_client import Client, Unavailable, transport
from reflector_site.demo import broker, key, trader
from reflector_site.demo.gateway import Gateway
from reflector_site.demo.trader import MAX_LIVE_ORDERS, TRADERS
from tests.feeds.stage import add_feed
from tests.support import run

pytestmark = pytest.mark.slow

FX, CRYPTO = TRADERS


class Line:
    """Stands for the network. It loses the request or the reply of routes that it is told to."""

    def __init__(self, token):
        self.web = django.test.Client(headers={"Authorization": f"Bearer {token}"})
        self.sent, self.lose_request, self.lose_reply = [], None, None

    def call(self, path, body=None):
        self.sent.append((path, body))
        if path == self.lose_request:
            raise Unavailable("lost")
        method, data = ("GET", "") if body is None else ("POST", json.dumps(body))
        reply = self.web.generic(method, f"/api/v1/{path}", data, "application/json")
        if path == self.lose_reply:
            raise Unavailable("lost")
        return transport._result(reply.status_code, reply.content)

    def gateway(self, who):
        client = Client("http://127.0.0.1", "")
        client._call = self.call
        return Gateway(who, client, self.call, Random(1))

    def bodies(self, route):
        return [body for path, body in self.sent if path == route]


@pytest.fixture
def install(db, monkeypatch):
    monkeypatch.setenv("REFLECTOR_SIMULATED_MARKET", "0")
    return broker.install


@pytest.fixture
def line(install):
    return Line(install())


def steps(gateway, count):
    for _ in range(count):
        gateway.step()


def live_keys():
    return set(ApiKey.objects.filter(revoked_at=None).values_list("digest", flat=True))


def test_every_start_has_the_same_key_and_those_of_earlier_demos_are_revoked(install):
    for name in ("demo-0a0a0a", "demo-1b1b1b"):
        api_keys.create(name, "gateway", pool=broker.BROKER, actor="demo")
    own = api_keys.create("demo-2c2c2c", "gateway", pool=broker.BROKER, actor="shell:me")
    token = install()
    assert (install(), ApiKey.objects.count()) == (token, 4)
    assert live_keys() == {api_keys.digest(own), api_keys.digest(token)}


@pytest.mark.parametrize("fate", ["revoked", "lost"])
def test_a_key_that_is_gone_is_replaced_by_one(install, fate):
    old = install()
    if fate == "lost":
        key.path().unlink()
    else:
        api_keys.revoke(ApiKey.objects.get().name, actor="test")
    new = install()
    assert (new != old, live_keys()) == (True, {api_keys.digest(new)})


@pytest.mark.parametrize("who", TRADERS, ids=lambda who: who.user)
def test_a_gateway_orders_replaces_cancels_fills_and_meets_a_limit(line, api, who):
    tasks.keep_in_step()
    alerts = Alert.objects.count()
    steps(line.gateway(who), 70)
    orders = api.listed("orders", user=who.user)
    assert {"filled", "replaced", "canceled"} <= {order["status"] for order in orders}
    assert "EXPOSURE" in {reason["code"] for order in orders for reason in order["reasons"]}
    assert Counter(order["decision"] for order in orders).most_common(1)[0][0] == "accepted"
    assert len(api.listed("fills", user=who.user)) == len(line.bodies("fills/"))
    assert Alert.objects.count() == alerts
    run("reconcile")


@pytest.mark.parametrize("who", TRADERS, ids=lambda who: who.user)
def test_a_traders_holdings_and_dollars_stay_bounded_over_days_of_a_moving_market(who):
    chance, net, late = Random(1), Counter(), []
    centres = {"EUR": 1.1, "GBP": 1.3, "AUD": 0.66, "BTC": 60_000, "ETH": 3_000}
    for step in range(40_000):
        rates = {code: Decimal(f"{centres[code] * (1 + sin(step / 30) / 100):.6g}") for code in who.lots}
        rates["USD"] = Decimal(1)
        late.append(trader.wish(who, net, rates, chance))
        if len(late) == MAX_LIVE_ORDERS:
            asset, side, quantity, price = late.pop(chance.randrange(MAX_LIVE_ORDERS))
            signed = quantity if side == "buy" else -quantity
            net.update({asset: signed, "USD": -signed * price})
            assert abs(net[asset] * rates[asset]) < (2.1 + MAX_LIVE_ORDERS) * who.order_usd
            assert abs(sum(net[code] * rates[code] for code in net)) < who.order_usd


def test_a_roll_leaves_nothing_of_the_fx_traders_day(line, api):
    steps(line.gateway(FX), 20)
    assert any(held["net"] != "0" for held in api.position(FX.user)["currencies"].values())
    run("rollover", "--force", "--to", calendar.today() + timedelta(1))
    assert {held["net"] for held in api.position(FX.user)["currencies"].values()} <= {"0"}


def test_the_readmes_order_passes_when_the_gateways_fund_has_used_all_its_limits(line, api):
    api.patch("pools/algo-fx/", {"limits": {"exposure": None, "single_order": None}})
    room = api.get("pools/algo-fx/headroom/", symbol="EUR/USD", side="buy").json()
    assert room["binding"]["pool"] == "algo-fund"
    assert api.codes("buy", room["quantity"], price=None, user="algo-fx") == []
    assert api.codes("buy", 500_000, price=None, user="macro-spot") == []


def test_without_its_limits_a_gateway_still_fills_no_oversized_order(line, api):
    api.patch("pools/algo-crypto/", {"limits": {"exposure": None, "single_order": None}})
    steps(line.gateway(CRYPTO), 30)
    assert "rejected" in {body["event"] for body in line.bodies("order-events/")}
    assert Decimal(api.position(CRYPTO.user)["measures"]["exposure"]) < CRYPTO.limits["exposure"]


@pytest.mark.parametrize("lost", ["lose_request", "lose_reply"])
@pytest.mark.parametrize("route", ["orders/", "fills/", "order-events/"])
def test_after_a_lost_message_no_fill_is_missing_and_no_order_is_left_over(line, api, route, lost):
    gateway = line.gateway(FX)
    setattr(line, lost, route)
    with pytest.raises(Unavailable):
        steps(gateway, 50)
    setattr(line, lost, None)
    before = {body["order_id"] for body in line.bodies("orders/")}
    gateway.step()
    assert not before & {order["order_id"] for order in api.listed("orders", status="live")}
    booked = sorted(fill["exec_id"] for fill in api.listed("fills", user=FX.user))
    assert booked == sorted({body["exec_id"] for body in line.bodies("fills/")})


def test_a_new_start_cancels_what_the_last_left_and_nobody_elses_order(line, api):
    api.order("buy", 1000, user="macro-spot", order_id="mine")
    for _ in range(3):
        line.gateway(FX).step()
    assert [order["user"] for order in api.listed("orders", status="live")] == [FX.user, "macro-spot"]


def test_a_gateway_resyncs_by_itself_and_obeys_the_kill_switch(line, api):
    gateway = line.gateway(FX)
    gateway.step()
    redis().flushall()
    tasks.keep_in_step()
    assert api.position(FX.user)["resync_required"]
    steps(gateway, 6)
    assert not api.position(FX.user)["resync_required"]
    api.order("buy", 1000, user=FX.user)
    api.patch("pools/algo-fund/", {"mode": "unplugged", "reason": "test"})
    steps(gateway, 5)
    assert api.position(FX.user)["live_orders"] == 0


def test_beside_a_real_feed_no_coin_is_made_up_and_the_crypto_gateway_waits(install):
    add_feed()
    line = Line(install())
    steps(line.gateway(CRYPTO), 3)
    assert (Currency.objects.filter(code="BTC").exists(), line.bodies("orders/")) == (False, [])


def test_the_demo_trades_forwards_and_rolls_by_a_swap_once(install):
    install(), install()
    later = Fill.objects.filter(user__name="macro-spot", settle_date__gt=calendar.today() + timedelta(20))
    assert sorted(bool(fill.near_id) for fill in later) == [False, False, True]
