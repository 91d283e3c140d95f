"""Pools, orders and fills: the position of each user, and the check of each order against it."""
