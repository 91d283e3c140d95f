"""Venues' own exports. Each layout is known by its header."""

from common.tables.grid import Grid
from imports.tables import columns, row_qualifiers
from imports.venues import binance, coinbase, ibkr, ibkr_statements, kraken, okx
from imports.venues.layout import Layout

_LAYOUTS = [*binance.LAYOUTS, *coinbase.LAYOUTS, *kraken.LAYOUTS, *okx.LAYOUTS]
_OURS = {"user", "credentialid", "venuename"}
_TERMS = {
    columns.heading_key(name) for one in columns.COLUMNS for name in (one.name, *one.aliases, *one.fallbacks)
}

HEADINGS = [
    *(heading for layout in (*_LAYOUTS, ibkr.FLEX_CSV) for heading in layout.headings),
    *ibkr_statements.HEADINGS,
]


def recognise(grid: Grid) -> tuple[Layout, Grid] | None:
    """The layout, and the grid as that reads it."""
    keys = set(map(columns.heading_key, grid.header))
    if keys & _OURS:
        return None
    for layout in _LAYOUTS:
        if layout.places(grid.header):
            # A further column that means something makes it someone's own blotter.
            known = set(map(columns.heading_key, layout.headings)) | {""}
            if not any(key in _TERMS or row_qualifiers.of_heading(key) for key in keys - known):
                return layout, grid
    return ibkr_statements.recognise(grid)
