"""Simulated venues that depart from the standard as real ones are documented to."""

from decimal import Decimal

import pytest

from imports import fill_import
from positions.models import Fill
from tests.fix.stage import soon
from tests.support import apply_settings

pytestmark = pytest.mark.slow


def test_cboe_side_refers_to_the_symbol_when_the_term_currency_is_dealt(stage):
    pair = stage.define(side_of="base").start().log_on()
    pair.order("A", 500, "15=USD 44=0.8")
    assert stage.held("USD", "selling") + stage.held("EUR", "buying") == (500, 625)
    pair.report("11=A 15=USD 150=F 39=1 32=250 31=0.8 14=250")
    # A fill that does not say is dealt as its order.
    pair.report("11=A 150=F 39=2 32=250 31=0.8 14=500")
    assert stage.held("USD", "selling", "sold") + stage.held() == (0, 500, 0, 625)


def test_cboe_cancels_on_disconnect_without_reports(stage):
    pair = stage.define(on_disconnect="cancels_silently").start().log_on()
    pair.order("A", 500)
    pair.ack("A")
    pair.close()
    pair.venue.number += 1
    stage.restart()
    pair = stage.log_on(pair)
    pair.order("B", 100)
    assert stage.held() == (600, 0)
    pair.fill("A", 200, 200, number=3)
    assert (stage.held(), stage.alerts("FIX_GAP")) == ((100, 200), [])


def test_orders_that_end_unseen_across_a_reset_raise_an_alert(stage):
    pair = stage.define(on_disconnect="cancels_silently").start().log_on()
    pair.order("A", 500)
    pair.close()
    stage.log_on(text="141=Y")
    assert stage.held() == (0, 0)
    assert "fills may be missing: A" in soon(lambda: stage.alerts("FIX_GAP"))[0]


def test_lmax_names_the_instrument_by_number_and_counts_contracts(stage):
    symbols = {"4001": {"symbol": "EUR/USD", "lot": "10000"}}
    pair = stage.define(symbols=symbols, pool={"downside": "50000"}).start().log_on()
    pair.order("A", "2.5", "55= 48=4001 22=8")
    assert stage.held() == (25_000, 0)
    told = pair.blocked("D", "11=B 48=4001 22=8 54=1 40=2 44=1 38=3")
    assert (told.get("58")[:8], told.get("48"), told.get("55")) == ("DOWNSIDE", "4001", "")
    fill = pair.fill("A", "0.1", "0.1", text="55= 48=4001 22=8")
    assert fill_import.import_fills(fill.raw + b"\n", name="log", actor="test").known == 1
    pair.report("11=A 55= 48=4001 150=4 39=4 14=0.1")
    assert stage.held() == (0, 1000)


def test_ctrader_has_no_exec_id_numeric_symbols_bare_replaces_and_new_numbers_at_each_logon(stage):
    pair = stage.define(symbols={"1": {"symbol": "EURUSD"}}).start().log_on(text="141=Y")
    pair.order("A", 300, "55=1")
    pair.ack("A")
    pair.passes("G", "11=B 41=A 37=VA 38=500")
    pair.report("11=B 37=VA 55=1 17= 150=5 39=0")
    for total in (100, 200, "200.00"):
        pair.fill("B", 100, total, text="55=1 17= 37=VA")
    assert sorted(Fill.objects.values_list("exec_id", flat=True)) == ["VA:100", "VA:200"]
    pair.close()
    pair = stage.log_on(text="141=Y")
    pair.says("3", "45=2")
    assert stage.held() == (300, 200)
    stage.set_mode("unplugged")
    cancel = pair.venue.take("F")
    assert cancel.only(["34", "41", "37", "55"]) == {"34": "2", "41": "B", "37": "VA", "55": "1"}


def test_fxcm_prices_reports_that_are_no_fills_and_ends_a_part_fill_as_rejected(stage):
    pair = stage.define().start().log_on(header="49=T 56=V 57=DESK")
    pair.order("A", 500)
    pair.report("11=A 150=0 39=0 31=1.01 32=0 14=0")
    pair.fill("A", 200, 200)
    pair.report("11=A 150=4 39=8 31=1.01 32=0 14=200")
    assert (stage.held(), Fill.objects.count()) == ((0, 200), 1)
    assert pair.blocked("D", "11=B 55=EUR/USD 54=1 40=1 38=5000").get("50") == "DESK"
    pair.order("C", 100)
    stage.set_mode("unplugged")
    pair.venue.take("F")
    assert {one.get("57") for one in pair.venue.heard} == {"DESK"}


def test_coinbase_signs_its_logon_takes_cash_orders_and_restates_quantities(stage):
    apply_settings(currencies={"BTC": {"rate": "50000"}})
    signature = [("553", "key"), ("554", "phrase"), ("95", 4), ("96", "s\x01=g"), ("1137", 9)]
    pair = stage.define().start().log_on(version="FIXT.1.1", more=signature)
    pair.passes("D", "11=A 55=BTC-USD 54=1 40=1 152=500")
    assert stage.held("USD", "selling") == (500,)
    pair.passes("F", "11=X 41=A")
    pair.says("9", "11=X 41=A 39=8 434=1 102=1")
    assert stage.held("USD", "selling") == (500,)
    pair.report("11=A 55=BTC-USD 150=F 39=1 32=0.00333333 31=50001.5 14=0.00333333 6=50001.5")
    pair.report("11=A 55=BTC-USD 150=F 39=2 32=0.00660001 31=50001.5 14=0.00993334 6=50001.5")
    assert stage.held("USD", "selling", "sold") == (0, 496.68)
    assert Decimal(stage.api.amounts("BTC", "bought")[0]) == Decimal("0.00993334")

    pair.passes("D", "11=B 55=BTC-USD 54=1 40=2 44=50000 38=0.01")
    pair.report("11=B 55=BTC-USD 150=D 39=0 38=0.004 151=0.004 14=0")
    pair.report("11=B 55=BTC-USD 150=F 39=2 38=0.004 32=0.004 31=50000 14=0.004")
    assert stage.held("USD", "selling", "sold") == (0, 696.68)


def test_kraken_gets_its_signed_logon_untouched_and_is_only_cut(stage):
    signature = [("553", "key"), ("554", "c2lnbmVk"), ("5025", "1700000000000")]
    pair = stage.define(on_disconnect="cancels").start().log_on(more=signature)
    pair.order("1700000000000001", 500)
    stage.set_mode("unplugged")
    assert (pair.venue.take(), pair.trader.take(), stage.held()) == (None, None, (500, 0))
    stage.set_mode("normal")
    pair = stage.log_on(pair, more=signature)
    pair.report("11=1700000000000001 150=4 39=4 14=0")
    assert (stage.held(), stage.alerts("NOT_CANCELLED")) == ((0, 0), [])


def test_kraken_wants_ids_that_increase_ours_too(stage, pair):
    for order_id in (1700000000000001, 1700000000000007):
        pair.order(order_id, 100)
    stage.set_mode("unplugged")
    assert [pair.venue.take("F").get("11") for _ in range(2)] == ["1700000000000008", "1700000000000009"]
