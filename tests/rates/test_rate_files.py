import json
from datetime import date
from decimal import Decimal

import pytest
from hypothesis import strategies as st

from common.errors import Refused, TooLarge
from rates import built_in, files, table
from tests.support import run
from tests.table_forms import assert_each_is_read_or_refused, damaged, workbook

KNOWN = {code: built_in.RATES[code] for code in ("USD", "EUR", "JPY", "GBP")}
HISTORY = b"Date,USD,JPY,CYP,GBP,\n2026-11-23,1.25,200,N/A,0.8,\n2026-11-20,1.1,176,0.5,N/A,\n"
XML = b"""<?xml version="1.0"?><g:Envelope xmlns:g="urn:g" xmlns="urn:e"><Cube>
<Cube time="2026-11-23"><Cube currency="USD" rate="1.25"/><Cube currency="GBP" rate="0.8"/></Cube>
<Cube time="2026-11-20"><Cube currency="USD" rate="1.1"/><Cube currency="JPY" rate="176"/>
<Cube currency="CYP" rate="0.5"/><Cube currency="GBP" rate="N/A"/></Cube></Cube></g:Envelope>"""
JSON = b'{"rates": {"EUR": "1.095", "gbp": 1.31}}'


@pytest.fixture
def load(db, tmp_path):
    def load(data, *options):
        (tmp_path / "rates").write_bytes(data)
        return run("rates", "load", tmp_path / "rates", *options)

    return load


@pytest.mark.parametrize("data", [HISTORY, XML, XML.decode().encode("utf-16")], ids=["csv", "xml", "utf-16"])
def test_a_sunday_takes_fridays_rates_and_skips_what_is_missing(data):
    found = files.read_rates(data, KNOWN, on=date(2026, 11, 22))
    assert found.rates == {"EUR": Decimal("1.1"), "USD": 1, "JPY": Decimal("0.00625")}
    assert found.notes == [
        "Skipped, no rate on 2026-11-20: GBP.",
        "Skipped, not in the reference table: CYP.",
    ]
    assert files.read_rates(data, KNOWN).rates["GBP"] == Decimal("1.5625")


@pytest.mark.parametrize(
    "data",
    [
        JSON,
        b"\xef\xbb\xbf" + JSON,
        JSON.decode().encode("utf-16"),
        b"currency,rate\nEUR,1.095\nGBP,1.31\n",
        b"Rate;CCY\n1,095;eur\n1,31;gbp\n",
        workbook(Rates=[["Currency", "Rate"], ["EUR", 1.095], ["GBP", 1.31]]),
    ],
    ids=["json", "bom", "utf-16", "csv", "semicolons", "xlsx"],
)
def test_each_form_sets_the_same_rates(load, data):
    assert load(data) == "2 rates applied, version 2\n"
    rates = table.current_rates()
    assert (rates["EUR"], rates["GBP"]) == (Decimal("1.095"), Decimal("1.31"))


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (b'{"rates": {"EUR": 1.1}, "rtaes": {}}', [], "rtaes: is not a known field"),
        (b'{"rates": {"EUR": 1.1, "EUR": 1.2}}', [], "repeated"),
        (b'{"rates": {"EUR": 1.1, "eur": 1.2}}', [], "repeated"),
        (b"currency,rate\nEUR,1.1\nEUR,1.2\n", [], "line 3, column currency"),
        (b"currency,rate\nEUR,1.1\nGBP,N/A\n", [], "line 3, column rate"),
        (b"currency,rate\nEUR,1.1\nXXX,1\n", [], "XXX: unknown currency"),
        (b"currency,rate\nEUR,1.1\nGBP,13\n", [], "GBP: 13 is more than a factor"),
        (b"currency;rate\nEUR;1,095\n", [], "--decimal"),
        (b"Date,USD,JPY\n2026-11-23,1.1,0\n", [], "line 2, column JPY"),
        (b"Date,USD,JPY\n2026-11-23,N/A,170\n", [], "no USD rate"),
        (b'<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', [], "not the ECB's XML"),
        (HISTORY, ["--date", "2026-11-19"], "begins on 2026-11-20"),
        (JSON, ["--date", "2026-11-19"], "--date"),
        (JSON, ["--force"], "needs a reason"),
    ],
)
def test_a_bad_file_changes_no_rate(load, data, options, cause):
    before = table.current_rates()
    with pytest.raises(Refused, match=cause):
        load(data, *options)
    assert table.current_rates() == before


def test_a_dry_run_changes_nothing(load):
    before = table.read()
    assert load(JSON, "--dry-run") == "2 rates would be applied\n"
    assert table.read() == before


def test_what_show_prints_can_be_loaded(load):
    assert "unchanged" in load(run("rates", "show", "--json").encode())


def test_a_file_past_the_size_is_refused():
    with pytest.raises(TooLarge):
        files.read_rates(b" " * (files.MAX_BYTES + 1), KNOWN)


@pytest.mark.parametrize(
    ("name", "options", "euro"),
    [
        ("eurofxref-daily.xml", [], "1.1617"),
        ("eurofxref.csv", [], "1.0939"),
        ("eurofxref-hist.csv", [], "1.0939"),
        ("eurofxref-hist.csv", ["--date", "2026-11-22"], "1.099"),
    ],
)
def test_the_ecbs_own_files_load(db, samples, name, options, euro):
    assert run("rates", "load", samples / "ecb" / name, *options).startswith("30 rates")
    assert json.loads(run("rates", "show", "--json"))["rates"]["EUR"] == euro


def test_an_old_day_must_be_forced(db, samples):
    arguments = ["rates", "load", samples / "ecb/eurofxref-hist.csv", "--date", "2017-01-24"]
    with pytest.raises(Refused, match="TRY"):
        run(*arguments)
    krona = table.current_rates()["ISK"]
    run(*arguments, "--force", "--reason", "test")
    assert table.current_rates()["EUR"] == Decimal("1.0748")
    assert table.current_rates()["ISK"] == krona  # N/A on that day


def test_any_bytes_are_read_or_refused():
    inputs = st.one_of(map(damaged, [HISTORY, XML, JSON, b"currency;rate\nEUR;1,0950\n"]))
    assert_each_is_read_or_refused(lambda data: files.read_rates(data, KNOWN), inputs, 400)
