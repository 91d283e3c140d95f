"""Currencies that wait for a first rate, and assets below the guard's floor."""

from datetime import date
from decimal import Decimal

import pytest

from common.errors import Refused
from positions.rules.dates.spot_date import spot_date
from rates import table
from reflector_site.node import start_up
from reflector_site.settings_files import settings_file
from tests.pages import submit, superuser
from tests.support import apply_settings, client, group, user, wipe_database


def post(api, **rates):
    return api.post("rates/", {"rates": rates}).json()


def test_a_first_rate_is_all_that_gold_silver_cnh_and_twd_need(api):
    assert post(api, XAU="2400", TWD="0.031")["outcome"] == "applied"
    apply_settings(user(downside="1000000"), rates={"XAG": "30"}, currencies={"CNH": {"rate": "0.14"}})
    decimals = table.current_decimals()
    assert [decimals[code] for code in ("XAU", "XAG", "CNH", "TWD")] == [3, 3, 2, 2]
    assert api.codes("buy", 100, "XAU/USD", "2400") == []
    assert post(api, XAU="24000")["outcome"] == post(api, XPT="1000")["outcome"] == "ignored"


@pytest.mark.parametrize(
    ("currency", "traded", "spot"),
    [
        ("XAU", date(2026, 8, 27), date(2026, 9, 1)),  # London's summer bank holiday
        ("XAG", date(2026, 4, 1), date(2026, 4, 7)),  # Easter
        ("CNH", date(2026, 6, 29), date(2026, 7, 2)),  # Hong Kong's 1 July
        ("TWD", date(2026, 4, 29), date(2026, 5, 4)),
    ],
)
def test_each_has_its_calendar(currency, traded, spot):
    assert spot_date(currency, "USD", traded) == spot


def test_a_cheap_asset_is_marked_below_the_floor_and_stays_per_unit(api):
    apply_settings(user(downside="1000"), currencies={"PEPE": {"rate": "0.0000012"}})
    assert "quoted_per" in post(api, PEPE="0.00000095")["reasons"][0]
    exported = settings_file.export()
    exported.currencies["PEPE"].quoted_per = 1000
    settings_file.apply(exported, actor="test")
    assert post(api, PEPE="0.00000095")["outcome"] == "applied"
    assert "factor of 2" in post(api, PEPE="0.0000004")["reasons"][0]
    assert api.codes("sell", 1_000_000_000, "PEPE/USD", "0.00000095") == []
    assert api.position()["measures"]["downside"] == "950.00"
    with pytest.raises(Refused, match=r"outside 0\.000001 to"):
        apply_settings(currencies={"PEPE": {"rate": "0.00000095", "quoted_per": 1}})
    with pytest.raises(Refused, match="power of ten"):
        apply_settings(currencies={"PEPE": {"rate": "0.00000095", "quoted_per": 250}})

    wipe_database()
    client().flushall()
    start_up.prepare(migrate=False)
    assert (table.current_rates()["PEPE"], table.current_quoted_per()["PEPE"]) == (
        Decimal("0.00000095"),
        1000,
    )


def test_the_admin_adds_one_below_the_floor_and_gold_with_its_decimals(db):
    apply_settings(group())
    admin, path = superuser(), "/admin/rates/currency/add/"
    assert submit(admin, path, code="BONK", new_rate="0.0000002", quoted_per=1000000).status_code == 302
    assert submit(admin, path, code="XAU", new_rate="2400").status_code == 302
    assert (table.current_quoted_per()["BONK"], table.current_decimals()["XAU"]) == (1000000, 3)
