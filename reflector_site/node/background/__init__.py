"""Scheduled work: what runs when, how it waits, and how it is run."""
