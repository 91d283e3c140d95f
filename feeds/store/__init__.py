"""Quotes and trades as Redis holds them."""
