from decimal import Decimal

import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.test import Client

from common.models import Event
from desk.uploads.forms import MAX_BYTES
from rates.table import current_rates
from tests.imports.fill_files import add_pools, net, table
from tests.pages import login

pytestmark = pytest.mark.slow

FILLS, RATES = "/upload/fills/", "/upload/rates/"
ONE_FILL = table("1,desk,EUR,1000,USD,1100.5,2017-01-24")


@pytest.fixture(autouse=True)
def _pools(db):
    add_pools()


def preview(client, path, text, **fields):
    return client.post(path, {"file": SimpleUploadedFile("today.csv", text.encode()), **fields})


def confirm(client, path, page, **fields):
    return client.post(path, {"held": page.context["file"].token, "confirm": page.context["seal"], **fields})


def test_fills_are_stored_only_once_confirmed():
    client = login("add_fill")
    assert client.get(FILLS).status_code == 200
    page = preview(client, FILLS, ONE_FILL)
    for shown in ("1 new, 0 known, 0 expired", "1,000 EUR", "-1,100.5", "24 Jan 2017"):
        assert shown in page.text
    assert net() == {}
    assert "Stored today.csv" in confirm(client, FILLS, page).text
    assert net() == {"EUR": 1000, "USD": Decimal("-1100.5")}
    assert Event.objects.latest("seq").actor == "login:person-0"
    assert confirm(client, FILLS, page).status_code == 400


def test_an_option_settles_the_kept_file_and_must_be_previewed():
    client = login("add_fill")
    refusal = preview(client, FILLS, table('1,desk,EUR,"1,234",USD,2,2017-01-24'))
    assert (refusal.status_code, "give --decimal" in refusal.text) == (400, True)
    page = client.post(FILLS, {"held": refusal.context["file"].token, "decimal": "point"})
    assert "1.234 EUR" in confirm(client, FILLS, page, decimal="comma").text
    assert net() == {}
    confirm(client, FILLS, page, decimal="point")
    assert net()["EUR"] == 1234


def test_the_page_has_the_commands_options_and_says_what_it_understood():
    client = login("add_fill")
    text = "Deal,Time,Symbol,Side,Lots,Price,Fee,Total,<i>\n1,2017-01-25 01:00,EURUSD,buy,2,1.1,3 USD,9,\n"
    assert "give --lot-size" in preview(client, FILLS, text, user="desk").text
    options = {"user": "desk", "lot_size": "1,000", "zone": "Asia/Tokyo", "fees": "on", "ignored": "Total"}
    page = preview(client, FILLS, text, **options)
    for shown in ("Read as a blotter", "desk buys 2,000 EUR for 2,203 USD on 2017-01-24", "&lt;i&gt;"):
        assert shown in page.text
    confirm(client, FILLS, page, **options)
    assert net() == {"EUR": 2000, "USD": -2203}


def test_bad_rows_are_shown_escaped():
    page = preview(login("add_fill"), FILLS, table("1,desk,EUR,<b>,USD,2,2017-01-24"))
    assert '<td>2</td><td>buy_amt</td><td class="wraps">&#x27;&lt;b&gt;&#x27; is not a number' in page.text
    assert 'name="confirm"' not in page.text


@pytest.mark.parametrize(
    ("text", "fields", "cause"),
    [
        (" " * (MAX_BYTES + 1), {}, "larger than 16 MB"),
        (ONE_FILL, {"encoding": "hex"}, "not an encoding"),
        (ONE_FILL, {"zone": "../x"}, "not a time zone"),
        (ONE_FILL, {"columns": "price"}, "not NAME=HEADING"),
    ],
    ids=["size", "encoding", "zone", "columns"],
)
def test_a_bad_form_names_the_cause(text, fields, cause):
    page = preview(login("add_fill"), FILLS, text, **fields)
    assert (page.status_code, cause in page.text) == (400, True)


def test_each_page_needs_its_permission():
    assert Client().get(FILLS).status_code == 302
    assert preview(login("change_currency"), FILLS, ONE_FILL).status_code == 403
    assert login("add_fill").get(RATES).status_code == 403
    assert login("change_currency", pool="desk").get(RATES).status_code == 403


def test_a_customer_reaches_only_its_subtree():
    assert preview(login("add_fill", pool="example-fund"), FILLS, ONE_FILL).status_code == 400
    assert preview(login("add_fill", pool="broker"), FILLS, ONE_FILL).status_code == 200


def test_another_login_cannot_confirm_a_kept_file():
    page = preview(login("add_fill"), FILLS, ONE_FILL)
    assert confirm(login("add_fill"), FILLS, page).status_code == 400
    assert net() == {}


@pytest.mark.parametrize(
    ("column", "row", "permission"),
    [
        ("validity", "1,desk,EUR,1000,USD,1100.5,2017-01-24,f", "bust_fill"),
        ("validity", "2,desk,EUR,1000,USD,1100.5,2017-01-24,f", "bust_fill"),
        ("corrects", "2,desk,EUR,1,USD,1,2017-01-24,1", "bust_fill"),
        ("internal", "2,desk,EUR,1,USD,0,2017-01-24,t", "adjust_position"),
    ],
)
def test_a_file_is_no_way_around_a_permission(column, row, permission):
    client = login("add_fill")
    confirm(client, FILLS, preview(client, FILLS, ONE_FILL))
    text = table(row, more=f",{column}")
    assert "needs the permission" in preview(client, FILLS, text).text
    assert preview(login("add_fill", permission), FILLS, text).status_code == 200


def test_rates_are_set_only_once_confirmed():
    client, before = login("change_currency"), current_rates()
    page = preview(client, RATES, "currency,rate\nEUR,1.20329\n")
    assert "+10.00%" in page.text
    assert current_rates() == before
    confirm(client, RATES, page)
    assert current_rates()["EUR"] == Decimal("1.20329")


def test_forcing_a_rate_needs_its_permission():
    text, forced = "currency,rate\nEUR,5\n", {"force": "on", "reason": "devaluation"}
    assert "factor of 2" in preview(login("change_currency"), RATES, text).text
    assert "permission to force" in preview(login("change_currency"), RATES, text, **forced).text
    client = login("change_currency", "force_rate")
    confirm(client, RATES, preview(client, RATES, text, **forced), **forced)
    assert current_rates()["EUR"] == 5
