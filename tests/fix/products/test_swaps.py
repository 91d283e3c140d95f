"""Swaps in both of FIX's forms, and in each venue's way of stating them."""

from decimal import Decimal as D

import pytest

from common.shapes import Amount
from fix.definitions import VenueSymbol
from tests.fix.products.line import Line

PAIRED = "11=A 55=EUR/USD 54=1 40=G 38=1000 64=20270113 193=20270216"
PRICED = f"{PAIRED} 44=1.1 640=1.102"
NEAR, FAR = "600=EUR/USD 624=2 687=1000 588=20270113", "600=EUR/USD 624=1 687=1000 588=20270216"
BY_LEGS = f"11=A 40=2 555=2 {NEAR} 566=1.1 {FAR} 566=1.102"
AS_ASKED = ("sell", 1000, D("1.1"), "2027-01-13", 1000, D("1.102"), "2027-02-16")
WHOLE = "150=F 39=2 32=1000 14=1000 151=0"
BOOKED = ["1100 USD 1000 EUR 2027-01-13", "1000 EUR 1102 USD 2027-02-16"]


@pytest.mark.parametrize(
    ("kind", "text", "venue"),
    [
        ("D", PRICED, {}),
        ("D", PRICED.replace("40=G", "40=2 192=1000"), {}),
        ("D", PRICED.replace("64=20270113", "167=FXSWAP 461=SFCXXP"), {}),
        ("D", PRICED.replace("64=20270113", "63=3"), {}),
        ("D", PRICED.replace("54=1", "54=2"), {"swap_side": "near"}),
        ("D", f"{PAIRED} 44=1.1 1069=0.002", {}),
        ("D", PRICED.replace("55=EUR/USD", "48=7").replace("=1000", "=10"), {"lot": 100}),
        ("AB", f"54=B 55=[N/A] {BY_LEGS}", {}),
        ("AB", f"54=1 55=EURUSD 38=1000 44=0.002 {BY_LEGS}", {}),
        ("AB", f"54=2 {BY_LEGS}", {"swap_side": "near"}),
        ("AB", f"54=C {BY_LEGS}".replace("624=1", "624=x").replace("624=2", "624=1").replace("=x", "=2"), {}),
        ("AB", f"11=A 40=2 555=2 {FAR} 566=1.102 {NEAR} 566=1.1".replace("687", "685"), {}),
        ("AB", f"54=1 38=1000 {BY_LEGS}".replace("687=1000", "").replace("624=", "9624="), {}),
        ("D", f"167=FXSWAP 54=1 55=EUR/USD {BY_LEGS}", {}),
    ],
)
def test_each_form_is_the_same_swap(kind, text, venue):
    symbols = {"7": VenueSymbol("EUR/USD", Amount(venue["lot"]))} if "lot" in venue else None
    line = Line(symbols=symbols) if symbols else Line(**venue)
    assert line.sends(kind, text) == ""
    assert line.order() == AS_ASKED


def test_points_alone_leave_the_near_leg_at_market():
    line = Line(swap_prices="points")
    assert line.sends("D", f"{PAIRED} 44=-0.002") == ""
    assert (line.ledger.order("A").price, line.ledger.order("A").far.points) == (None, D("-0.002"))


