"""A confidential pool's name, baskets and figures reach nobody below it."""

import pytest

from common.access import Caller
from common.models import Event
from common.shapes import convert
from positions import calendar
from positions.models import Pool
from positions.orders import order_check
from positions.recovery import reconciliation
from positions.rules.orders.order_messages import NewOrder
from tests.pages import superuser
from tests.reports import all_text, roll, workbook
from tests.support import Api, apply_settings, group, order_body, user

pytestmark = pytest.mark.slow

SECRETS = ("Harbour", "Gilded", "77777", "77,777")
BASKETS = [{"name": "Gilded", "currencies": ["EUR"], "limit": "77777"}]


@pytest.fixture
def below(api):
    """A key of the client. Its first order was rejected before the broker became confidential."""
    apply_settings(group("Harbour", downside="77777", baskets=BASKETS), group("fund", "Harbour"))
    apply_settings(user("trader"))
    apply_settings(user("trader", "Harbour"))
    apply_settings(user("trader", "fund"))
    apply_settings(group("second", "Harbour"))
    key = Api("risk", "fund")
    assert "Harbour" in str(key.order("buy", 100000, order_id="first"))
    assert api.patch("pools/Harbour/", {"confidential": True}).json()["confidential"]
    return key


def tells(text):
    return [secret for secret in SECRETS if secret in str(text)]


def test_a_key_below_is_told_only_the_codes(api, below):
    for decision in (below.order("buy", 100000), below.order("buy", 100000, order_id="first")):
        assert {(one["code"], one["detail"]) for one in decision["reasons"]} == {
            (code, "at a pool above yours") for code in ("DOWNSIDE", "BASKET")
        }
        assert not tells(decision)
    assert "value" not in str(
        below.get("pools/trader/headroom/", symbol="EUR/USD", side="buy", price="2").json()
    )
    for path in ("orders/", "pools/", "pools/fund/", "events/", "alerts/", "approvals/", "fix/sessions/"):
        reply = below.get(path)
        assert (path, reply.status_code, tells(reply.text)) == (path, 200, [])
    for patch in ({"mode": "locked"}, {"mode": "normal"}):
        assert not tells(below.patch("pools/fund/", patch).text)
    assert below.listed("pools", parent="Harbour") == []
    assert below.get("pools/trader/").json()["parent"] == "fund"
    assert reconciliation.differences() == []


def test_its_own_keys_and_those_above_are_told_all(api, below):
    for key in (api, Api("gateway", "Harbour")):
        assert len(tells(key.order("buy", 100000))) == len(tells(key.listed("orders"))) == 3


def test_a_fix_session_is_below_it(below):
    order = convert(order_body("buy", 100000), NewOrder)
    (decision,) = order_check.decide([order], Caller("fix:VENUE/TRADER", "gateway"))
    assert (len(decision.reasons), tells(decision)) == (2, [])


def test_a_login_below_finds_it_on_no_page(below):
    client = superuser("fund")
    paths = ["/", "/events/", "/pools/fund/", "/pools/trader/rejections/", "/pools/fund/rejections.csv"]
    paths += ["/pools/trader/what-if/?side=buy&quantity=1000000&symbol=EUR/USD&price=2", "/limits.csv"]
    paths += ["/admin/positions/pool/", f"/admin/positions/pool/{Pool.objects.get(name='fund').pk}/change/"]
    for seq in Event.objects.filter(pool__in=["fund", "trader"]).values_list("seq", flat=True):
        paths += [f"/events/{seq}/", f"/admin/common/event/{seq}/change/"]
    for path in [*paths, "/admin/common/event/", "/events.csv", "/api/v1/orders/"]:
        page = client.get(path)
        text = b"".join(page.streaming_content).decode() if page.streaming else page.text
        assert (path, page.status_code, tells(text)) == (path, 200, [])


def test_a_login_below_finds_it_in_no_report(below):
    client, today = superuser("fund"), calendar.today()
    roll()
    audit = client.get("/audit/", {"from": today, "to": today})
    for reply in (audit, client.get("/pools/fund/statement/", {"date": today})):
        text = all_text(workbook(reply))
        assert ("fund" in text, tells(text)) == (True, [])


def test_under_four_eyes_ending_it_waits(api, below):
    api.patch("pools/Harbour/", {"four_eyes": True})
    assert api.patch("pools/Harbour/", {"confidential": False}).status_code == 202
    assert not tells(below.order("buy", 100000))
