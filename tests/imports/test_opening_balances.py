from datetime import timedelta
from pathlib import Path

import pytest

from common.errors import Refused
from positions import calendar, rollover
from positions.models import Approval, Fill
from positions.recovery import reconciliation
from tests.imports.fill_files import net
from tests.support import apply_settings, group, run, user
from tests.table_forms import workbook


@pytest.fixture
def load(api, tmp_path):
    pools = [user(name, "broker", "evergreen") for name in ("fund-a", "fund-b", "load")]
    apply_settings(group(), *pools, user("settles", "broker"))

    def load(data, *options):
        (tmp_path / "balances").write_bytes(data.encode() if isinstance(data, str) else data)
        return run("positions", "load", "--reason", "opening", tmp_path / "balances", *options).strip()

    yield load
    assert reconciliation.differences() == []


def day(offset):
    return calendar.today() + timedelta(days=offset)


def euros(api, pool="fund-a"):
    return api.amounts("EUR", "net", pool=pool)[0]


def buy(api, amount, traded, pool="fund-a", **more):
    api.fill(f"{amount} EUR", f"{amount} USD", user=pool, trade_date=day(traded), **more)


def test_the_sample_gives_its_balances_once_and_no_gain(api, load):
    sample = (Path(__file__).parent / "files/opening_balances.csv").read_bytes()
    assert load(sample, "--dry-run") == load(sample) == "4 adjusted, 0 as they were"
    assert load(sample) == "0 adjusted, 4 as they were"
    assert api.amounts("JPY", "net", pool="fund-b") == ("-316400000",)
    assert (euros(api), api.position("broker")["daily_gain"]) == ("4000000", "0.00")


@pytest.mark.parametrize("amount", ["\N{MINUS SIGN}1.250,5", "1.250,5-", "1,250.5-"])
def test_a_ledgers_minus_and_letter_case(api, load, amount):
    load(f"user;currency;amount\nFUND-A;eur;{amount}\n")
    assert euros(api) == "-1250.5"


def test_a_minus_hides_no_doubt_about_the_decimal_mark(load):
    with pytest.raises(Refused, match="--decimal"):
        load("user;currency;amount\nfund-a;EUR;1.250-\n")


def test_it_leads_to_the_balance_on_its_date_and_later_trades_stand(api, load):
    buy(api, 30, -5)
    buy(api, 7, 0)
    load(f"user,currency,amount,date\nfund-a,EUR,100,{day(-2)}\n")
    assert euros(api) == "107"
    assert api.position("fund-a", as_of=day(-2))["currencies"]["EUR"]["net"] == "100"


@pytest.mark.parametrize("before", [0, 100])
def test_loading_again_takes_back_no_trade_since_even_a_day_later(api, load, before):
    text = "user,currency,amount\nfund-a,EUR,100\n"
    if before:
        buy(api, before, 0)
    load(text)
    buy(api, 5, 0)
    assert load(text) == "0 adjusted, 1 as they were"
    list(rollover.roll(actor="test", to=day(1), force=True))
    assert load(text) == "0 adjusted, 1 as they were"
    assert euros(api) == "105"


def test_a_mended_balance_moves_by_the_difference_and_an_undo_takes_it_back(api, load):
    load(f"user,currency,amount,date\nfund-a,EUR,100,{day(0)}\n")
    buy(api, 5, 0)
    load(f"user,currency,amount,date\nfund-a,EUR,(20),{day(0)}\n")
    assert euros(api) == "-15"
    run("fills", "undo", "last", "--reason", "wrong")
    assert euros(api) == "105"


def test_a_settlement_users_balance_stays_until_its_value_date(api, load):
    with pytest.raises(Refused, match=r"line 2: settles is a settlement user.*Value Date"):
        load("user,currency,amount\nsettles,EUR,100\n")
    buy(api, 40, 0, "settles", settle_date=day(2))
    text = f"user,currency,amount,value date\nsettles,EUR,100,{day(30)}\nsettles,EUR,-10,{day(60)}\n"
    load(text)
    assert load(text).startswith("0 adjusted")
    on = [api.position("settles", as_of=day(offset))["currencies"]["EUR"]["net"] for offset in (0, 10, 40)]
    assert on == ["90", "90", "-10"]


@pytest.mark.parametrize(
    "data",
    [
        "Positions\n\nACCOUNT;CCY;Net\nfund-a;eur;1.234,50\nfund-a;usd;-1.400\n".encode("utf-16"),
        "Trader,EUR,USD,JPY\nfund-a,1234.5,-1400,\n",
        "user,currency,amount,Long/Short\nfund-a,EUR,1234.5,Long\nfund-a,USD,1400,Short\n",
        "user,currency,long,short\nfund-a,EUR,1234.5,\nfund-a,USD,100,1500\n",
        workbook(
            Book=[["Account", "Currency", "Balance"], ["fund-a", "EUR", 1234.5], ["fund-a", "USD", -1400]]
        ),
    ],
)
def test_each_form_gives_the_same_balances(load, data):
    load(data)
    assert net() == {"EUR": 1234.5, "USD": -1400}


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("nobody,EUR,1,", "no user named"),
        ("broker,EUR,1,", "no user named"),
        ("fund-b,XXX,1,", "unknown currency"),
        ("fund-a,EUR,2,", "also in line 2"),
        ("fund-b,EUR,,", "is required"),
        ("fund-b,EUR,5 GBP,", "no amount of EUR"),
        ("settles,EUR,1,2020-01-02", "must be after"),
    ],
)
def test_one_bad_row_books_nothing(load, row, cause):
    with pytest.raises(Refused, match=f"line 3.*{cause}"):
        load(f"user,currency,amount,value date\nfund-a,EUR,1,\n{row}\n")
    assert not Fill.objects.exists()


def test_under_four_eyes_it_waits_once_and_can_be_undone_after_its_approval(api, load):
    apply_settings(group(four_eyes=True))
    text = "user,currency,amount\nfund-a,EUR,100\n"
    assert load(text) == load(text) == "0 adjusted, 0 as they were, 1 waiting for a second person"
    api.post(f"approvals/{Approval.objects.get().pk}/approve/", {})
    assert (euros(api), load(text)) == ("100", "0 adjusted, 1 as they were")
    run("fills", "undo", "last", "--reason", "wrong")
    api.post(f"approvals/{Approval.objects.get(status='pending').pk}/approve/", {})
    assert euros(api) == "0"


def test_a_pool_named_load_can_still_be_shown(load):
    assert run("positions", "load").startswith("load on ")
