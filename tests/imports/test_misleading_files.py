"""Headings that can mean two things, venues' odd layouts, and the advice that refusals give."""

import re
import shlex
from datetime import date
from pathlib import Path

import pytest
from django.db import transaction

from common.errors import Refused
from positions.models import Fill
from rates import table
from tests.imports.fill_files import amounts, net

FILES = Path(__file__).parent / "files"


@pytest.fixture
def sample(load):
    table.update({"BTC": "85000", "SOL": "150"}, decimals={"SOL": 8}, actor="test").require()
    return lambda name, options="": load((FILES / name).read_bytes(), options)


@pytest.mark.parametrize(
    ("name", "options", "right"),
    [
        ("notional.csv", "", "EUR 4000000 USD -2380000 JPY -316400000"),
        ("binance_order_history.csv", "", "BTC 0.02 ETH -0.5 USDT -130"),
        ("coinbase_convert_no_notes.csv", "", "BTC 0.002 USDC -174"),
        ("ibkr_transaction_history.csv", "", "EUR -30000 USD 33350 JPY -79500"),
        ("kucoin_fills.csv", "", "SOL 8 USDT -1200"),
        (
            "kucoin_fills.csv",
            "--column 'transact_time=Filled Time(UTC+08:00)' --column 'price=Avg. Filled Price'",
            "SOL 8 USDT -1200",
        ),
    ],
)
def test_a_file_gives_its_position_once(sample, name, options, right):
    sample(name, options)
    assert "\n0 new" in sample(name, options)
    assert net() == amounts(right)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("coinbase_eur_wallet.csv", "line 3.*EUR wallet"), ("mt5_positions.csv", "closed positions")],
)
def test_a_file_that_cannot_be_booked_is_refused_by_name(sample, name, cause):
    with pytest.raises(Refused, match=cause):
        sample(name)


def test_an_orders_fill_has_the_later_of_its_times(sample):
    sample("binance_order_history.csv")
    assert {fill.trade_date for fill in Fill.objects.all()} == {date(2026, 12, 19)}


def rows(changes="", *others):
    """A blotter of one purchase, with cells changed, added or taken out; and further rows, changed again."""
    row = {
        "Trade ID": "1",
        "Date": "2026-12-15",
        "Pair": "EUR/USD",
        "Side": "Buy",
        "Qty": "1000",
        "Price": "1.1",
    }
    found = []
    for change in (changes, *others):
        for name, is_set, value in (part.partition("=") for part in change.split(";") if part):
            row = row | {name: value} if is_set else {key: row[key] for key in row if key != name}
        found.append("\t".join(row.values()))
    return "\n".join(["\t".join(row), *found])


COIN = "Pair=BTC/USD;Price=60000;Qty"
BOUGHT, TWICE = "EUR 1000 USD -1100", "EUR 2000 USD -2200"


@pytest.mark.parametrize(
    ("text", "right"),
    [
        (rows("Qty;Notional=1000;Counter Amount=1100"), BOUGHT),
        (rows("Qty;Notional Amount=1100;Notional Ccy=USD;Side=Sell"), BOUGHT),
        (rows(f"{COIN};Notional=1200"), "BTC 0.02 USD -1200"),
        (rows("Qty;Value=1000;Currency=EUR"), BOUGHT),
        (rows("Trade ID;Desk ID=7", "Qty=2000", "Qty=3000"), "EUR 6000 USD -6600"),
    ],
)
def test_a_heading_is_settled_by_evidence(load, text, right):
    load(text)
    assert net() == amounts(right)


@pytest.mark.parametrize(
    "times",
    [
        "Created At=2026-12-01 10:00;Filled At=2026-12-15 10:00",
        "Time=2026-12-15 10:00;Order Time=2026-12-01 10:00",
        "Time=2026-12-01 10:00;Update Time=2026-12-15 10:00;Filled=1000",
        "Time=2026-12-15 10:00;Update Time=2026-12-15 10:05",
    ],
)
def test_of_two_times_the_fills_is_taken(load, times):
    load(rows(f"Date;{times}"))
    assert Fill.objects.get().trade_date == date(2026, 12, 15)


