"""Taking an import back."""

import pytest
from django.utils import timezone

from common.errors import NotFound, Refused
from common.models import Event
from imports.undo import undo_import, undone_fills
from positions import calendar
from positions.history import past_positions
from positions.models import Approval, Fill, Pool
from positions.recovery import reconciliation, sync
from tests.imports.fill_files import amounts, net, table
from tests.pages import login, words
from tests.reports import roll, rows, workbook
from tests.support import Api, apply_settings, book, elsewhere, group, run, said_by, user


@pytest.fixture
def load(api, tmp_path):
    apply_settings(group(), user("trader", "broker", downside="1000000"), user("other", "broker"))

    def load(*rows, more="", who="trader"):
        lines = []
        for exec_id, size, *rest in (row.split(",") for row in rows):
            lines.append(",".join([exec_id, who, "EUR", size, "USD", size, str(calendar.today()), *rest]))
        (tmp_path / "day.csv").write_text(table(*lines, more=more))
        return run("fills", "import", tmp_path / "day.csv").strip()

    yield load
    assert reconciliation.differences() == []


def undo(name="last", *options):
    return said_by("fills", "undo", name, "--reason", "wrong file", *options)


def held(api):
    return api.amounts("EUR", "net")[0]


def test_an_undone_file_frees_its_ids_and_a_retry_takes_no_other(api, load):
    load("0,5")
    load("1,100", "2,200")
    assert "2 voided, 0 restored, 0 left" in undo("last", "--dry-run")
    assert held(api) == "305"
    assert "2 voided" in undo()
    assert "undone already" in undo()
    assert held(api) == "5"
    assert load("1,10", "2,20") == "2 new, 0 known, 0 expired"
    assert held(api) == "35"
    assert Event.objects.get(summary__startswith="Undid").reason == "wrong file"
    assert "; undone" in run("fills", "imports")


def test_the_past_keeps_what_was_undone(api, load):
    load("1,100")
    before = timezone.now()
    undo()
    after = timezone.now()
    load("1,7")
    pool = Pool.objects.get(name="trader")
    found = [past_positions.at(pool, time).currencies for time in (before, after, timezone.now())]
    assert [held["EUR"].net if "EUR" in held else "0" for held in found] == ["100", "0", "7"]


def test_an_earlier_statement_reads_the_same_after_an_undo(load, tmp_path):
    def statement(name):
        run("report", "statement", "trader", "--date", day, "--output", tmp_path / name)
        return rows(workbook(tmp_path / name), "Fills", "Exec id", "Remark")

    load("T1,100")
    day = calendar.today()
    roll()
    before = statement("before.xlsx")
    undo()
    assert "T1" in str(before)
    assert statement("after.xlsx") == before


def test_what_a_gateway_or_another_file_has_reported_since_is_left(api, load):
    load("1,100", "2,200", "3,400", "4,800", "5,1600")
    first = undo_import.find("last").pk
    load("1,100", "2,200", "3,400", "4,800", "5,1600")
    assert api.fill("100 EUR", "100 USD", exec_id="1")["outcome"] == "seen"
    api.fill("1 EUR", "1 USD", exec_id="c", corrects="4")
    assert load("2,200") == "0 new, 1 known, 0 expired"
    second = undo_import.find("last").pk
    said = undo(first)
    assert "2 voided, 0 restored, 3 left" in said
    assert "1 of trader, 2 of trader, 4 of trader" in said
    assert held(api) == "301"
    undo(second)
    assert "1 voided" in undo(first)
    assert held(api) == "101"


@pytest.mark.parametrize(("role", "outcome"), [("risk", "1 new"), ("gateway", "0 new")])
def test_a_bust_by_hand_does_not_keep_an_id_but_the_venues_does(load, role, outcome):
    load("1,100")
    Api(role).post("fills/bust/", {"user": "trader", "exec_id": "1", "trade_date": calendar.today()})
    undo()
    assert load("1,100").startswith(outcome)


def test_what_it_corrected_or_busted_comes_back_and_can_be_amended_again(api, load):
    load("1,100")
    first = undo_import.find("last").pk
    api.fill("200 EUR", "200 USD", exec_id="2")
    load("c,1,1,t", "2,200,,f", more=",corrects,validity")
    assert held(api) == "1"
    assert "1 voided, 2 restored" in undo()
    assert held(api) == "300"
    assert api.fill("200 EUR", "200 USD", exec_id="2")["outcome"] == "seen"
    load("c,7,2", more=",corrects")
    assert held(api) == "107"
    undo(first)
    assert held(api) == "7"


