import io
from decimal import Decimal

from openpyxl import load_workbook

from common import documents
from common.documents import Document, Section, figure, text, workbook

ODD = ["=1+1", "+1", "@SUM(A1)", "#N/A", "00123", "<script>alert(1)</script>"]


def written(ending, rows, title="Title"):
    file, columns = io.BytesIO(), [text("Text"), figure("Amount")]
    documents.write(
        Document(title, [("Pool", title)], [title], [Section("Rows", "", columns, rows)]), ending, file
    )
    return load_workbook(file) if ending == "xlsx" else file.getvalue().decode()


def test_users_text_stays_text():
    book = written("xlsx", [[one, None] for one in [*ODD, "a\x01b"]], title="=2+2")
    cells = [row[0] for row in book["Rows"].iter_rows(min_row=4)]
    assert [cell.value for cell in cells] == [*ODD, "a_x0001_b"]
    assert {cell.data_type for sheet in book for row in sheet.iter_rows() for cell in row if cell.value} == {
        "s"
    }
    assert "<script" not in written("html", [[one, None] for one in ODD], title=ODD[-1])


def test_an_amount_is_a_number_unless_a_spreadsheet_would_round_it():
    rows = [["", Decimal("1234567.89000000")], ["", Decimal("123456789012.12345678")]]
    assert [row[1].value for row in written("xlsx", rows)["Rows"].iter_rows(min_row=4)] == [
        1234567.89,
        "123,456,789,012.12345678",
    ]
    assert ">1,234,567.89<" in written("html", rows)


def test_a_section_that_outgrows_a_sheet_goes_on_in_the_next(monkeypatch):
    monkeypatch.setattr(workbook, "ROWS_PER_SHEET", 2)
    book = written("xlsx", (["x", number] for number in range(1, 5)))
    assert book.sheetnames == ["Summary", "Rows", "Rows 2"]
    assert [row[1].value for sheet in book.worksheets[1:] for row in sheet.iter_rows(min_row=4)] == [
        1,
        2,
        3,
        4,
    ]
