"""Every file of the samples' `blotters/`, with the result that its README gives."""

from datetime import date

import pytest

from common.errors import Refused
from positions.models import Fill
from tests.imports.fill_files import amounts, net

LEGS = "--column exec_id=id --column transact_time=Time --column side=Action --column 'price=Filled Price'"


@pytest.fixture
def sample(load, samples):
    return lambda name, options="", **more: load((samples / "blotters" / name).read_bytes(), options, **more)


@pytest.mark.parametrize(
    ("name", "options", "right"),
    [
        ("amount_is_quote_total.csv", "", "BTC 0.02 EUR -1000"),
        ("one_row_per_leg.csv", f"{LEGS} --shared-ids legs", "BTC 0.02 EUR -1000"),
        ("lots.csv", "--column quantity=Lots --lot-size 100000", "EUR 250000 USD -275000"),
        ("contracts.log", "", "EUR 5000000 USD -5500000"),
        ("currency_is_price_currency.csv", "", "USD 100000 JPY -15000000"),
        ("two_fills_one_id.csv", "--shared-ids partial", "EUR 1000000 USD -1100000"),
        ("orders_not_filled.csv", "", "EUR 250000 USD -275000"),
        ("venue_rounds_up.log", "", "EUR 100100 USD -108613.51"),
        ("trade_capture.log", "", "EUR -75000 USD 82500"),
        ("signed_quantity.csv", "", "EUR -20000 USD 22000"),
        ("id_per_pair.csv", "", "BTC 0.5 ETH 2 USDT -36000"),
        ("cancel_and_rebook.csv", "", "EUR 20000 USD -22200"),
        ("dust.csv", "", "LRC 100.000002 USD -75"),
        ("unit_suffix.csv", "", "BTC 0.02 EUR -1000"),
        ("spaces.log", "", "EUR 1000 USD -1100"),
        ("fee_in_base.csv", "--fees", "USDT -1199.4"),
        ("binance.csv", "", "BTC 0.06 USDT -3560"),
        ("coinbase.csv", "", "BTC 0.3 USD -17800"),
        ("okx.csv", "", "BTC 0.02 EUR -1000"),
        ("kraken.csv", "", "BTC -0.00027 USD 0.98"),
        ("ibkr_flex.xml", "", "GBP 8110 USD -4000.59 AUD -9329.25"),
    ],
)
def test_a_sample_gives_its_position_once(sample, name, options, right):
    sample(name, options)
    assert net() == amounts(right)
    assert "\n0 new" in sample(name, options)
    assert net() == amounts(right)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("one_row_per_leg.csv", LEGS, "line 3.*two legs.*--shared-ids legs"),
        ("lots.csv", "--column quantity=Lots", "--lot-size"),
        ("quote_first_symbol.csv", "", "line 2.*may be BTC/USD; write the pair that way round"),
        ("two_fills_one_id.csv", "", "line 3.*also in line 2.*--shared-ids partial"),
        ("option_and_future.csv", "", "(?s)line 2.*FX Option.*line 3.*Future"),
        ("option_by_cfi.log", "", "line 1.*461=OPECPN"),
    ],
)
def test_a_sample_that_misleads_is_refused(sample, name, options, cause):
    with pytest.raises(Refused, match=cause):
        sample(name, options)
    assert net() == {}


def test_a_forward_lasts_until_its_maturity(sample):
    sample("forward_without_value_date.csv", user="example-fund")
    assert Fill.objects.values_list("buy_amt", "settle_date").get() == (1000000, date(2027, 6, 3))


@pytest.mark.parametrize("options", ["", "--column 'transact_time=Time(UTC+08:00)'"])
def test_the_zone_in_a_heading_dates_the_fills(sample, options):
    sample("zone_in_heading.csv", options)
    assert [fill.trade_date.day for fill in Fill.objects.order_by("exec_id")] == [16, 15]
