"""Fills from files: tables, blotters and FIX logs. `importing.import_fills` is the way in."""
