import codecs
import io
import os
import subprocess
import sys
import threading
import zipfile
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from common.errors import Refused, TooLarge
from common.tables import BadRows, Column, Faults, ReadOptions, Unsettled, file_source, read_table
from common.tables.cells import read_flag, read_id, read_whole_number
from common.tables.faults import MAX_FAULTS
from common.tables.text import MAX_LINE_LENGTH
from common.tables.workbook import MAX_PART_BYTES
from tests.table_forms import assert_each_is_read_or_refused, damaged, workbook

COLUMNS = [
    Column("id", fallbacks=("ref",)),
    Column("amount", aliases=("amt",), required=False),
    Column("price", required=False),
    Column("day", required=False),
]
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)


def read(data, **options):
    """Each row as a tuple of the columns that the file has."""
    table = read_table(data.encode() if isinstance(data, str) else data, COLUMNS, ReadOptions(**options))
    numbers, faults = table.numbers(["price"], amounts=["amount"]), Faults(table.headings)
    readers = {"id": read_id, "amount": numbers.read_exact, "price": numbers.read}
    readers["day"] = table.dates(["day"]).read
    rows = []
    for line, cells in table.rows(faults):
        try:
            rows.append(tuple(readers[name](text, name) for name, text in cells.items()))
        except Refused as refused:
            faults.add(line, refused)
    faults.require_none()
    return rows


def column(name, texts, **options):
    return [row[1] for row in read(f"id;{name}\n" + "".join(f"a;{text}\n" for text in texts), **options)]


@pytest.mark.parametrize(
    "text",
    [
        "id,amount\na,12.5\nb,7",
        "id,amount\ra,12.5\rb,7\r",
        "AMT ; Note ; I_D\r\n12,5 ; x ; a\r\n7;;b\r\n",
        "sep=:\nid:amount\na:12.5\nb:7\n",
        "Amounts, by id\n\nid\tamount\t\n\t\t\na\t12.5\t\n\nb\t7\t\n",
        "id,amount\na,12.5,\nb,7,\n",
        "id,amount\na,12.5\n# joined\nid,amount\nb,7\n",
        'id,note,amount\na,"two\nlines, quoted",12.5\nb,,7\n',
        " id | note | amount\n----+------+-------\n a  | x|y  |   12.5\n b  |      |      7\n(2 rows)\n\n",
        "+----+------+\n| id | amt  |\n+----+------+\n| a  | 12.5 |\n| b  |    7 |\n+----+------+\n",
        " id │ amount\n────┼───────\n a  │   12.5\n b  │      7\n(2 rows)\nTime: 0.4 ms\n",
        "id|amount\na|12.5\nb|7\n(2 rows)\n",
        "ref,id,amount\n1,a,12.5\n2,b,7\nTotal,,19.5\n",
    ],
)
def test_every_layout_gives_the_same_rows(text):
    assert read(text) == [("a", Decimal("12.5")), ("b", 7)]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *(("Société Générale", name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("Société Générale", "cp1252"),
        ("Zürich", "cp1252"),
        ("Voë Lögô-Liçbâvî", "cp1252"),
        ("Московская биржа, валютный рынок", "cp1251"),
    ],
)
def test_the_encoding_is_found(name, encoding):
    assert read(f"id;amount\n{name};1\n".encode(encoding)) == [(name, 1)]


def test_a_guessed_code_page_is_noted_and_can_be_stated():
    data = "id;amount\nŁódź;1\n".encode("cp1250")
    assert "--encoding" in read_table(data, COLUMNS).notes[0]
    assert read(data, encoding="cp1250") == [("Łódź", 1)]


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["1,234", "5.5"], ["1234", "5.5"]),
        (["1,234", "5,5"], ["1.234", "5.5"]),
        (["36.000", "1.017.186,5"], ["36000", "1017186.5"]),
        (["36.000", "1.000.000"], ["36000", "1000000"]),
        (["1.234", "0.123"], ["1.234", "0.123"]),
        (["1 234,567", "1\u00a0000"], ["1234.567", "1000"]),
        (["1'234.50", "12,34,567"], ["1234.5", "1234567"]),
        (["999,999,999,999,999.99999999", "1e-05"], ["999999999999999.99999999", "0.00001"]),
        (["1.5E7"], ["15000000"]),
    ],
)
def test_one_cell_settles_the_decimal_mark_for_all(texts, expected):
    assert column("amount", texts) == list(map(Decimal, expected))


