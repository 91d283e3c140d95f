import csv
import io
import random
import threading
from datetime import date
from decimal import Decimal
from functools import partial

import pytest
import simplefix
from django.core.management import call_command
from django.db import connection
from hypothesis import strategies as st

from common import events
from common.errors import Conflict, Refused, TooLarge
from common.models import Event
from common.shapes import convert
from common.tables import BadRows
from imports import fill_import
from positions import calendar
from positions.fills import booking
from positions.models import Fill
from positions.rules.fills.fill_terms import NewFill
from tests import support
from tests.imports.fill_files import add_pools, net, table
from tests.table_forms import assert_each_is_read_or_refused, damaged, workbook

pytestmark = pytest.mark.slow

NZD_EUR = {"NZD": Decimal("1912079.96"), "EUR": -1141000}
BLOTTER = "exec_id,symbol,side,quantity,price,currency,trade_date\n"


@pytest.fixture
def load(db, tmp_path):
    add_pools()

    def load(data, *options):
        (tmp_path / "fills").write_bytes(data.encode() if isinstance(data, str) else data)
        return support.run("fills", "import", tmp_path / "fills", *options).strip()

    return load


def written(rows, separator=",", end="\n"):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=end).writerows(rows)
    return text.getvalue()


def changed(rows, ending, change):
    """The rows, with the columns whose names end so changed."""
    header, *body = rows
    places = [place for place, name in enumerate(header) if name.endswith(ending)]
    return [header, *([change(cell) if n in places else cell for n, cell in enumerate(row)] for row in body)]


def dated(rows, form):
    return changed(rows, "_date", lambda cell: form.format(date.fromisoformat(cell)))


def grouped(rows, marks):
    return changed(rows, "_amt", lambda cell: f"{Decimal(cell):,}".translate(str.maketrans(",.", marks)))


def flagged(rows, yes, no):
    flags = ("internal", "validity", "taker", "settlement")
    return changed(rows, flags, lambda cell: yes if cell[0] in "tT" else no)


def aligned(rows):
    lines = ["|".join(f" {cell:>22} " for cell in row) for row in rows]
    return "\n".join([lines[0], "+".join(["-" * 24] * len(rows[0])), *lines[1:], "(6 rows)", "", ""])


