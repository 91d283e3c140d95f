"""The other side's file is set against the book, and nothing is booked."""

import io
from datetime import timedelta

import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.core.management import call_command

from common import events
from common.errors import Refused
from imports.comparison.compare import compare_fills
from positions import calendar
from positions.models import Fill
from tests import pages
from tests.reports import rows, workbook
from tests.support import apply_settings, group, run, user

HEADER = "exec_id,trade_date,buy_ccy,buy_amt,sell_ccy,sell_amt,settle_date,corrects,validity\n"


@pytest.fixture
def book(api):
    apply_settings(group(), user(parent="broker"), user("rival", "broker"), rates={"EUR": "1"})
    return api


def table(*fills):
    """Each is an id, an amount, and perhaps the last columns."""
    lines = [
        [name, calendar.today(), "EUR", size, "USD", size, *more, "", "", ""][:9]
        for name, size, *more in fills
    ]
    return (HEADER + "".join(",".join(map(str, line)) + "\n" for line in lines)).encode()


def ours(api, **sizes):
    for name, size in sizes.items():
        api.fill(f"{size} EUR", f"{size} USD", exec_id=name)


def compared(data, **options):
    return compare_fills(data, name="theirs.csv", **{"user": "trader", **options})


def differences(found):
    return {(one.theirs or one.ours).exec_id: one.differences for one in found.differing}


def test_it_lists_each_kind_of_break_with_its_effect_and_books_nothing(book, tmp_path):
    ours(book, same=1, amount=20, date=3, ours=400)
    book.fill("5 EUR", "5 USD", user="rival")
    book.fill("6 EUR", "6 USD", trade_date=calendar.today() - timedelta(1))
    book.post(
        "pools/trader/adjustments/", {"adjustment_id": "1", "currency": "EUR", "amount": "7", "reason": "x"}
    )
    later, file, out = calendar.today() + timedelta(40), tmp_path / "theirs.csv", io.StringIO()
    file.write_bytes(table(("same", 1), ("amount", 25), ("date", 3, later), ("theirs", 5000)))
    before, found = (events.last_seq(), Fill.objects.count()), compared(file.read_bytes())
    assert [[one.exec_id for one in side] for side in (found.only_theirs, found.only_ours)] == [
        ["theirs"],
        ["ours"],
    ]
    assert differences(found)["amount"] == "bought 25 EUR, not 20 EUR; sold 25 USD, not 20 USD"
    assert differences(found)["date"].startswith(f"settles on {later}, not")
    assert found.effects() == [("trader", "EUR", 4605, 4605), ("trader", "USD", -4605, -4605)]
    with pytest.raises(SystemExit) as ended:
        call_command("fills", "compare", str(file), "--user", "trader", stdout=out, stderr=io.StringIO())
    assert (ended.value.code, out.getvalue().splitlines()[-1]) == (
        1,
        "1 agree, 1 only theirs, 1 only ours, 2 differ",
    )
    assert (events.last_seq(), Fill.objects.count()) == before


def test_busts_and_corrections_count_on_both_sides(book):
    ours(book, both=1, here=2, there=3, fixed_both=4, fixed_here=5, fixed_there=6)
    book.fill("7 EUR", "7 USD", exec_id="old", trade_date=calendar.today() - timedelta(30))
    for name in ("both", "here"):
        book.post("fills/bust/", {"user": "trader", "exec_id": name, "trade_date": calendar.today()})
    book.fill("40 EUR", "40 USD", exec_id="c1", corrects="fixed_both")
    book.fill("50 EUR", "50 USD", exec_id="c2", corrects="fixed_here")
    found = compared(
        table(
            *(("both", 1, "", "", "false"), ("here", 2), ("there", 3, "", "", "false")),
            *(("fixed_both", 40), ("fixed_here", 5), ("fixed_there", 6), ("c3", 60, "", "fixed_there")),
            ("c4", 70, "", "old"),
        )
    )
    assert {name: text.split(";")[0] for name, text in differences(found).items()} == {
        "here": "we have busted it",
        "there": "they have busted it",
        "fixed_here": "bought 5 EUR, not 50 EUR",
        "c3": "bought 60 EUR, not 6 EUR",
        "c4": "bought 70 EUR, not 7 EUR",
    }
    assert found.summary == "1 agree, 0 only theirs, 0 only ours, 5 differ"


def test_other_ids_and_other_venues_are_breaks_unless_told_otherwise(book):
    book.fill("1 EUR", "1 USD", exec_id="A", venue_name="One")
    book.fill("2 EUR", "2 USD", exec_id="B", venue_name="Two")
    assert compared(table(("A", 1))).summary == "1 agree, 0 only theirs, 1 only ours, 0 differ"
    assert not compared(table(("A", 1)), venue="one").breaks
    renamed = table(("PB-1", 1), ("PB-2", 2))
    assert "2 fill(s) of theirs have the terms of one of ours" in " ".join(compared(renamed).notes)
    assert compared(renamed, by_terms=True).summary == "2 agree, 0 only theirs, 0 only ours, 0 differ"


def test_a_swap_is_compared_leg_by_leg(book):
    near, far = (calendar.today() + timedelta(days) for days in (5, 35))
    book.fill(
        "9 EUR",
        "9 USD",
        exec_id="S",
        settle_date=near,
        far={"settle_date": far, "buy_amt": "9.1", "sell_amt": "9"},
    )
    legs = f"S,{calendar.today()},EUR,9,USD,9,{near},,\nS,{calendar.today()},USD,9.1,EUR,9,{far},,\n"
    assert compared((HEADER + legs).encode()).summary == "2 agree, 0 only theirs, 0 only ours, 0 differ"
    assert list(differences(compared((HEADER + legs.replace("9.1", "9.2")).encode())).values()) == [
        "bought 9.2 USD, not 9.1 USD"
    ]


def test_a_fix_log_agrees_with_its_own_import(api, samples):
    log = samples / "fills/drop_copy.log"
    apply_settings(user())
    assert compared(log.read_bytes()).only_theirs
    run("fills", "import", log, "--user", "trader")
    valid = Fill.objects.filter(validity=True).count()
    assert (
        run("fills", "compare", log, "--user", "trader")
        == f"{valid} agree, 0 only theirs, 0 only ours, 0 differ\n"
    )


def test_a_file_that_the_importer_refuses_is_refused(book):
    with pytest.raises(Refused, match="line 2"):
        compared(table(("A", "much")))


def test_the_page_shows_the_breaks_and_keeps_a_customer_to_its_own_users(book):
    ours(book, A=1)

    def send(login, **more):
        file = SimpleUploadedFile("theirs.csv", table(("=B", 2)))
        return login.post("/upload/compare/", {"file": file, "user": "trader", **more})

    staff = pages.login("view_fill")
    assert "There are breaks: 0 agree, 1 only theirs, 1 only ours, 0 differ" in pages.words(send(staff))
    assert rows(workbook(send(staff, download="xlsx")), "Only theirs", "Exec id", "Bought") == [("=B", 2)]
    assert "outside your subtree" in pages.words(send(pages.login("view_fill", pool="rival")), 400)
