"""Made-up exports in each venue's layouts."""

import tracemalloc

import pytest
from hypothesis import strategies as st

from common.errors import Refused
from common.tables.markup import elements
from positions.models import Fill
from tests.imports.fill_files import amounts, net
from tests.table_forms import assert_each_is_read_or_refused, damaged

BINANCE = """Date(UTC),Pair,Side,Price,Executed,Amount,Fee
2026-12-15 10:30:00,BTCUSDT,BUY,60000,0.05BTC,"3,000USDT",0.00005BTC
2026-12-15 10:30:00,BTCUSDT,BUY,60000,0.05BTC,"3,000USDT",0.00005BTC
2026-12-15 14:00:00,1INCHUSDT,SELL,0.4,101INCH,4USDT,0.001BNB
"""
OLDER_BINANCE = """Date(UTC),Market,Type,Price,Amount,Total,Fee,Fee Coin
2026-12-15 14:00:00,1INCHUSDT,SELL,0.40,10,4,0.001,BNB
2026-12-15 10:30:00,BTCUSDT,BUY,60000,0.05,3000,0.00005,BTC
2026-12-15 10:30:00,BTCUSDT,BUY,60000,0.05,3000,0.00005,BTC
"""
COINBASE_FILLS = """portfolio,trade id,product,side,created at,size,size unit,price,fee,total,\
price/fee/total unit
default,7,BTC-USD,BUY,2026-12-15T10:00:00.505Z,0.5,BTC,60000,3,-30003,USD
default,7,ETH-USD,SELL,2026-12-15T11:00:00.000Z,2,ETH,3000,6,5994,USD
"""
COINBASE = """Transactions
User,Someone,a1
ID,Timestamp,Transaction Type,Asset,Quantity Transacted,Price Currency,Price at Transaction,Subtotal,\
Total (inclusive of fees and/or spread),Fees and/or Spread,Notes
a,2026-12-15 09:00:00 UTC,Buy,BTC,0.01,EUR,"€54,000.00",€545.00,€550.00,€5.00,Bought 0.01 BTC for 550 EUR
b,2026-12-15 10:00:00 UTC,Advanced Trade Sell,ETH,-1,EUR,€2700.00,-€2700.00,-€2697.30,€2.70,\
Sold 1 ETH for 2997 USDC on ETH-USDC at 3000 USDC/ETH
c,2026-12-15 11:00:00 UTC,Convert,USDC,-600,EUR,€0.90,€540.00,€540.00,€0.00,\
Converted 600 USDC to 0.010000001 BTC
d,2026-12-15 12:00:00 UTC,Staking Income,SOL,1,EUR,€100.00,€100.00,€100.00,€0.00,
"""
OLDER_COINBASE = """Timestamp,Transaction Type,Asset,Quantity Transacted,EUR Spot Price at Transaction,\
EUR Subtotal,EUR Total (inclusive of fees),EUR Fees,Notes
2026-12-15T09:00:00Z,Buy,BTC,0.01,54000.00,545.00,550.00,5.00,Bought 0.0100 BTC for €550.00 EUR
"""
KRAKEN = """txid,ordertxid,pair,aclass,time,type,ordertype,price,cost,fee,vol,margin,misc,ledgers
T1,O1,XETHXXBT,forex,2026-12-15 17:04:40.5121,buy,limit,0.05,0.1,0.0001,2,0,,"L1,L2"
T2,O2,USDTZUSD,forex,2026-12-15 17:05:00.1,sell,market,1.0001,500.05,1.00,500,0,,L3
T3,O3,ACMEx/USD,equity_pair,2026-12-15 17:06:00,buy,market,10,10,0,1,0,,L4
"""
OKX = """\ufeffUID:1,\ufeffAccount Type:Main,\ufeffTime Zone:UTC+8
\ufeffid,Order id,Time,Trade Type,Symbol,Action,Amount,Trading Unit,Filled Price,PnL,Fee,Fee Unit,\
Position Change,Position Balance,Balance Change,Balance,Balance Unit
\ufeff15,9,2026-12-16 04:30:00,Spot,BTC-USDT,Buy,600,BTC,60000,0,-0.6,USDT,0,0,599.4,599.4,USDT
\ufeff14,9,2026-12-16 04:30:00,Spot,BTC-USDT,Buy,1200,BTC,60000,0,-1.2,USDT,0,0,1198.8,1798.2,USDT
\ufeff13,9,2026-12-16 04:30:00,Spot,BTC-USDT,Sell,0.02,BTC,60000,0,0,BTC,0,0,-0.02,0.01,BTC
\ufeff12,9,2026-12-16 04:30:00,Spot,BTC-USDT,Sell,0.01,BTC,60000,0,0E-18,BTC,0,0,-0.01,0,BTC
\ufeff11,8,2026-12-16 04:00:00,Swap,BTC-USDT-SWAP,Buy,5,cont,60000,0,-1,USDT,0,0,-1,0,USDT
"""
OLDER_OKX = """id,Order id,Time,Trade Type,Instrument,Type,Amount,Unit,PL,Fee,\
Position Change,Position Balance,Balance Change,Balance,Unit
5,4,2026-12-15 10:00:00,Spot,ETH-USDT,Buy,1,ETH,0,-0.001,0,0,0.999,0.999,ETH
5,4,2026-12-15 10:00:00,Spot,ETH-USDT,Sell,3000,USDT,0,0,0,0,-3000,0,USDT
"""
OKEX = """Order ID,Trade ID,Trade Time,Pairs,Amount,Price,Total,taker/maker,Fee,unit
0,25,2026-12-15 17:27:02,eth_usdt,-2,3000,6000.000000000000002816 USDT,taker,-6 USDT,ETH
"""
FLEX_XML = """<?xml version="1.0" encoding="UTF-8"?>
<FlexQueryResponse><FlexStatements><FlexStatement><Trades>
<Trade assetCategory="STK" symbol="ACME" tradeID="1" tradeDate="20261215" quantity="5" tradePrice="9"/>
<Trade assetCategory="CASH" symbol="EUR.USD" tradeID="2" tradeDate="20261215" quantity="-1000"
  tradePrice="1.1"
  proceeds="1100" buySell="SELL" ibCommission="-2" ibCommissionCurrency="USD" levelOfDetail="EXECUTION"/>
<Order assetCategory="CASH" symbol="EUR.USD" tradeDate="20261215" quantity="-1000" tradePrice="1.1"/>
<Trade assetCategory="CASH" symbol="GBP.USD" tradeID="3" tradeDate="20261215" quantity="50" tradePrice="1.3"/>
<Trade assetCategory="CASH" symbol="GBP.USD" tradeID="" tradeDate="20261215" quantity="-50" tradePrice="1.3"
  transactionType="TradeCancel" buySell="BUY (Ca.)" origTradeID="3"/>
</Trades></FlexStatement></FlexStatements></FlexQueryResponse>
"""
FLEX_CSV = """ClientAccountID,CurrencyPrimary,AssetClass,Symbol,Quantity,MarkPrice
U1,USD,STK,ACME,5,9
ClientAccountID,AssetClass,Symbol,TradeID,DateTime,Quantity,TradePrice,Proceeds,IBCommission,\
IBCommissionCurrency,Buy/Sell,LevelOfDetail
U1,STK,ACME,1,20261215;093000,5,9,-45,-1,USD,BUY,EXECUTION
U1,CASH,EUR.USD,,20261215;100000,-1000,1.1,1100,-2,USD,SELL,ORDER
U1,CASH,EUR.USD,2,20261215;100000,-1000,1.1,1100,-2,USD,SELL,EXECUTION
"""
ACTIVITY = """Statement,Header,Field Name,Field Value
Statement,Data,Title,Activity Statement
Trades,Header,DataDiscriminator,Asset Category,Currency,Symbol,Date/Time,Quantity,T. Price,Proceeds,Comm/Fee
Trades,Data,Order,Stocks,USD,ACME,"2026-12-15, 09:30:00",5,9,-45,-1
Trades,Header,DataDiscriminator,Asset Category,Currency,Symbol,Date/Time,Quantity,T. Price,,\
Proceeds,Comm in USD
Trades,Data,Order,Forex,USD,EUR.USD,"2026-12-15, 10:00:00","-1,000",1.1,,1100,-2
Trades,SubTotal,,Forex,USD,EUR.USD,,"-1,000",,,1100,-2
"""

