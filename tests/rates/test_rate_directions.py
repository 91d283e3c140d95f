"""A table's direction is settled by the file or by the rates that we hold, or else it is refused."""

from datetime import date
from decimal import Context, Decimal
from pathlib import Path

import pytest

from common.errors import Refused
from common.tables import ReadOptions
from rates import built_in, files
from tests.support import said_by
from tests.table_forms import workbook

FILES = Path(__file__).parent / "files"
HELD = built_in.RATES
EURO_AND_POUND = {"EUR": "1.1", "GBP": "1.25"}


def rates_of(data, columns=None, on=None, **stated):
    data = data.encode() if isinstance(data, str) else data
    options = ReadOptions(columns=columns or {})
    found = files.read_rates(data, HELD, on=on, options=options, stated=files.Stated(**stated))
    return {code: Context(prec=8).plus(rate) for code, rate in found.rates.items() if code != "USD"}


def right(figures):
    def value(text):
        above, _, below = text.partition("/")
        return Context(prec=8).divide(Decimal(above), Decimal(below or 1))

    return {code: value(text) for code, text in figures.items()}


@pytest.mark.parametrize(
    ("name", "rates"),
    [
        ("rates_rupees_per_unit.csv", {"EUR": "1.095", "GBP": "1.31", "JPY": "0.584/93"}),
        ("rates_by_pair.csv", {"EUR": "1.1", "GBP": "1.31", "JPY": "1/158.2", "INR": "1/92.5"}),
        ("rates_fed_h10.csv", {"EUR": "1.095", "JPY": "1/159.2"}),
        ("rates_ecb_data_portal.csv", {"EUR": "1.095", "CHF": "1.095/0.92", "GBP": "1.095/0.835"}),
        ("rates_frankfurter.json", {"EUR": "1/0.9125", "GBP": "1/0.7625", "CAD": "1/1.44", "CHF": "1/0.84"}),
    ],
)
def test_a_publishers_file_gives_its_rates(name, rates):
    assert rates_of((FILES / name).read_bytes()) == right(rates)


@pytest.mark.parametrize(
    "data",
    [
        "currency,rate\nEUR,0.909090909091\nGBP,0.8\n",
        "Currency,Units per USD\nEUR,0.909090909091\nGBP,0.8\n",
        "Currency,USD per unit\nEUR,1.1\nGBP,1.25\n",
        "Rates of the day\n\nSymbol;Bid;Ask\neurusd;1,0999;1,1001\nusdgbp;0,7999;0,8001\n",
        "From,To,Rate\nEUR,USD,1.1\nEUR,GBP,0.88\n",
        "Date,Base,Currency,Rate\n2026-12-17,USD,EUR,0.5\n2026-12-18,USD,EUR,0.909090909091\n2026-12-18,USD,GBP,0.8\n",
        "Date,EUR,GBP\n2026-12-18,1.1,1.25\n",
        "Date,EUR,GBP\n2026-12-18,0.909090909091,0.8\n2026-12-19,ND,ND\n",
        "Date,USD,GBP\n2026-12-18,1.1,0.88\n",
        "Date,USD,EUR,GBP\n2026-12-18,0.011,0.01,0.0088\n",
        "date,FXEURUSD,GBP/USD\n2026-12-18,1.1,1.25\n",
        "Country|Currency|Amount|Code|Rate\n"
        "EMU|euro|1|EUR|22.0\nUK|pound|10|GBP|250.0\nUSA|dollar|1|USD|20.0\n",
        '{"time": 1, "base_code": "EUR", "conversion_rates": {"EUR": 1, "USD": 1.1, "GBP": 0.88, "Z": 3}}',
        '{"base": "EUR", "amount": 10, "rates": '
        '{"2026-12-17": {"USD": 5}, "2026-12-18": {"USD": 11, "GBP": 8.8}}}',
        workbook(Rates=[["Treasury"], ["Date", "EURUSD", "GBPUSD"], [date(2026, 12, 18), 1.1, 1.25]]),
        "Date\tEUR\tGBP\n18.12.2026\t1,1\t1,25\n".encode("utf-16"),
    ],
)
def test_each_layout_gives_the_same_rates(data):
    assert rates_of(data) == right(EURO_AND_POUND)


def test_a_base_that_is_not_the_euro_is_not_taken_for_it():
    per_pound = "Date,USD,JPY\n2026-12-18,1.31,208\n"
    assert rates_of(per_pound) == right({"JPY": "1.31/208"})
    assert rates_of(per_pound, base="GBP") == right({"JPY": "1.31/208", "GBP": "1.31"})


def test_a_price_of_so_many_units_says_its_direction():
    data = "Date,INR / 1 USD,INR / 100 JPY\n18/12/2026,93.00,58.40\n"
    assert rates_of(data) == right({"INR": "1/93", "JPY": "0.584/93"})


@pytest.mark.parametrize(
    ("data", "cause", "stated", "rates"),
    [
        ("currency,rate\nEUR,0.913\n", "--direction direct", {"direction": "direct"}, {"EUR": "0.913"}),
        ("currency,rate\nEUR,0.913\n", "--direction indirect", {"direction": "indirect"}, {"EUR": "1/0.913"}),
        ("Date,USD,EUR\n2026-12-18,93,94\n", "--direction direct", {"direction": "direct"}, {"EUR": "94/93"}),
        (
            "Pair,Rate\nUSD/EUR,1.1\n",
            "upside down.*--direction direct",
            {"direction": "direct"},
            {"EUR": "1/1.1"},
        ),
        (
            "currency,rate\nEUR,1.095\nGBP,1.31\nAUD,0.66\nNZD,0.545\nZAR,0.057\nCHF,0.84\n",
            "CHF at 0.84 USD looks upside down",
            None,
            None,
        ),
        (
            "Date,GBP,JPY\n2026-12-18,0.8367,174\n",
            "--base USD",
            {"base": "USD"},
            {"GBP": "1/0.8367", "JPY": "1/174"},
        ),
    ],
)
def test_what_nothing_settles_is_refused_with_an_option_that_works(data, cause, stated, rates):
    with pytest.raises(Refused, match=cause):
        rates_of(data)
    if stated:
        assert rates_of(data, **stated) == right(rates)


def test_the_command_says_which_way_it_read_and_what_each_rate_was(db):
    said = said_by("rates", "load", FILES / "rates_rupees_per_unit.csv", "--dry-run")
    assert "Read as its base per unit, by the rates that we hold." in said
    assert "EUR 1.0939 1.095 +0.10%" in " ".join(said.split())