FORMS = {
    "clean": written,
    "byte-order mark": lambda rows: written(rows, end="\r\n").encode("utf-8-sig"),
    "utf-16 with tabs": lambda rows: written(rows, "\t").encode("utf-16"),
    "code page": lambda rows: written([["Geschäfte in €"], *rows], ";").encode("cp1252"),
    "sep line": lambda rows: "sep=;\n" + written(rows, ";"),
    "psql": aligned,
    "xlsx": lambda rows: workbook(
        Fills=flagged(
            changed(changed(rows, ("_amt", "exec_id"), float), "_date", date.fromisoformat), True, False
        )
    ),
    "titles and blanks": lambda rows: written([["Fills"], [], rows[0], [], *rows[1:], [""] * 16]),
    "trailing separators": lambda rows: written([*row, ""] for row in rows),
    "headers": lambda rows: written(
        [*row[::-1], "x"] for row in [[name.replace("_", " ").title() for name in rows[0]], *rows[1:]]
    ),
    "lower case": lambda rows: written(changed(rows, "_ccy", str.lower)),
    "yes and no": lambda rows: written(flagged(rows, "yes", "no")),
    "1 and 0": lambda rows: written(flagged(rows, "1", "0")),
    "thousands": lambda rows: written(grouped(rows, ",.")),
    "german": lambda rows: written(dated(grouped(rows, ".,"), "{:%d.%m.%Y}"), ";"),
    "iso dates": lambda rows: written(dated(rows, "{}")),
    "month names": lambda rows: written(dated(rows, "{:%d-%b-%Y}")),
    "american dates": lambda rows: written(dated(rows, "{0.month}/{0.day}/{0.year}")),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_fills_of_the_clean_file(load, samples, form):
    clean = (samples / "fills/nzd_eur.csv").read_text()
    assert load(FORMS[form](list(csv.reader(clean.splitlines())))) == "6 new, 0 known, 6 expired"
    assert net() == NZD_EUR
    assert load(clean) == "0 new, 6 known, 0 expired"


def test_the_event_carries_what_counts_today(load):
    today = calendar.today()
    rows = [f"1,example-fund,EUR,10,USD,11,{today}", "2,example-fund,EUR,500,USD,550,2017-01-24"]
    assert load(table(*rows)) == "2 new, 0 known, 1 expired"
    event = Event.objects.latest("seq")
    assert [row[1:2] + row[3:] for row in event.data["updates"]] == [["EUR", "10", "0"], ["USD", "0", "11"]]
    load(table(*rows))
    assert events.last_seq() == event.seq


def test_amounts_are_exact_at_both_ends(load):
    load(table("1,desk,EUR,999999999999999.99999999,USD,0.00000001,2017-01-24"))
    assert net() == {"EUR": Decimal("999999999999999.99999999"), "USD": Decimal("-0.00000001")}


def test_every_bad_row_is_listed_and_nothing_is_stored(load):
    rows = [
        "1,desk,EUR,10,USD,11,2017-01-24",
        "2,desk,EUR,ten,USD,,2017-01-24",
        "3,desk,XXX,10,USD,11,2017-01-24",
        "4,nobody,EUR,10,USD,11,2017-01-24",
        "1.23E+11,desk,EUR,10,USD,11,2017-01-24",
        "6,desk,EUR,0.123456789,USD,11,2017-01-24",
        "1,desk,EUR,10,USD,12,2017-01-24",
        "8.0,desk,EUR,10,USD,11,2017-01-24",
    ]
    with pytest.raises(BadRows) as refusal:
        load(table(*rows).replace("buy_amt", "Buy Amount"))
    assert [fault[:2] for fault in refusal.value.faults] == [
        *((3, "Buy Amount"), (3, "sell_amt"), (4, "buy_ccy"), (5, "user")),
        *((6, "exec_id"), (7, "Buy Amount"), (8, "sell_amt"), (9, "exec_id")),
    ]
    assert "already booked with 11, by another line" in str(refusal.value)
    assert not Fill.objects.exists()


def test_a_dry_run_counts_and_stores_nothing(load):
    before = events.last_seq()
    assert load(table("1,desk,EUR,10,USD,11,2017-01-24"), "--dry-run") == "1 new, 0 known, 0 expired"
    assert (net(), events.last_seq()) == ({}, before)


def test_a_settlement_date_conflicts_only_where_it_is_stated(load):
    load(table("1,desk,EUR,10,USD,11,2017-01-24,2017-02-24", more=",settle_date"))
    assert load(table("1,desk,EUR,10,USD,11,2017-01-24")).startswith("0 new, 1 known")
    with pytest.raises(BadRows, match=r"line 2, column settle_date.*2017-02-24$"):
        load(table("1,desk,EUR,10,USD,11,2017-01-24,2017-01-26", more=",settle_date"))


def test_the_user_option_never_overrules_the_file(load):
    with pytest.raises(BadRows, match="but --user is example-fund"):
        load(table("1,desk,EUR,10,USD,11,2017-01-24"), "--user", "example-fund")
    with pytest.raises(Refused, match="name the user with --user"):
        load(BLOTTER)


@pytest.mark.parametrize("seed", range(5))
def test_a_file_books_what_the_same_fills_would_one_by_one(load, seed):
    chance, fills = random.Random(seed), []
    for number in range(40):
        fill = {"exec_id": f"E{number}", "user": "desk", "buy_ccy": "EUR", "buy_amt": str(number + 1)}
        fill |= {"sell_ccy": "USD", "sell_amt": "7", "trade_date": "2017-01-24"}
        fill["corrects"] = chance.choice(fills)["exec_id"] if fills and chance.random() < 0.2 else ""
        fill = chance.choice(fills) if fills and chance.random() < 0.3 else fill
        fills.append(fill | {"validity": chance.random() < 0.8})
    for part in (fills[:20], fills[10:]):
        load(written([fills[0], *(fill.values() for fill in part)]))
    stored = Fill.objects.order_by("exec_id").values_list("exec_id", "buy_amt", "settle_date", "validity")
    imported = list(stored.all())
    support.reset()
    add_pools()
    booking.book(convert(fills, list[NewFill]), actor="test")
    assert imported == list(stored.all())


def while_staging(change):
    """Import one fill, with another connection making a change once the rows are read."""

    def elsewhere():
        change()
        connection.close()

    def progress(line, line_count):
        thread = threading.Thread(target=elsewhere, daemon=True)
        thread.start()
        thread.join(20)
        assert not thread.is_alive(), "reading the file holds up other changes"

    data = table("1,desk,EUR,10,USD,11,2017-01-24").encode()
    return fill_import.import_fills(data, name="file", actor="test", progress=progress)


def test_a_fill_that_arrives_during_the_import_is_known(load):
    fill = {"exec_id": "1", "user": "desk", "trade_date": "2017-01-24"}
    fill |= {"buy_ccy": "EUR", "buy_amt": "10", "sell_ccy": "USD", "sell_amt": "11"}
    imported = while_staging(lambda: booking.book([convert(fill, NewFill)], actor="test"))
    assert (imported.new, imported.known) == (0, 1)


def test_a_user_changed_during_the_import_stops_it(load):
    with pytest.raises(Conflict, match="import it again"):
        while_staging(lambda: add_pools([{"name": "desk", "parent": "broker", "expiry": "settlement"}]))
    assert net() == {}


def test_progress_is_shown_only_at_a_terminal(load, tmp_path):
    rows = (f"{number},desk,EUR,10,USD,11,2017-01-24" for number in range(10_001))
    (tmp_path / "long").write_text(table(*rows))
    for at_terminal in (True, False):
        stderr = io.StringIO()
        stderr.isatty = lambda answer=at_terminal: answer
        call_command("fills", "import", tmp_path / "long", stdout=io.StringIO(), stderr=stderr)
        assert ("Reading line 10,001 of 10,002" in stderr.getvalue()) == at_terminal


def test_a_missing_or_oversized_file_is_refused(db, tmp_path):
    with pytest.raises(Refused, match="No such file"):
        support.run("fills", "import", tmp_path / "large")
    with (tmp_path / "large").open("wb") as file:
        file.truncate(fill_import.MAX_BYTES + 1)
    with pytest.raises(TooLarge, match="1024 MB"):
        support.run("fills", "import", tmp_path / "large")


@pytest.mark.parametrize(
    ("deal", "expected"),
    [
        *(
            (f"{symbol},Buy,1000,1.094,", {"EUR": 1000, "USD": -1094})
            for symbol in ("EUR/USD", "eurusd", "EUR-USD", "EUR.USD", "EUR_USD")
        ),
        ("EUR/USD,S,10,1.0945,", {"EUR": -10, "USD": Decimal("10.94")}),
        ("USD/JPY,buy,15900000,159,jpy", {"JPY": 15900000, "USD": -100000}),
    ],
)
def test_a_blotter_gives_two_legs(load, deal, expected):
    load(f"{BLOTTER}1,{deal},2006-08-03\n", "--user", "desk")
    assert net() == expected


def test_a_blotter_with_other_headings_and_only_a_time(load):
    text = "Ticket;Cross;Way;Size;Level;When\nT1;EURUSD;sell;1.000.000;1,094;2006-08-02T17:00:00-04:00\n"
    names = ("exec_id", "symbol", "side", "quantity", "price", "transact_time")
    headings = text.splitlines()[0].split(";")
    load(text, "--user", "desk", *(f"--column={a}={b}" for a, b in zip(names, headings, strict=True)))
    assert net() == {"EUR": -1000000, "USD": 1094000}
    assert Fill.objects.values_list("trade_date", "settle_date").get() == (date(2006, 8, 3), date(2006, 8, 7))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BLOTTER + "1,EURXXX,buy,1,1,,20170124", "column symbol"),
        (BLOTTER + "1,EURUSD,hold,1,1,,20170124", "column side"),
        (BLOTTER + "1,EURUSD,buy,-1,1,,20170124", "column quantity"),
        (BLOTTER + "1,EURUSD,buy,1,0,USD,20170124", "column price"),
        (BLOTTER + "1,EURUSD,buy,1,1,JPY,20170124", "column currency"),
        (BLOTTER.replace("currency", "product") + "1,EURUSD,buy,1,1,FX Swap,20170124", "swap"),
        (BLOTTER.replace("currency", "status") + "1,EURUSD,buy,1,1,Cancelled,20170124", "column status"),
        (BLOTTER.replace("currency", "last_qty"), "both 'quantity' and 'last_qty'"),
        (BLOTTER.replace("price", "level"), "no column price"),
    ],
)
def test_a_bad_blotter_is_refused_by_column(load, text, cause):
    with pytest.raises(Refused, match=cause):
        load(text, "--user", "desk")


