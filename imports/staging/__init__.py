"""Booking a whole file through a temporary table in Postgres."""
