"""Readers of trade files: tables, venues' exports and FIX logs. `fill_import.import_fills` is the way in."""
