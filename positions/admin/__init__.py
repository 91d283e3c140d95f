from positions.admin import fill_admin, holiday_admin, pool_admin

__all__ = ["fill_admin", "holiday_admin", "pool_admin"]