@pytest.mark.parametrize("text", ["1,234", "1.234"])
def test_a_mark_that_nothing_settles_needs_the_option(text):
    with pytest.raises(Unsettled, match=r"line 3, column amount.*--decimal"):
        column("amount", ["5", text])
    both = [column("amount", [text], decimal=mark)[0] for mark in ("point", "comma")]
    assert sorted(both) == [Decimal("1.234"), 1234]


def test_commas_between_cells_settle_a_price_but_not_an_amount():
    assert read("id,price\na,1.094\n") == [("a", Decimal("1.094"))]
    assert read("id,amount\na,1.094\nb,36000\n")[0] == ("a", Decimal("1.094"))
    with pytest.raises(Unsettled):
        read("id,amount\na,36.000\n")


@pytest.mark.parametrize("text", ["2,5", "1,23,4", "1.02E+06", "NaN", "1_0", "١٢", "(5)", "5k", "1 2"])
def test_a_doubtful_amount_is_a_bad_row(text):
    with pytest.raises(BadRows, match="line 3, column amount"):
        column("amount", ["1.5", text])


@pytest.mark.parametrize(
    "text",
    [
        *("20170124", "2017-01-24", "24.01.2017", "24-Jan-2017", "1/24/2017", "24/1/2017", "24-JAN-17"),
        *("24 January 2017", "Jan 24, 2017", "2017/1/24", "2017-01-24 00:00:00", "1/24/17 12:00 AM"),
    ],
)
def test_date_forms(text):
    assert column("day", [text]) == [date(2017, 1, 24)]


def test_one_cell_settles_the_date_order_for_all():
    assert column("day", ["03/04/2017", "03/24/2017"])[0] == date(2017, 3, 4)
    assert column("day", ["03/04/2017", "24/03/2017"])[0] == date(2017, 4, 3)
    assert column("day", ["03.04.2017"]) == [date(2017, 4, 3)]
    assert column("day", ["03/03/2017"]) == [date(2017, 3, 3)]
    assert column("day", ["03/04/2017"], date_order="mdy") == [date(2017, 3, 4)]
    with pytest.raises(BadRows, match=r"line 3.*day first.*line 2"):
        column("day", ["24/03/2017", "03/24/2017"])


@pytest.mark.parametrize("text", ["03/04/2017", "24/01/17"])
def test_an_order_that_nothing_settles_needs_the_option(text):
    with pytest.raises(Unsettled, match="--date-order"):
        column("day", ["2017-01-24", text])


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("", "empty"),
        ("a,b\n1,2\n", "no header"),
        ("amount,day\n", "no column id"),
        ("id,amount,amt\n", "both 'amount' and 'amt'"),
        ("id,amount\na,1,234\n", "line 2: has more cells"),
        ("id,amount,\na,1,5\n", "line 2: has more cells"),
        ("id,amount,note\na,1,234,\n", "line 2: has more cells"),
        ("id,amount,note\na,1,5,\nb,2,\n", "line 2: has more cells"),
        ("id,amount,day\na,36", "line 2: has only 2"),
        ('id,amount,note\na,1,"x\nb,2,y\n', "line 2: a quote is not closed"),
        ("id|amount\na|1\n(2 rows)\n", "footer says 2 rows, but 1"),
        ("id,amount\n1.23E+11,1\n", "line 2, column id.*spreadsheet"),
        ("id;amount\n1,23457E+11;1\n", "line 2, column id.*spreadsheet"),
        ("id,day\na,2017-02-30\n", "line 2, column day"),
        ("id,amount\na,1\0\n", "line 2 holds a NUL"),
        (codecs.BOM_UTF8 + b"id,amount\n\xff,1\n", "not valid utf-8"),
        ("id,amount\nSociété Générale,1\n".encode() + b"\xff,2\n", "mixes UTF-8"),
        ("id,day\na,42759\n", "day count"),
        ('id;amount\na;1,234\n"b;2\n', "^line 3: a quote"),
        (b"\xd0\xcf\x11\xe0", r"\.xls"),
        (b"PK\x03\x04 cut off", "damaged"),
    ],
)
def test_a_refusal_names_the_cause(data, cause):
    with pytest.raises(Refused, match=cause):
        read(data)


def test_other_headings_are_mapped():
    assert read("Deal,id,Size\na,x,5\n", columns={"id": "deal", "amount": "Size"}) == [("a", 5)]
    with pytest.raises(Refused, match="no 'Volume'"):
        read("id,day\n", columns={"amount": "Volume"})
    with pytest.raises(Refused, match="'size' is not one of"):
        read("id,day\n", columns={"size": "day"})