@pytest.mark.parametrize(
    ("kind", "text", "why"),
    [
        ("D", PRICED.replace("0216", "0113"), "193 (SettlDate2) or 588 (LegSettlDate): must be after"),
        ("D", PRICED.replace("64=20270113", "").replace("0216", "0112"), "must be after the near leg's"),
        ("D", PRICED.replace("0216", "0231"), "193 (SettlDate2): '20270231' is not a date"),
        ("D", PRICED.replace("44=1.1", ""), "44 (Price): is required"),
        ("D", PRICED.replace("640=1.102", "640=-1"), "640 (Price2): must be above 0"),
        ("D", PRICED.replace("54=1", "54=B"), "54 (Side)"),
        ("D", f"{PRICED} 192=x", "192 (OrderQty2)"),
        ("D", f"{PRICED} 640=1.2", "tag 640 is repeated"),
        ("D", PRICED.replace("38=", "152="), "152 (CashOrderQty)"),
        ("AB", "11=A 55=EUR/USD 54=1 38=5 40=1", "193 (SettlDate2): is required"),
        ("AB", f"54=2 {BY_LEGS}", "swap_side"),
        ("AB", f"38=3 {BY_LEGS}", "38 (OrderQty): is the quantity of neither leg"),
        ("AB", f"55=USD/JPY {BY_LEGS}", "tag 600"),
        ("AB", f"193=20280101 {BY_LEGS}", "193 (SettlDate2): is not the date"),
        ("AB", f"687=5 {BY_LEGS}", "555 (NoLegs)"),
        ("AB", f"{BY_LEGS} 687=5", "555 (NoLegs)"),
        ("AB", f"{BY_LEGS} {FAR}", "555 (NoLegs)"),
        ("AB", f"{BY_LEGS} {FAR}".replace("555=2", "555=3"), "UNSUPPORTED"),
        ("AB", f"{BY_LEGS} 609=OPT", "UNSUPPORTED"),
        ("AB", f"{BY_LEGS} 685=999", "687 (LegQty): differs"),
        ("AB", f"{BY_LEGS} 614=100", "tag 614: must be 1"),
        ("AB", BY_LEGS.replace("624=2", "624=1"), "624 (LegSide)"),
        ("AB", BY_LEGS.replace("588=20270216", "587=M1"), "588 (LegSettlDate): is required"),
        ("AB", BY_LEGS.replace("687=1000 588=20270216", "588=20270216"), "687 (LegQty): is required in both"),
    ],
)
def test_a_swap_that_is_malformed_or_in_doubt_is_blocked_with_the_tag(kind, text, why):
    line = Line()
    assert why in line.sends(kind, text)
    assert (line.due(), len(line.player.orders)) == ({}, 0)


@pytest.mark.parametrize("order", [("D", PRICED), ("AB", BY_LEGS)])
@pytest.mark.parametrize(
    ("text", "venue"),
    [
        (f"{WHOLE} 31=1.1 194=1.1 641=0.002", {}),
        (f"{WHOLE} 54=1 40=G 64=20270113 193=20270216 192=1000 31=1.1 194=1.101 195=-0.001 641=0.001", {}),
        (f"{WHOLE} 31=1.1 1071=0.002 381=5", {}),
        (f"{WHOLE} 31=1.1 6160=1.102", {"far_price_tag": 6160}),
        (f"{WHOLE} 31=0.002 6=0.002 194=1.1", {"swap_prices": "points"}),
        (f"{WHOLE} 31=0.002 555=2 {NEAR} 637=1.1 {FAR} 637=1.102", {}),
        (f"150=F 39=2 32=0 14=1000 442=3 555=2 {FAR} 637=1.102 {NEAR} 637=1.1", {}),
    ],
)
def test_a_fill_books_and_frees_both_legs(order, text, venue):
    line = Line(**venue)
    line.sends(order[0], order[1].replace("44=1.1 640=1.102", "") if "swap_prices" in venue else order[1])
    line.restart()
    assert line.reports(text) == ""
    assert (line.fills(), line.due()) == (BOOKED, {})


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("31=1.1", "641 (LastForwardPoints2): is required"),
        ("31=1.1 640=1.102", "far_price_tag"),
        ("31=0.002 194=1.1 641=0.002", "swap_prices"),
        ("31=1.1 194=1.101 195=-10 641=10", "points are in doubt"),
        ("31=1.1 194=1.1 641=20", "too far apart"),
        ("31=1.1 442=2 64=20270113", "swap_reports"),
    ],
)
def test_a_fill_in_doubt_is_not_booked_and_stays_reserved(text, why):
    line = Line()
    line.sends("D", PRICED)
    assert why in line.reports(f"{WHOLE} 54=1 {text}")
    assert (line.fills(), line.due()) == ([], {"2027-01-13 EUR": 1000, "2027-02-16 USD": 1102})


