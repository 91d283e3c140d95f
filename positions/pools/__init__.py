"""Changing pools and their limits, and the kill switch. `changes` is the way in."""
