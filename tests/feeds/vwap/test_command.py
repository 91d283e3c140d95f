import csv
import json
import subprocess
import sys
from datetime import date
from statistics import median

import pytest

from benchmarks.peers import vwap_reference
from feeds import cli
from rates import built_in
from rates.files import read_rates

HEADER = "exchange,symbol,timestamp,bid,ask,bidVolume,askVolume,baseVolume\n"
ROWS = """a,BTC/USD,1669078251000,100.5,101.5,,,3.5
b,BTC/USD,1669078252000,104,106,1,1,3.5
b,BTC/USD:USD,1669078252000,900,901,,,9
c,BTC/USD,1669070000000,900,901,,,9
c,ETH/BTC,,0.49,0.51,,,1
"""


@pytest.fixture
def vwap(tmp_path, capsys):
    def run(content, *arguments, status=0):
        path = tmp_path / "tickers.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        assert cli.main([str(path), *arguments]) == status
        out, err = capsys.readouterr()
        return err if status else json.loads(out)["rates"] if "--json" in arguments else out

    return run


def test_ten_real_exchanges(vwap, samples):
    path = samples / "exchanges" / "ten_exchanges_2022-11-22.csv"
    rates = {asset: float(rate) for asset, rate in vwap(path.read_bytes(), "--json").items()}
    ecb = read_rates(samples / "ecb" / "eurofxref-hist.csv", built_in.RATES, on=date(2022, 11, 21)).rates

    assert len(rates) > 1300
    assert rates["BTC"] == pytest.approx(15_870, rel=0.005)
    assert rates["EUR"] == pytest.approx(float(ecb["EUR"]), rel=0.01)
    assert rates["GBP"] == pytest.approx(float(ecb["GBP"]), rel=0.01)
    assert rates["BIFI"] == pytest.approx(325, rel=0.005)

    rows = list(csv.DictReader(path.read_text().splitlines()))
    now_ms = median(int(row["timestamp"]) for row in rows if row["timestamp"])
    markets = [
        vwap_reference.Market(
            row["exchange"],
            *row["symbol"].upper().split("/"),
            *(float(row[name] or 0) for name in ("bid", "ask", "baseVolume", "bidVolume", "askVolume")),
            age_seconds=(now_ms - int(row["timestamp"] or now_ms)) / 1000,
        )
        for row in rows
        if row["symbol"].count("/") == 1 and {":", " "}.isdisjoint(row["symbol"])
    ]
    assert rates == pytest.approx(vwap_reference.rates(markets), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "content",
    [
        HEADER + ROWS,
        (HEADER + ROWS).replace(",", ";").replace(".", ",").encode("utf-16"),
        HEADER + ROWS.lower().replace(",,,", ",NULL,N/A,"),
        HEADER + ROWS.replace("1669078251000", "2022-11-22T00:50:51Z"),
        HEADER + ROWS.replace("1669078251000", "1669078251.0").replace("1669078252000", "1669078252000000"),
        HEADER + ROWS + "A,BTC/USD,1669078250000,1,1,,,9\n",
    ],
    ids=[
        "plain",
        "spreadsheet",
        "lower case and nulls",
        "ISO time",
        "other units",
        "an older row of a market",
    ],
)
def test_a_file_is_priced_as_of_its_median_time(vwap, content):
    assert vwap(content, "--json") == {"BTC": "103", "ETH": "51.5", "USD": "1"}


def test_a_rate_is_explained(vwap):
    text = " ".join(vwap(HEADER + ROWS, "--explain", "eth").split())
    assert text.startswith("ETH = 51.5 USD, by ETH > BTC > USD")
    assert "a 101 50.00% of the volume" in text
    assert "c 900.5 dropped: stale" in text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (HEADER, "holds no tickers"),
        ("exchange,symbol,bid,ask\na,BTC/USD,1,2\n", "no column baseVolume"),
        (HEADER + "a,BTC/USD,,abc,2,,,1\n", "line 2, column bid"),
        (HEADER + "a,BTC/USD,,-1,2,,,1\n", "line 2, column bid"),
        (HEADER + "a,BTC/USD,,1,2,,,1e99\n", "line 2, column baseVolume"),
        (HEADER + "a,BTC/USD,44887,1,1,,,1\n", "neither a time"),
        (HEADER + "a,BTC/USD,1.66908E+12,1,1,,,1\n", "rounded by a spreadsheet"),
        (HEADER + "a,BTC/EUR,,1,1,,,1\n", "no usable market has USD"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(vwap, content, cause):
    assert cause in vwap(content, status=1)


def test_it_needs_neither_django_nor_redis():
    script = "import sys, feeds.cli; sys.exit(bool({'django', 'redis'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
