import pytest

from tests.fix.products.line import Line

ORDER = "11=A 55=EUR/USD 54=1 40=2 44=1 38=10"
NDF = "11=A 55=USD/KRW 54=1 40=2 44=1400 38=10 64=20270216"
FILL = "150=F 39=2 32=10 14=10"


@pytest.mark.parametrize(
    ("text", "day"),
    [
        *(("63=0", "01-13"), ("63=1", "01-11"), ("63=2", "01-12"), ("63=3", "01-13"), ("63=4", "01-14")),
        # The 18th is a holiday in New York, and so is 15 February.
        *(("63=5", "01-15"), ("63=9", "01-19"), ("63=C", "01-14"), ("63=W1", "01-20"), ("63=M1", "02-16")),
        ("63=M3 167=FORWARD", "04-13"),
        ("63=M3 461=FFCPNO", "04-13"),
        ("63=M3 64=20270414 167=FXFWD 200=202704 541=20270414", "04-14"),
    ],
)
def test_a_forward_settles_by_its_tenor_and_so_does_its_fill(text, day):
    line = Line()
    assert line.sends("D", f"{ORDER} {text}") == ""
    assert line.sends("G", "11=B 41=A 44=1.01") == ""
    assert line.order()[3] == f"2027-{day}"
    assert line.reports(f"{FILL} 31=1") == ""
    assert line.fills() == [f"10 EUR 10 USD 2027-{day}"]


def test_a_fill_without_an_order_has_its_own_tenor():
    line = Line()
    line.reports(f"{FILL} 31=1 54=1 63=Y1")
    assert line.fills() == ["10 EUR 10 USD 2028-01-13"]


def test_a_replace_cannot_change_the_tenor():
    line = Line()
    line.sends("D", f"{ORDER} 64=20270216")
    assert line.sends("G", "11=B 41=A 63=Y1").startswith("REPLACE_MISMATCH")


@pytest.mark.parametrize(
    ("text", "venue", "fixes"),
    [
        ("167=FXNDF 541=20270212", {}, " fixes 2027-02-12"),
        ("541=20270212", {"maturity_is_fixing": True}, " fixes 2027-02-12"),
        ("541=20270212", {}, ""),
        ("167=FXNDF", {}, ""),
    ],
)
@pytest.mark.parametrize("has_order", [True, False])
def test_541_is_a_fixing_date_only_where_that_is_said(text, venue, fixes, has_order):
    line = Line(**venue)
    if has_order:
        assert line.sends("D", f"{NDF} {text}") == ""
        assert bool(line.due()) != bool(fixes)
    line.reports(f"{FILL} 55=USD/KRW 31=1400" + ("" if has_order else f" 54=1 64=20270216 {text}"))
    assert line.fills() == [f"10 USD 14000 KRW 2027-02-16{fixes}"]


@pytest.mark.parametrize(
    ("text", "why"),
    [
        (f"{NDF} 167=FXNDF 541=20270217", "541 (MaturityDate): is after the settlement date"),
        (f"{NDF} 167=FXNDF 541=2027", "541 (MaturityDate): '2027' is not a date"),
        (f"{ORDER} 64=20270216 167=FXNDF 541=20270212", "541 (MaturityDate): neither EUR nor USD"),
        *((f"{ORDER} {text}", "64 (SettlDate)") for text in ("461=FFCPNO", "63=B", "63=M0", "541=20270212")),
    ],
)
def test_a_malformed_one_is_blocked_with_the_tag(text, why):
    line = Line()
    assert line.sends("D", text).startswith(f"INVALID_ORDER: {why}")
    assert line.ledger.order("A") is None


@pytest.mark.parametrize("text", ["541=20270212", "541=20270217 55=USD/KRW"])
def test_a_fill_that_cannot_be_an_ndf_is_booked_as_a_forward(text):
    line = Line()
    assert line.reports(f"{FILL} 31=1 54=1 64=20270216 167=FXNDF {text}") == ""
    assert line.fills()[0].endswith("2027-02-16")


def test_each_leg_of_a_swap_has_its_own_fixing():
    line = Line()
    legs = "600=USD/KRW 624=2 588=20270216 611=20270212 600=USD/KRW 624=1 588=20270316 611=20270312"
    assert line.sends("AB", f"11=A 40=1 38=10 167=FXNDS 555=2 {legs}") == ""
    line.reports(f"{FILL} 55=USD/KRW 31=1400 1071=-2")
    assert line.fills() == [
        "14000 KRW 10 USD 2027-02-16 fixes 2027-02-12",
        "10 USD 13980 KRW 2027-03-16 fixes 2027-03-12",
    ]
