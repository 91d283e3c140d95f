"""Files as other programs write them, and as accidents leave them."""

import io

import openpyxl
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from common.errors import Refused

_PIECES = [b"", b",", b";", b"|", b'"', b"\n", b"\r", b"\0", b"\x01", b"=", b".", b"-", b"e9", b"9" * 30]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def damaged(original):
    """A strategy: the bytes with a few stretches replaced."""

    def apply(edits):
        data = original
        for start, length, piece in edits:
            data = data[:start] + piece + data[start + length :]
        return data

    pieces = st.sampled_from(_PIECES) | st.binary(max_size=3) | st.text(max_size=2).map(str.encode)
    edit = st.tuples(st.sampled_from(range(len(original))), st.integers(0, 6), pieces)
    return st.lists(edit, min_size=1, max_size=4).map(apply)


def assert_each_is_read_or_refused(read, inputs, examples):
    """Any other exception fails. So does a reader that refuses them all, or takes them all."""
    outcomes = set()

    @settings(
        derandomize=True,
        database=None,
        deadline=None,
        max_examples=examples,
        suppress_health_check=[HealthCheck.too_slow],
    )
    @given(inputs)
    def try_one(data):
        try:
            read(data)
            outcomes.add("read")
        except Refused:
            outcomes.add("refused")

    try_one()
    assert outcomes == {"read", "refused"}
