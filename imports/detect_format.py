"""Which kind of file this is, told by its content."""

from dataclasses import replace

from common.tables import NoHeader, ReadOptions, Source
from common.tables.markup import is_markup
from common.tables.table import find_grid
from common.tables.text import Text
from common.tables.workbook import is_workbook
from fix.protocol.logs import holds_message
from imports import venues
from imports.fill_file import FillFile
from imports.fix_log import FixLog
from imports.options import FillOptions
from imports.price_check import Reference
from imports.read_context import ReadContext
from imports.tables import columns
from imports.tables.fill_table import FillTable
from imports.venues import ibkr_statements
from imports.venues.export import Export
from positions.models import Credential
from rates.fat_finger import RESERVE
from rates.models import Currency


def open_fills(
    source: Source, name: str, user: str, options: ReadOptions, fill_options: FillOptions
) -> FillFile:
    context = _context(name, user, fill_options)
    if is_markup(source):
        return Export(venues.ibkr.FLEX_XML, ibkr_statements.flex_grid(source), options, context)
    text = None if is_workbook(source) else Text(source, options.encoding)
    try:
        grid = find_grid(text or source, columns.headings(options.columns, venues.HEADINGS), options)
    except NoHeader:
        if text is None or not any(map(holds_message, text.lines())):
            raise
        return FixLog(text, context, Credential.objects.values_list("id", "venue", "comp_id"))
    # Whoever names columns has said how the file is to be read.
    seen = replace(grid, header=columns.without(grid.header, fill_options.ignored))
    if not options.columns and (found := venues.recognise(seen)):
        return Export(*found, options, context)
    return FillTable(grid, options, context)


def _context(name: str, user: str, options: FillOptions) -> ReadContext:
    rows = list(Currency.objects.all())
    references = {
        row.code: Reference(row.rate, None if row.code == RESERVE else row.confirmed_at.date())
        for row in rows
    }
    return ReadContext(name, user, options, {row.code: row.decimals for row in rows}, references)
