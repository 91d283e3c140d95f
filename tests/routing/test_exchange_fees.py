from decimal import Decimal

import pytest
from django.contrib.auth.models import User
from django.test import Client

from common.errors import Refused
from common.models import Event, LoginScope
from routing import fees

ADMIN = "/admin/routing/exchangefee/"


@pytest.fixture
def manager(db):
    browser = Client()
    browser.force_login(User.objects.create_superuser("ann"))
    return browser


def test_every_change_in_admin_is_on_record(manager):
    kraken, gdax = (fees.set_fee(name, Decimal(1), actor="test") for name in ("KRAKEN", "GDAX"))
    manager.post(f"{ADMIN}add/", {"exchange": "OKX", "percent": "0.1"})
    manager.post(f"{ADMIN}{kraken.pk}/change/", {"percent": "0.26"})
    manager.post(ADMIN, {"action": "delete_selected", "_selected_action": [gdax.pk], "post": "yes"})

    assert fees.shares() == {"KRAKEN": Decimal("0.0026"), "OKX": Decimal("0.001")}
    assert list(
        Event.objects.filter(actor="login:ann").order_by("seq").values_list("summary", flat=True)
    ) == [
        "The fee of OKX is 0.1%",
        "The fee of KRAKEN is 0.26%",
        "GDAX has no fee",
    ]


@pytest.mark.parametrize(("exchange", "percent"), [("X", "-0.1"), ("X", "100"), ("X Y", "1"), ("X:Y", "1")])
def test_a_bad_fee_is_refused_by_either_way_in(manager, exchange, percent):
    assert b"errorlist" in manager.post(f"{ADMIN}add/", {"exchange": exchange, "percent": percent}).content
    with pytest.raises(Refused):
        fees.set_fee(exchange, Decimal(percent), actor="test")
    assert fees.shares() == {}


def test_a_customer_cannot_change_fees(manager):
    LoginScope.objects.create(user=User.objects.get(username="ann"), pool="fund")
    assert manager.post(f"{ADMIN}add/", {"exchange": "OKX", "percent": "0.1"}).status_code in {302, 403}
    assert fees.shares() == {}