def test_a_correction_that_the_gateway_has_repeated_keeps_its_fill_replaced(api, load):
    api.fill("100 EUR", "100 USD", exec_id="1")
    load("c,90,1", more=",corrects")
    api.fill("90 EUR", "90 USD", exec_id="c", corrects="1")
    assert "0 voided, 0 restored, 2 left" in undo()
    assert held(api) == "90"


def test_a_swap_goes_or_stays_whole(api, load):
    far = ",far_settle_date,far_buy_amt,far_sell_amt"
    load("1,100,2030-01-02,101,100", "2,200,2030-01-02,202,200", more=far)
    api.fill("100 EUR", "100 USD", exec_id="1")
    assert "2 voided, 0 restored, 2 left" in undo()
    assert net() == amounts("USD 1")
    assert load("2,300,2030-01-03,303,300", more=far).startswith("1 new")


def test_a_live_order_gets_its_reservation_back_also_after_a_rebuild(api, load):
    api.order("buy", 1000, order_id="A")
    api.fill("100 EUR", "100 USD", exec_id="1", order_id="A")
    load("2,400,A,", "c,300,A,1", more=",order_id,corrects")
    assert api.amounts("EUR", "net", "buying") == ("700", "300")
    undo()
    assert api.amounts("EUR", "net", "buying") == ("100", "900")
    sync.rebuild_all(cause="test", actor="test")
    assert api.amounts("EUR", "net", "buying") == ("100", "900")


def test_a_fill_that_is_reported_while_the_undo_runs_is_not_lost(api, load, monkeypatch):
    load("1,100", "2,200")
    take_back, reports = undone_fills.take_back, [lambda: book("100 EUR", "100 USD", exec_id="1")]

    def and_meanwhile(*arguments):
        take_back(*arguments)
        while reports:
            elsewhere(reports.pop()).result()

    monkeypatch.setattr(undone_fills, "take_back", and_meanwhile)
    assert "1 voided, 0 restored, 1 left" in undo()
    assert held(api) == "100"


def test_a_file_that_found_a_fill_known_books_it_if_an_undo_comes_between(api, load, monkeypatch):
    from imports.staging import staging_table

    load("1,100")
    drop, undoing = staging_table.drop, [undo]

    def and_meanwhile():
        drop()
        while undoing:
            elsewhere(undoing.pop()).result()

    monkeypatch.setattr(staging_table, "drop", and_meanwhile)
    assert load("1,100", "2,200").startswith("2 new")
    assert held(api) == "300"


def test_under_four_eyes_it_waits(api, load):
    load("1,1000000")
    apply_settings(group(four_eyes=True))
    assert "moves by -1,000,000 EUR" in undo()
    undo()
    assert held(api) == "1000000"
    assert api.post(f"approvals/{Approval.objects.get().pk}/approve/", {}).status_code == 200
    assert held(api) == "0"
    assert "approved by" in Event.objects.get(summary__startswith="Undid").actor


def test_the_desk_keeps_to_scopes_and_permissions(api, load):
    load("1,100", who="other")
    theirs = undo_import.find("last").pk
    load("2,200")
    own, customer = undo_import.find("last").pk, login("bust_fill", pool="trader")
    assert words(customer.get("/upload/imports/")).count("day.csv") == 1
    assert login().get("/upload/imports/").status_code == 403
    assert "trader: -200 EUR" in words(customer.get(f"/upload/imports/{own}/undo/"))
    assert customer.post(f"/upload/imports/{theirs}/undo/", {"reason": "x"}).status_code == 404
    assert login("add_fill").post(f"/upload/imports/{own}/undo/", {"reason": "x"}).status_code == 403
    assert customer.post(f"/upload/imports/{own}/undo/", {"reason": "x"}).status_code == 302
    assert Fill.objects.get(validity=True).user.name == "other"


def test_it_needs_an_import_and_a_reason(load):
    with pytest.raises(NotFound):
        undo()
    load("1,100")
    for arguments in (["last"], ["1; drop", "--reason", "x"]):
        with pytest.raises(Refused):
            run("fills", "undo", *arguments)
