"""Tables as people have them: exported from psql or Excel, in any locale.

    table = read_table(file_source(path, max_bytes), [Column("currency"), Column("rate")], options)
    numbers, faults = table.numbers(["rate"]), Faults()
    for line, cells in table.rows(faults):
        try:
            rate = numbers.read(cells["rate"], "rate")
        except Refused as refused:
            faults.add(line, refused)
    faults.require_none()

Nothing here imports Django.
"""

from common.tables.faults import BadRows, Faults, Unsettled
from common.tables.header import Column, NoHeader
from common.tables.options import ReadOptions, add_read_options, read_options
from common.tables.source import Source, file_source
from common.tables.table import Table, read_table

__all__ = [
    "BadRows",
    "Column",
    "Faults",
    "NoHeader",
    "ReadOptions",
    "Source",
    "Table",
    "Unsettled",
    "add_read_options",
    "file_source",
    "read_options",
    "read_table",
]