def test_bad_rows_are_listed_up_to_a_cap():
    with pytest.raises(BadRows, match="stopped after") as refusal:
        column("amount", ["x"] * 500)
    assert [fault.line for fault in refusal.value.faults] == list(range(2, MAX_FAULTS + 2))


def test_small_cells():
    assert [read_flag(text) for text in ("T", "yes", "1", "False", "NO", "0")] == [True] * 3 + [False] * 3
    assert [read_id(text) for text in ("007", '="007"', "12E45")] == ["007", "007", "12E45"]
    assert [read_whole_number(text) for text in ("21.0", "74,119", "74.119")] == [21, 74119, 74119]
    with pytest.raises(Refused):
        read_flag("maybe")


def test_a_workbooks_numbers_need_no_mark():
    rows = [["id", "amount", "day"], [123456789012, 1.234, datetime(2017, 4, 3)], ["b", "2,5", 20170403]]  # noqa: DTZ001
    day = date(2017, 4, 3)
    assert read(workbook(Notes=[["read me"]], Fills=[["Title"], [], *rows])) == [
        ("123456789012", Decimal("1.234"), day),
        ("b", Decimal("2.5"), day),
    ]


def test_a_formulas_noise_is_dropped_but_lost_digits_are_refused():
    assert read(workbook(A=[["id", "amount"], ["a", 1.1 * 3 * 2.7]])) == [("a", Decimal("8.91"))]
    for row in (["a", 123456789.12345678], [1234567890123456789, 1]):
        with pytest.raises(BadRows, match="line 2"):
            read(workbook(A=[["id", "amount"], row]))


def test_two_sheets_with_a_table_need_the_option():
    data = workbook(Monday=[["id", "amount"], ["a", 1]], Tuesday=[["id", "amount"], ["b", 2]])
    with pytest.raises(Refused, match="--sheet"):
        read(data)
    assert read(data, sheet="Tuesday") == [("b", 2)]


def test_sizes_are_bounded(tmp_path):
    path = tmp_path / "large.csv"
    path.write_bytes(b"id,amount\n" + b"x" * 2**20)
    with pytest.raises(TooLarge, match="larger than 1 MB"):
        file_source(path, 2**20)
    with pytest.raises(TooLarge, match=f"line 2 is longer than {MAX_LINE_LENGTH:,}"):
        read(path)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", b" " * (MAX_PART_BYTES + 1))
    with pytest.raises(TooLarge, match="unpacked"):
        read(packed.getvalue())


def test_a_pipe_can_be_read_twice(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_text, args=["id;amount\na;1,234\nb;1,5\n"], daemon=True).start()
    assert read(file_source(pipe, 2**20))[0] == ("a", Decimal("1.234"))


def test_the_reader_loads_without_django():
    code = "import sys, common.tables, rates.files; sys.exit('django' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@seeded
@given(
    st.lists(st.tuples(st.integers(0, 10**7), st.integers(0, 4)), min_size=1, max_size=4),
    st.sampled_from([".", ".,", ". ", ".'", ",", ",.", ", "]),
)
def test_an_amount_is_read_as_written_or_not_at_all(figures, marks):
    amounts = [Decimal(digits).scaleb(-decimals) for digits, decimals in figures]
    texts = [f"{amount:,f}".translate({ord("."): marks[0], ord(","): marks[1:]}) for amount in amounts]
    with suppress(Unsettled):
        assert column("amount", texts) == amounts
    assert column("amount", texts, decimal="point" if marks[0] == "." else "comma") == amounts


@seeded
@given(
    st.lists(st.dates(date(2000, 1, 1), date(2060, 1, 1)), min_size=1, max_size=3),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y", "%m/%d/%y", "%y/%m/%d", "%d-%b-%y"]),
)
def test_a_date_is_read_as_written_or_not_at_all(days, form):
    with suppress(Unsettled):
        assert column("day", [day.strftime(form) for day in days]) == days
    if "%Y" in form or "%b" in form:
        # A day above the twelfth settles the order.
        days = [*days, date(2017, 1, 24)]
        assert column("day", [day.strftime(form) for day in days]) == days


def test_any_bytes_are_read_or_refused():
    inputs = (
        st.binary(max_size=200)
        | damaged(b'id,amount,price,day\na,"1,234.5",1.5,1/24/2017\nb,7,2e3,24-Jan-17\n')
        | damaged(b" id | amount\n----+-------\n a  |   12,5\n(1 row)\n")
        | damaged("sep=;\nid;day\né;24.01.2017\n".encode("utf-16"))
        | damaged(workbook(A=[["id", "amount", "day"], ["a", 1.5, date(2017, 1, 24)]]))
    )
    assert_each_is_read_or_refused(read, inputs, 300)
