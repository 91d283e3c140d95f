"""Blotters and FIX logs: what is settled from the data, and what is refused with its remedy."""

from datetime import date

import pytest

from common.errors import Refused
from imports import fill_import
from imports.staging.bulk_load import Rights
from positions.models import Fill
from tests.imports.fill_files import amounts, net

EURO = {
    "Trade ID": "1",
    "Date": "2026-12-15",
    "Pair": "EUR/USD",
    "Side": "buy",
    "Qty": "1000",
    "Price": "1.1",
}
BOUGHT = "EUR 1000 USD -1100"
COIN = "Pair=BTC/USD;Price=60000"


def blotter(*rows):
    """Each row is EURO with changes such as `Qty=5;Fee=1`. A bare heading removes its column."""
    changed = [
        EURO | {k: v if eq else None for k, eq, v in (c.partition("=") for c in r.split(";") if c)}
        for r in rows
    ]
    header = [
        name
        for name in dict.fromkeys(k for row in changed for k in row)
        if changed[0].get(name, "") is not None
    ]
    return "\n".join(
        ",".join(cells) for cells in [header, *([row.get(k) or "" for k in header] for row in changed)]
    )


def log(*rows):
    usual = "35=8 49=V 56=ME 17=A 150=F 55=EUR/USD 54=1 32=1000 31=1.1 75=20261215"
    messages = (dict(pair.split("=") for pair in f"{usual} {row}".split()) for row in rows)
    return "".join(
        "8=FIX.4.4|" + "".join(f"{k}={v}|" for k, v in m.items() if v) + "10=000|\n" for m in messages
    )


READ = [
    (blotter("Total=1100.01"), "", "EUR 1000 USD -1100.01"),
    (blotter("Total=1102;Fee=2"), "", BOUGHT),
    (blotter("Total=1102;Fee=2"), "--fees", "EUR 1000 USD -1102"),
    (blotter("Notional=1000"), "", BOUGHT),
    (blotter("Price;Total=1100"), "", BOUGHT),
    (blotter("Total=5"), "--ignore-column Total", BOUGHT),
    (blotter("Price=5"), "--any-price", "EUR 1000 USD -5000"),
    (blotter("Pair=USD/TRY;Price=3.7;Date=2017-01-24"), "", "USD 1000 TRY -3700"),
    (blotter(f"{COIN};Qty;Amount=1200"), "--column total=Amount", "BTC 0.02 USD -1200"),
    (blotter(f"{COIN};Qty;Amount=0.02"), "", "BTC 0.02 USD -1200"),
    (blotter(f"{COIN};Qty=1200 USD"), "", "BTC 0.02 USD -1200"),
    (blotter("Pair=1INCHUSDT;Price=0.4;Qty=101INCH"), "", "1INCH 10 USDT -4"),
    (blotter("Pair=XBTUSD;Price=60000;Qty=1"), "", "BTC 1 USD -60000"),
    (blotter("Qty;Size=1000;Amount=1100"), "", BOUGHT),
    (blotter("Qty;Lots=0.01;Amount=1000"), "", BOUGHT),
    (log("", "17=B 55=LRC/USD 32=0.000002 31=0.75"), "", f"{BOUGHT} LRC 0.000002"),
    (blotter("Qty;Size=1000"), "", BOUGHT),
    (blotter("Qty;Volume=0.01"), "--lot-size 100000", BOUGHT),
    (blotter("Qty;Contracts=2;Multiplier=500"), "", BOUGHT),
    (blotter("Qty=2;Multiplier=500;Total=1100"), "", BOUGHT),
    (blotter("Multiplier=500;Total=1100"), "", BOUGHT),
    (blotter("Currency=USD"), "--column price_currency=Currency", BOUGHT),
    (blotter("Currency=USD;Qty=1100;Total=1000"), "", "EUR -1000 USD 1100"),
    (blotter("Currency=USD;Qty=1100", "Trade ID=2;Currency=EUR;Qty=2000"), "", BOUGHT),
    (blotter("Side;Qty=3000", "Trade ID=2;Qty=(2000)"), "", BOUGHT),
    (blotter("Side;Type=buy"), "", BOUGHT),
    (blotter("Qty=5000;Filled=1000;Status=Canceled;Price=1.2;Avg Price=1.1"), "", BOUGHT),
    (blotter("Status=Settled;Type=Immediate or Cancel;Tenor=SP;Strike=0;Executed=2026-12-15"), "", BOUGHT),
    (blotter("Tenor=3M;Value Date=2027-03-17"), "", BOUGHT),
    (blotter("Asset Class=FX", "Trade ID=2;Asset Class=STK;Pair=ACME"), "--spot-only", BOUGHT),
    (blotter("Commission=-2;Fee Ccy=USD"), "--fees", "EUR 1000 USD -1102"),
    (blotter("Fee=1 ETH"), "--fees", BOUGHT),
    (blotter("", ""), "", BOUGHT),
    (blotter("Time=10:00", "Time=10:01"), "--shared-ids repeat", BOUGHT),
    (blotter("Qty=400", "Qty=600"), "--shared-ids partial", BOUGHT),
    (blotter("", "Side=sell;Qty=1100"), "", BOUGHT),
    (blotter("Value Date=2026-12-17", "Value Date=2027-03-17;Side=sell;Price=1.11"), "", "USD 10"),
    (blotter("Trade ID;Qty=500", "Qty=500"), "", BOUGHT),
    (blotter("", "Trade ID=2", "Trade ID=3;Type=Cancel"), "", BOUGHT),
    (blotter("", "Trade ID=2;Qty=7", "Trade ID=;Type=Cancel;Orig Trade ID=2"), "", BOUGHT),
    (log("381=1100.01"), "", "EUR 1000 USD -1100.01"),
    (log("14=3000 381=3300"), "", BOUGHT),
    (log("231=1000 1056=1100"), "", BOUGHT),
    (log("32=2"), "--lot-size 500", BOUGHT),
    (log("12=2 13=3 479=USD"), "--fees", "EUR 1000 USD -1102"),
    (log("167=FOR 461=FFCPNO 195=0.002 64=20270317"), "", BOUGHT),
    (log("17=ACK 150=2 32=", ""), "", BOUGHT),
    (log("37=O", "35=AE 17= 571=R 37=O 31=1.10"), "", BOUGHT),
    (log("", "35=AE 17=B 32=5", "35=AE 17=B 487=1"), "", BOUGHT),
    (log("58=a_b").replace("|", " ").replace("a_b", "two words"), "", BOUGHT),
]