def test_the_life_of_an_uneven_swap():
    line, prices = Line(), "31=1.1 194=1.1 641=0.002"
    line.sends("D", f"{PRICED} 192=1200")
    line.reports(f"150=F 39=1 32=250 14=250 151=750 {prices}")
    assert line.fills() == ["275 USD 250 EUR 2027-01-13", "300 EUR 330.6 USD 2027-02-16"]
    assert line.due() == {"2027-01-13 EUR": 750, "2027-02-16 USD": D("991.8")}

    assert "192 (OrderQty2): is required" in line.sends("G", "11=B 41=A 38=2000")
    assert "REPLACE_MISMATCH" in line.sends("G", "11=C 41=A 193=20270316")
    assert line.sends("G", "11=D 41=A 38=2000 192=2000") == ""
    line.reports("11=D 41=A 150=5 39=1 14=250 151=1750")
    line.reports(f"11=D 17=second 150=F 39=1 32=500 14=750 151=1250 {prices}")
    assert line.fills()[2:] == ["550 USD 500 EUR 2027-01-13", "500 EUR 551 USD 2027-02-16"]

    line.reports("11=D 150=H 19=X1 39=1 14=500 151=1500")
    line.reports("11=D 150=G 19=second 39=1 32=400 14=400 151=1600 31=1.1 194=1.1 641=0.003")
    assert line.fills() == ["440 USD 400 EUR 2027-01-13", "400 EUR 441.2 USD 2027-02-16"]
    assert line.due()["2027-01-13 EUR"] == 1600
    line.reports("11=D 150=4 39=4 14=400 151=0")
    assert line.due() == {}


def test_a_swap_by_legs_is_replaced_and_partly_filled():
    line = Line(far_quantity_tag=9092)
    line.sends("AB", BY_LEGS)
    assert line.sends("AC", "11=B 41=A 555=2 600=EUR/USD 685=2000 600=EUR/USD 685=2000") == ""
    line.reports("11=B 41=A 150=5 39=0 14=0")
    assert line.order("B") == ("sell", 2000, *AS_ASKED[2:4], 2000, *AS_ASKED[5:])
    line.reports("11=B 150=F 39=1 14=500 555=2 600=EUR/USD 1418=500 637=1.1 600=EUR/USD 1418=501 637=1.2")
    line.reports("11=B 150=F 39=1 14=600 32=100 31=1.1 1071=0 9092=101")
    assert [one.split()[0] for one in line.fills()] == ["550", "501", "110", "101"]
    assert "32 (LastQty)" in line.reports("11=B 150=F 39=1 555=2 600=EUR/USD 637=1.1 600=EUR/USD 637=1.2")


@pytest.mark.parametrize("booked", ["legs", "whole"])
def test_a_swap_that_is_reported_whole_and_by_legs_is_booked_once(booked):
    line = Line(swap_reports=booked)
    line.sends("D", f"{PRICED} 192=1200")
    line.reports("150=F 39=2 442=2 54=1 64=20270216 38=1200 32=1200 14=1200 31=1.102")
    assert line.due() == {"2027-01-13 EUR": 1000} | (
        {} if booked == "legs" else {"2027-02-16 USD": D("1322.4")}
    )
    line.reports("150=F 39=2 442=2 54=2 64=20270113 38=1000 32=1000 14=1000 31=1.1")
    line.reports(f"{WHOLE} 442=3 31=1.1 1071=0.002")
    assert (sorted(line.fills()), line.due()) == ([BOOKED[0], "1200 EUR 1322.4 USD 2027-02-16"], {})


def test_a_swap_that_only_the_venue_knows_is_reserved_with_both_legs():
    line = Line()
    line.reports(f"150=0 39=0 14=0 151=1000 {PRICED} 192=1200".replace("55=EUR/USD", "").replace("11=A", ""))
    assert line.order() == (*AS_ASKED[:4], 1200, *AS_ASKED[5:])
    line.reports("150=D 39=0 14=0 38=2000 151=2000")
    assert line.due() == {"2027-01-13 EUR": 2000, "2027-02-16 USD": D("2644.8")}