def report(exec_id, fields="", version="FIX.4.4"):
    """A fill of EUR 1,000 at 1.1, with `fields` changed; an empty value removes one."""
    usual = "35=8 49=FIX_Venue 56=76000/109331 150=F 55=EUR/USD 54=1 32=1000 31=1.1 75=20060803"
    message = simplefix.FixMessage()
    for tag, value in dict(
        pair.split("=") for pair in f"8={version} 17={exec_id} {usual} {fields}".split()
    ).items():
        message.append_pair(tag, value or None)
    return message.encode().decode() + "\n"


def test_the_sample_drop_copy_imported_twice(load, samples):
    log = (samples / "fills/drop_copy.log").read_bytes()
    first, second = load(log), load(log)
    assert first.startswith("6 new, 1 known")
    assert first.endswith("1 corrected, 1 busted")
    assert second == "0 new, 7 known, 0 expired"
    assert net() == {"EUR": 1000000, "JPY": 15900000, "AUD": -500000, "USD": -863170}


@pytest.mark.parametrize("separator", ["\x01", "|", "^A"])
@pytest.mark.parametrize(("prefix", "end"), [("", "\n"), ("12:00:01 IN | ", "\r\n"), ("", "")])
def test_a_log_in_each_spelling(load, separator, prefix, end):
    parties = report("A", "453=2 448=X").replace("448=X", "448=X\x01452=1\x01448=Y\x01452=3")
    lines = [
        report("H", "35=0"),
        report("N", "150=0 32="),
        parties,
        report("A", "43=Y"),
        report("B", "54=2 32=400"),
    ]
    log = "".join(prefix + line.replace("\n", end) for line in lines).replace("\x01", separator)
    imported = fill_import.import_fills(log.encode(), name="log", actor="test")
    assert (imported.new, imported.known, net()) == (2, 1, {"EUR": 600, "USD": -660})
    assert "Skipped 2 messages that are no fills: 1 of 35=0, 1 of 35=8." in imported.notes


