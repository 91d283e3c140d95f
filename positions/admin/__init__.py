"""Pools, fills and holidays in Django's admin."""

from positions.admin import fill_admin, holiday_admin, pool_admin

__all__ = ["fill_admin", "holiday_admin", "pool_admin"]