OF_BINANCE = "BTC 0.1 1INCH -10 USDT -5996", "BTC 0.0999 1INCH -10 USDT -5996"
OF_IBKR = "EUR -1000 USD 1100", "EUR -1000 USD 1098"
# The position before fees, and after.
EXPORTS = {
    "Binance's trade history": (BINANCE, *OF_BINANCE),
    "Binance's older trade history": (OLDER_BINANCE, *OF_BINANCE),
    "Coinbase's exchange fills": (COINBASE_FILLS, "BTC 0.5 ETH -2 USD -24000", "BTC 0.5 ETH -2 USD -24009"),
    "Coinbase's transaction history": (
        COINBASE,
        "BTC 0.02 EUR -545 ETH -1 USDC 2400",
        "BTC 0.02 EUR -550 ETH -1 USDC 2397",
    ),
    "Coinbase's older transaction history": (OLDER_COINBASE, "BTC 0.01 EUR -545", "BTC 0.01 EUR -550"),
    "Kraken's trades": (
        KRAKEN,
        "ETH 2 BTC -0.1 USDT -500 USD 500.05",
        "ETH 2 BTC -0.1001 USDT -500 USD 499.05",
    ),
    "OKX's trading history": (OKX, "BTC -0.03 USDT 1800", "BTC -0.03 USDT 1798.2"),
    "OKX's trading history.": (OLDER_OKX, "ETH 1 USDT -3000", "ETH 0.999 USDT -3000"),
    "OKEx's trades": (OKEX, "ETH -2 USDT 6000", "ETH -2 USDT 5994"),
    "Interactive Brokers' Flex XML": (FLEX_XML, *OF_IBKR),
    "Interactive Brokers' Flex CSV": (FLEX_CSV, *OF_IBKR),
    "Interactive Brokers' activity statement": (ACTIVITY, *OF_IBKR),
}