REFUSED = [
    (blotter("Price=5"), "Price.*factor of 2.*--any-price"),
    (blotter("Pair=JPY/USD;Price=159"), "may be USD/JPY"),
    (blotter("Pair=USD/GBP;Price=1.307;Date=2026-11-24"), "may be GBP/USD"),
    (blotter("Total=1200"), "Total: is 1,200, but 1,000 at 1.1 is 1,100 USD.*--ignore-column"),
    (blotter("Total=1100 GBP"), "is in GBP"),
    (blotter("Qty=5M"), "is in M"),
    (blotter(f"{COIN};Qty;Amount=1200"), "may be BTC or USD.*--column total=Amount"),
    (blotter(f"{COIN};Qty;Executed=2;Amount=1"), "Amount: is 1, but"),
    (blotter("Qty;Size=0.1"), "may be lots.*--lot-size"),
    (blotter("Multiplier=125000"), "Multiplier.*--lot-size 125000"),
    (blotter("Currency=USD"), "--column price_currency=Currency"),
    (blotter("Status=Open"), "Status.*may be no trade"),
    (blotter("Order Status=Partially Filled"), "how much was filled"),
    (blotter("Filled=1000;Status=Busted"), "may be no trade"),
    (blotter("Asset Class=OPT"), "Asset Class.*--spot-only"),
    (blotter("Strike=1.05"), "Strike.*an option"),
    (blotter("Expiry=2027-03-19"), "Expiry.*an option or a future"),
    (blotter("Pair=BTC-PERP"), "perpetual"),
    (blotter("Close Time=12:00"), "opened and closed"),
    *((blotter(sign), "no value date") for sign in ("Tenor=3M", "Fwd Points=12.5", "Product=FX Forward")),
    (blotter("Date=2026-12-15 23:30:00"), "--zone, or --column trade_date=Date"),
    (blotter("Qty=400", "Qty=600"), "by another line.*--shared-ids partial"),
    (blotter("Type=Cancel"), "no earlier row has its terms"),
    (blotter("Trade ID;Our Ref=7"), "--column 'exec_id=Our Ref'"),
    (blotter("Pair=SOLUSDT", *["Pair=ADA/EUR"] * 60, "Pair=DOT-XYZ"), "ADA, DOT, SOL, XYZ; .*settings apply"),
    (log("31=110"), "LastPx.*--any-price"),
    (log("1056=5"), "1056.*--lot-size"),
    *((log(sign), "no exchange") for sign in ("167=CS", "461=FXXXXX", "200=202703", "201=0", "202=1.05")),
    *((log(sign), "not for spot") for sign in ("195=0.002", "541=20270317", "461=JFTXFP")),
    (log("55=SOL/USD", "17=B 55=ADA/USD"), "unknown currency ADA, SOL"),
]


