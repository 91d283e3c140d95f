"""Opening balances from a table. `balance_import.load` is the way in."""
