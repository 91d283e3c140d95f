from decimal import Decimal as D

import pytest

from fix.products import quotes
from tests.fix.products.line import Line

TWO_WAY = "117=Q 55=EUR/USD 132=1.1 133=1.2 134=500 135=700"
SWAP = "117=Q 55=EUR/USD 38=1000 64=20270113 193=20270216"
LEGS = "555=2 600=EUR/USD 624=2 687=1000 588=20270113 {} 600=EUR/USD 624=1 687=1000 588=20270216 {}"
TAKE = "11=A 117=Q 693=R1 694=1"
AS_QUOTED = ("sell", 1000, D("1.1"), "2027-01-13", 1000, D("1.102"), "2027-02-16")


def quoted(quote, request=None, **venue):
    line = Line(**venue)
    if request:
        assert line.sends("R", f"131=R 146=1 {request}") == ""
    line.hears("S", f"131=R {quote}")
    return line


@pytest.mark.parametrize(
    ("kind", "text"),
    [("R", "131=R 146=1 55=EUR/USD 537=1"), ("Z", "131=R 298=1"), ("a", "117=Q"), ("AJ", "117=Q 694=6")],
)
def test_what_carries_no_risk_passes(kind, text):
    line = Line()
    assert (line.sends(kind, text), len(line.player.orders)) == ("", 0)


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("S", TWO_WAY),
        ("i", "117=Q"),
        ("AJ", "11=A 117=Q 694=2 54=1 44=1"),
        ("AJ", "11=A 117=Q 694=6 694=1 54=1"),
        ("R", "131=R 11=A 146=1 55=EUR/USD 537=1 54=1 38=5 40=2 44=1"),
    ],
)
def test_what_could_trade_unchecked_is_blocked(kind, text):
    assert quoted(TWO_WAY).sends(kind, text).startswith("UNSUPPORTED")


@pytest.mark.parametrize("kind", ["D", "AJ"])
@pytest.mark.parametrize(
    ("request_", "quote", "text", "expected"),
    [
        (None, TWO_WAY, "54=1", ("buy", 700, D("1.2"), "2027-01-13")),
        (None, TWO_WAY, "54=2 55=[N/A]", ("sell", 500, D("1.1"), "2027-01-13")),
        (None, f"{TWO_WAY} 15=USD 38=9", "54=1", ("buy", 9, D("1.1"), "2027-01-13")),
        (None, f"{TWO_WAY} 64=20270216", "54=1 38=5 40=D 44=1.3", ("buy", 5, D("1.3"), "2027-02-16")),
        (None, "117=Q 55=EUR/USD 54=2 38=5 132=1.1", "", ("sell", 5, D("1.1"), "2027-01-13")),
        ("55=EUR/USD 54=1 38=5 63=M1", "117=Q 54=2 133=1.2", "", ("buy", 5, D("1.2"), "2027-02-16")),
        (None, f"{SWAP} 132=1.1 133=1.101 190=1.101 643=0.001", "54=1", AS_QUOTED),
        (None, f"{SWAP} 133=1.1 1066=0.002 1065=0.001", "54=1", AS_QUOTED),
        (None, "117=Q " + LEGS.format("681=1.1 684=1.3", "681=1 684=1.102"), "", AS_QUOTED),
        (LEGS.format("", ""), "117=Q 555=2 600=EUR/USD 681=1.1 600=EUR/USD 684=1.102", "54=B", AS_QUOTED),
    ],
)
def test_an_order_takes_from_its_quote_what_it_leaves_out(kind, request_, quote, text, expected):
    line = quoted(quote, request_)
    assert line.sends(kind, f"{TAKE} {text}") == ""
    assert line.order() == expected


@pytest.mark.parametrize(
    ("quote", "text", "why"),
    [
        (TWO_WAY, "", "54 (Side): is required"),
        ("117=Q 55=EUR/USD 54=1 38=5 132=1.1", "", "54 (Side): is required"),
        (TWO_WAY, "54=1 55=USD/JPY", "tag 55: differs"),
        (f"{TWO_WAY} 64=20280113", "54=1 64=20270113", "tag 64: differs"),
        (f"{TWO_WAY} 63=Y1", "54=1 63=0", "63 (SettlType): differs"),
        (f"{TWO_WAY} 15=EUR", "54=1 15=USD", "38 (OrderQty)"),
        (f"{TWO_WAY} 167=OPT", "54=1", "UNSUPPORTED"),
        (f"{SWAP} 192=1200", "54=1 38=500", "192 (OrderQty2): is required"),
        (f"{TWO_WAY} 64=20280113 55=USD/JPY", "54=1 55=EUR/USD 38=5", "64 (SettlDate): is required"),
        ("117=other", "54=1 55=EUR/USD 38=5 44=1", "117 (QuoteID): no such quote"),
    ],
)
def test_a_taking_that_is_in_doubt_is_blocked(quote, text, why):
    assert why in quoted(quote).sends("AJ", f"{TAKE} {text}")


def test_an_order_may_name_a_quote_of_another_session():
    line = Line()
    assert line.sends("D", "11=A 117=Q 55=EUR/USD 54=1 38=5 40=D 44=1.1") == ""
    assert line.order() == ("buy", 5, D("1.1"), "2027-01-13")


def test_only_the_latest_quotes_are_kept(monkeypatch):
    monkeypatch.setattr(quotes, "KEPT", 2)
    line = quoted(TWO_WAY)
    for name in ("R", "S"):
        line.hears("S", TWO_WAY.replace("117=Q", f"117={name}"))
    assert "no such quote" in line.sends("AJ", f"{TAKE} 54=1")


@pytest.mark.parametrize(
    ("kind", "text", "is_freed"),
    [
        ("AI", "117=Q 693=R1 297=5", True),
        ("j", "45=2 372=AJ 380=0", True),
        ("AI", "117=Q 297=7", False),
        ("AI", "117=Q 693=R1 297=0", False),
    ],
)
def test_a_refused_taking_is_freed(kind, text, is_freed):
    line = quoted(TWO_WAY)
    line.sends("AJ", f"{TAKE} 54=1")
    line.hears(kind, text)
    assert line.due() == ({} if is_freed else {"2027-01-13 USD": 840})


def test_the_fill_of_a_quote_has_its_dates():
    line = quoted(f"{SWAP} 132=1.1")
    line.sends("AJ", f"{TAKE} 54=1")
    line.reports("150=F 39=2 32=1000 14=1000 31=1.1 1071=0.002")
    assert (line.fills()[1], line.due()) == ("1000 EUR 1102 USD 2027-02-16", {})
