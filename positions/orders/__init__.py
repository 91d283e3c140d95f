"""Checking orders, following what becomes of them, and keeping their history."""