# Each refusal, and what every option that it offers leads to, in the order of the offers.
ADVICE = [
    (rows("Qty=1,000;Price=1"), ["EUR 1000 USD -1000", "EUR 1 USD -1"]),
    (rows("Date=03/04/2026"), [BOUGHT, BOUGHT]),
    (rows("Date=2026-12-15 23:30:00"), [BOUGHT, BOUGHT]),
    (rows("Date;Time=2026-12-01 10:00;Last Update=2026-12-15 10:00"), [BOUGHT, BOUGHT]),
    (rows("Price=5"), ["EUR 1000 USD -5000"]),
    (rows("Pair=USD/BTC;Price=60000"), []),
    (rows("Net Amount=1200"), [BOUGHT]),
    (rows("Qty=2;Total=220000"), ["EUR 200000 USD -220000"]),
    (rows("Total=5 GBP"), [BOUGHT]),
    (rows("Qty;Lots=2"), ["EUR 200000 USD -220000"]),
    (rows("Qty;Volume=2"), ["EUR 200000 USD -220000", "EUR 2 USD -2.2"]),
    (rows("Contract Size=10"), ["EUR 10000 USD -11000", BOUGHT]),
    (rows(f"{COIN};Amount=1200"), ["BTC 1200 USD -72000000", "BTC 0.02 USD -1200"]),
    (rows(f"{COIN};Notional=60"), ["BTC 60 USD -3600000", "BTC 0.001 USD -60"]),
    (rows("Qty;Value=1100"), ["EUR 1100 USD -1210", BOUGHT]),
    (rows("Qty=1100;Currency=USD"), ["EUR -1000 USD 1100", "EUR 1100 USD -1210"]),
    (rows("Quantity=2000"), [BOUGHT, TWICE]),
    (rows("Trade ID;Our Ref=7"), [BOUGHT, BOUGHT]),
    (rows("Order Status=Open"), [BOUGHT]),
    (rows("Order Status=Partial;Done=500"), ["EUR 500 USD -550", BOUGHT]),
    (rows("Deal Type=Spot", "Trade ID=2;Deal Type=Option"), [BOUGHT]),
    (rows("Deal Type=Swap"), [BOUGHT, ""]),
    (rows("Tenor=1M;Due=2027-01-19"), [BOUGHT]),
    (rows("Side;Way=Buy"), [BOUGHT]),
    (rows("Time=10:00", "Time=10:01"), [TWICE, BOUGHT]),
    (rows("", "Qty=2000"), ["EUR 3000 USD -3300"]),
    (
        rows(f"{COIN};Qty=0.02", "Trade ID=2;Side=Sell;Qty=1200"),
        ["BTC 0.02 USD -1200", "BTC -1199.98 USD 71998800"],
    ),
]
_OPTION = re.compile(r"--(?:any-price|spot-only|(?:zone|lot-size)(?=,)|[a-z-]+ (?:'[^']*'|[^\s,;]+))")
_FILLED_IN = {
    "--zone": "--zone Asia/Tokyo",
    "--lot-size": "--lot-size 100000",
    "--column filled=HEADING": "--column filled=Done",
    "--column settle_date=HEADING": "--column settle_date=Due",
    "--column side=HEADING": "--column side=Way",
}


@pytest.mark.parametrize(("text", "outcomes"), ADVICE)
def test_every_option_that_a_refusal_offers_is_accepted_and_leads_on(load, text, outcomes):
    with pytest.raises(Refused) as refusal:
        load(text)
    found = []
    for option in _OPTION.findall(str(refusal.value)):
        with transaction.atomic():
            load(text, shlex.join(shlex.split(_FILLED_IN.get(option, option))))
            found.append(net())
            transaction.set_rollback(True)
    assert found == list(map(amounts, outcomes)), refusal.value


def test_a_note_offers_fees_only_with_what_that_needs(load):
    assert "Add a column Fee Currency, and give --fees" in load(rows("Fee=2"))
