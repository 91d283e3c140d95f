from positions.admin import fills, holidays, pools

__all__ = ["fills", "holidays", "pools"]
