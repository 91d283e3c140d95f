"""Storing fills. `booking` is the way in."""