@pytest.mark.parametrize(
    ("version", "fill", "correction", "bust"),
    [("FIX.4.4", "150=F", "150=G", "150=H"), ("FIX.4.2", "20=0 150=1", "20=2 150=2", "20=1 150=2")],
)
def test_corrections_and_busts_reach_earlier_logs(load, version, fill, correction, bust):
    logs = [report("A", fill, version), report("B", f"{correction} 19=A 32=700", version)]
    load("".join(logs))
    assert net() == {"EUR": 700, "USD": -770}
    logs.append(report("C", f"{bust} 19=A 75=20060804 32= 31=", version))
    assert load(logs[-1]).endswith("1 busted")
    load("".join(logs))
    assert net() == {}


def test_a_status_report_is_no_fill(load):
    assert load(report("A", "20=3 150=2") + report("B", "150=I") + report("C", "150=4")).startswith("0 new")


@pytest.mark.parametrize(
    ("time", "traded", "settles"),
    [
        ("20060803-20:59:59.999", date(2006, 8, 3), date(2006, 8, 7)),
        ("20060802-21:00:00", date(2006, 8, 3), date(2006, 8, 7)),
    ],
)
def test_missing_dates_come_from_the_time_and_spot(load, time, traded, settles):
    load(report("A", f"75= 60={time} 11=order-1"))
    stored = Fill.objects.values_list("trade_date", "settle_date", "order_id", "user__name", "venue_name")
    assert stored.get() == (traded, settles, "order-1", "example-fund", "FIX_Venue")


def test_an_unknown_comp_id_takes_the_user_option(load):
    load(report("A", "49=Other 56=OTHER"), "--user", "desk")
    assert Fill.objects.values_list("user__name", "venue_name").get() == ("desk", "Other")
    with pytest.raises(BadRows, match="does not belong to desk"):
        load(report("B"), "--user", "desk")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        *(
            (report("B", sign), "swap")
            for sign in ("40=G", "167=FXSWAP", "192=1000", "193=20060907", "555=2")
        ),
        (report("B", "56=OTHER"), "--user"),
        (report("B", "32="), r"32 \(LastQty\): is required"),
        (report("B", "32=1,000"), "LastQty"),
        (report("B", "150="), "ExecType"),
        (report("B", "63=6"), "not for spot"),
        (report("B", "75= 43=Y 52=20060803-12:00:00"), "TradeDate"),
        (report("B", "150=H 19=Z"), "no fill 'Z' to bust"),
        (report("B", "150=H 19=A 75=20060802"), "no fill 'A' to bust"),
        (report("B", "150=G 19=Z"), "no fill 'Z' to correct"),
        (report("B").replace("31=", "32=5\x0131="), "tag 32 is repeated"),
        (report("B").partition("00\x0131=")[0], "cut off"),
        (report("B")[12:], "must begin with 8=FIX"),
        (report("A", "32=999"), "already booked"),
    ],
    ids=lambda value: "" if "35=" in value else value,
)
def test_a_bad_message_refuses_the_log(load, line, cause):
    with pytest.raises(BadRows, match=f"line 2.*{cause}"):
        load(report("A") + line)
    assert net() == {}


def test_any_bytes_are_imported_or_refused(load):
    inputs = st.one_of(
        damaged(text.encode())
        for text in (
            table(
                "1,desk,EUR,10.5,USD,11,2017-01-24,t,7,",
                "2,desk,EUR,9,USD,8,1/24/2017,f,8,1",
                more=",validity,seq_num,corrects",
            ),
            "user," + BLOTTER + "desk,1,USD/JPY,buy,15900,159.5,JPY,24-Jan-2017\n",
            report("A", "34=1 75= 60=20060803-12:00:00")
            + report("B", "150=G 19=A")
            + report("C", "20=1 19=B"),
        )
    )
    dry_run = partial(fill_import.import_fills, name="file", actor="test", dry_run=True)
    assert_each_is_read_or_refused(dry_run, inputs, 400)