@pytest.mark.parametrize(("text", "options", "right"), READ, ids=range(len(READ)))
def test_the_data_or_an_option_settles_it(load, text, options, right):
    load(text, options)
    assert net() == amounts(right)
    assert "\n0 new" in load(text, options)
    assert net() == amounts(right)


@pytest.mark.parametrize(("text", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_a_refusal_names_the_cause_and_the_remedy(load, text, cause):
    with pytest.raises(Refused, match=cause):
        load(text)
    assert not Fill.objects.exists()


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (
            "exec_id,buy_ccy,buy_amt,sell_ccy,sell_amt,trade_date\n1,EUR,1,USD,50,20261215",
            "Line 2: 50 USD per EUR",
        ),
        (blotter("Fee=2 USD"), "Fees are not booked: 2 USD. Give --fees"),
        (blotter("", ""), "as line 3 does line 2, and are taken for the same fill"),
        (blotter("", "Pair=GBP/USD"), "1 row(s) share an id with a fill in another pair"),
        (blotter("", "Side=sell;Qty=1100"), "taken for the two legs of one fill"),
        (blotter("Filled=0"), "1 unfilled order"),
    ],
    ids=range(6),
)
def test_what_was_assumed_is_said(load, text, note):
    assert note in load(text)


@pytest.mark.parametrize(
    ("row", "options", "day"),
    [
        ("Date=2026-12-15 23:30:00", "--zone UTC", 16),
        ("Date=2026-12-15 23:30:00", "--zone Asia/Tokyo", 15),
        ("Date=2026-12-15 23:30:00", "--column trade_date=Date", 15),
        ("Date=2026-12-15T17:30:00-05:00", "--zone Asia/Tokyo", 16),
        ("Date;Trade Date=2026-12-15 23:30:00", "", 15),
        ("Date;Date (EST)=12/15/2026 5:30 PM", "", 16),
        ("Time=17:30", "--zone America/New_York", 16),
        ("Date;Timestamp=1797377400", "", 16),
    ],
)
def test_a_time_gives_its_business_date(load, row, options, day):
    load(blotter(row), options)
    assert Fill.objects.get().trade_date == date(2026, 12, day)


def test_a_fill_that_was_booked_on_its_written_date_stays_there(load):
    load(blotter(""))
    assert "0 new, 1 known" in load(blotter("Date=2026-12-15T23:30:00Z"))


def test_ids_of_one_pair_stay_apart_in_overlapping_files(load):
    euro, pound, franc = "", "Pair=GBP/USD", "Pair=USD/CHF"
    load(blotter(pound))
    assert "1 new, 1 known" in load(blotter(euro, pound))
    assert "0 new, 1 known" in load(blotter(euro))
    with pytest.raises(Refused, match="--shared-ids pairs"):
        load(blotter(franc))
    assert "1 new" in load(blotter(franc), "--shared-ids pairs")


def test_partial_fills_are_known_again_in_any_order_and_part(load):
    first, second, third = (f"Time=10:0{minute}" for minute in range(3))
    for rows, new in [((first, second), 2), ((second, third), 1), ((third, second, first), 0)]:
        assert f"\n{new} new" in load(blotter(*rows), "--shared-ids partial")


def test_dust_needs_no_permission_to_adjust(load):
    text = blotter(*["Pair=LRC/USD;Price=0.75;Qty=0.000002"] * 2).encode()
    fill_import.import_fills(text, name="dust", actor="test", user="desk", rights=Rights(may_adjust=False))
    assert net() == amounts("LRC 0.000002")


def test_a_dry_run_says_what_was_understood(load):
    said = load(blotter("Desk=A"), "--dry-run")
    for part in ("Read as a blotter.", "Qty: quantity", "Desk: not used", "desk USD  -1,100"):
        assert part in said
    assert "Line 2: desk buys 1,000 EUR for 1,100 USD on 2026-12-15, to settle on 2026-12-17." in said
    assert net() == {}
