"""Rate files as banks and central banks publish them. Nothing here imports Django."""

from collections.abc import Mapping
from datetime import date
from decimal import Decimal

from common.errors import Refused
from common.tables import ReadOptions, Source
from common.tables.source import first_bytes, require_size
from rates import built_in
from rates.files import documents, tables
from rates.files.direction import DIRECTIONS, Stated, settle
from rates.files.documents import read_ecb_xml
from rates.files.quotes import RateFile

__all__ = ["DIRECTIONS", "MAX_BYTES", "RateFile", "Stated", "read_ecb_xml", "read_rates"]

# Twice the ECB's whole history as XML.
MAX_BYTES = 16 * 2**20

_BEFORE_CONTENT = b"\xef\xbb\xbf\xff\xfe\0 \t\r\n"


def read_rates(
    source: Source,
    held: Mapping[str, Decimal],
    *,
    on: date | None = None,
    options: ReadOptions | None = None,
    stated: Stated | None = None,
) -> RateFile:
    """The rates in a file, whose kind is told by its content. Of several days, the last up to `on`.

    `held` is the reference table. It shows which way round a table is, if neither that nor the user says so.
    """
    data = first_bytes(source, MAX_BYTES + 1)
    require_size(len(data), MAX_BYTES)
    opening, known, stated = data.lstrip(_BEFORE_CONTENT)[:1], {*held, *built_in.UNPRICED}, stated or Stated()
    if opening in (b"<", b"{", b"[") and any(stated):
        option = "--direction" if stated.direction else "--base"
        raise Refused("is only for tables, since this file says which way round it is", option)
    if opening == b"<":
        return read_ecb_xml(data, known, on=on)
    if opening in (b"{", b"["):
        found = documents.read_json(data, known, on)
    else:
        found = settle(tables.read_sheet(data, known, on, options or ReadOptions()), held, known, stated)
    if on and not found.published:
        raise Refused("the file has no dates to choose from", "--date")
    return found