@pytest.mark.parametrize("layout", EXPORTS)
@pytest.mark.parametrize("options", ["", "--fees"])
def test_an_export_imports_as_it_comes_and_once(load, layout, options):
    text, *positions = EXPORTS[layout]
    assert f"Read as {layout}" in load(text, options)
    assert "\n0 new" in load(text, options)
    assert net() == amounts(positions[bool(options)])
    assert {fill.trade_date.day for fill in Fill.objects.all()} == {15}


@pytest.mark.parametrize(
    ("first", "second", "new"),
    [
        ("".join(BINANCE.splitlines(True)[:2]), BINANCE, 2),
        (BINANCE, OLDER_BINANCE, 0),
        (BINANCE, BINANCE.replace("Date(UTC)", "Time").replace("2026-", "26-"), 0),
        ("".join(COINBASE_FILLS.splitlines(True)[::2]), "".join(COINBASE_FILLS.splitlines(True)[:2]), 1),
        (OLDER_COINBASE, COINBASE, 2),
        (FLEX_XML, FLEX_CSV, 0),
    ],
    ids=range(6),
)
def test_an_overlapping_export_adds_only_what_is_new(load, first, second, new):
    load(first)
    assert f"\n{new} new" in load(second)


def test_an_export_that_was_read_with_mapped_columns_is_known(load):
    text = "".join(COINBASE_FILLS.splitlines(True)[:2])
    load(text, "--column symbol=product --column quantity=size --column 'transact_time=created at'")
    assert Fill.objects.values_list("exec_id", "venue_name").get() == ("7", "")
    assert "0 new, 1 known" in load(text)


def test_other_rows_and_odd_prices_are_noted(load):
    assert "Skipped 1 row(s) that are no spot trades: 1 Staking Income." in load(COINBASE)
    assert "far from the reference rate" in load(OKEX.replace("3000,6000.", "3,6."))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("".join(OLDER_OKX.splitlines(True)[:2]), "line 2: this is one leg"),
        (KRAKEN.replace("500.05", "5000.5"), "line 3, column cost"),
        (BINANCE.replace("1INCH", "SOL").replace("BTC", "ADA"), "unknown currency ADA, SOL"),
        (BINANCE.replace("Fee", "Realized Profit"), "a future"),
        (OLDER_OKX.replace("-0.001", "#N/A"), "line 2, column Fee"),
        (OLDER_OKX.replace("Spot", ""), "Trade Type: is required"),
        (ACTIVITY.replace("Order,Forex", "Trade.s,Forex"), "line 6: this may be a trade"),
        (OLDER_OKX.replace("Spot", "Kassa"), "no kind that we know"),
        (FLEX_XML[:-40], "the XML is damaged"),
        (FLEX_XML.replace("?>", '?><!DOCTYPE a [<!ENTITY b "c">]>'), "entities"),
        (FLEX_XML.replace(' symbol="ACME"', ""), "line 3.*Flex query"),
        ("<html><body/></html>", "only XML that is read"),
    ],
    ids=range(12),
)
def test_a_damaged_export_is_refused(load, text, cause):
    with pytest.raises(Refused, match=cause):
        load(text)


def test_xml_is_read_as_a_stream(tmp_path):
    (tmp_path / "long").write_text("<a>" + f'<Trade note="{"x" * 2000}"/>' * 4000 + "</a>")
    tracemalloc.start()
    count = sum(1 for _ in elements(tmp_path / "long"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (count, peak < 2**20) == (4001, True)


@pytest.mark.slow
def test_any_bytes_are_imported_or_refused(load):
    inputs = st.one_of(damaged(text.encode()) for text, *_ in EXPORTS.values())
    assert_each_is_read_or_refused(lambda data: load(data, "--dry-run --fees"), inputs, 150)
    assert net() == {}
