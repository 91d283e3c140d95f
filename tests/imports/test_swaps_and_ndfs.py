from datetime import timedelta

import pytest

from common.tables.faults import BadRows
from positions import calendar
from positions.models import Fill
from tests.support import book

HEADINGS = "Trade ID,Trade Date,Type,Pair,Side,Quantity,Price,Value Date,Far Date,Far Rate,Far Amount\n"
SWAP = "S1,2026-12-15,FX Swap,EUR/USD,S/B,1000,1.1,2026-12-17,2027-01-19,1.102,\n"
TWO_ROWS = """Trade ID,Trade Date,Pair,Side,Quantity,Price,Value Date
S1,2026-12-15,EUR/USD,Sell,1000,1.1,2026-12-17
S1,2026-12-15,EUR/USD,Buy,1000,1.102,2027-01-19
"""
LEGS = [("S1", "USD", 1100, 1000), ("S1:20270119", "EUR", 1000, 1102)]


def booked():
    return list(Fill.objects.order_by("exec_id").values_list("exec_id", "buy_ccy", "buy_amt", "sell_amt"))


@pytest.mark.parametrize("files", [(HEADINGS + SWAP, TWO_ROWS), (TWO_ROWS, HEADINGS + SWAP)])
def test_a_swap_in_one_row_and_in_two_is_booked_once(load, files):
    for text in (*files, *files):
        load(text)
        assert booked() == LEGS


def test_an_uneven_swap_beside_a_spot_trade(load):
    rows = SWAP.replace("1.102,", "1.102,2000") + "T1,2026-12-15,Spot,EUR/USD,Buy,10,1.1,,,0,0\n"
    assert "and buys back 2,000 EUR for 2,204 USD on 2027-01-19" in load(HEADINGS + rows, "--dry-run")
    load(HEADINGS + rows)
    assert booked() == [LEGS[0], ("S1:20270119", "EUR", 2000, 2204), ("T1", "EUR", 10, 11)]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("2027-01-19,1.102", ",", "never booked as one leg"),
        ("2027-01-19", "", "Far Date.*is required for a swap"),
        ("1.102", "", "Far Rate.*is required for a swap"),
        ("1.102", "110.2", "Far Rate"),
        ("2027-01-19", "2026-12-17", "Far Date: must be after the near leg's date"),
    ],
)
def test_half_a_swap_is_refused_or_skipped(load, old, new, cause):
    with pytest.raises(BadRows, match=cause):
        load(HEADINGS + SWAP.replace(old, new))
    load(HEADINGS + SWAP.replace(old, new), "--spot-only")
    assert booked() == []


def test_a_fixing_date_holds_only_in_a_non_deliverable_pair(load):
    said = load(
        "Trade ID,Trade Date,Pair,Side,Quantity,Price,Value Date,Fixing Date\n"
        "N1,2026-12-15,USD/KRW,Buy,1000,1400,2027-01-19,2027-01-15\n"
        "N2,2026-12-15,EUR/USD,Buy,1000,1.1,2027-01-19,2027-01-15\n"
    )
    assert "1 fill(s) with a fixing date count as forwards" in said
    assert [str(fill.fixing_date) for fill in Fill.objects.order_by("exec_id")] == ["2027-01-15", "None"]


def test_a_forward_of_today_has_the_points_that_it_would_get_by_api(load):
    today = calendar.today()
    settles = today + timedelta(days=365)
    load(f"{TWO_ROWS.splitlines()[0]}\nF,{today},EUR/USD,Buy,1000,1.3,{settles}\n")
    stored = Fill.objects.get()
    book("1000 EUR", "1300 USD", user=stored.user.name, exec_id="G", settle_date=settles)
    assert stored.points == Fill.objects.get(exec_id="G").points < 0
