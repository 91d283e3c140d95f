"""Limits as a table, with a row for each pool. `limit_import.load` is the way in."""
