"""Readers of users' files: fills from tables, venues' exports and FIX logs; opening balances; and limits."""
