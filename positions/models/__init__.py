from positions.models.calendar import BusinessDate, Holiday
from positions.models.fills import Fill
from positions.models.orders import Order, Tree
from positions.models.pools import Basket, Credential, CurrencyLimit, Expiry, Mode, Pool, Volatility

__all__ = [
    "Basket",
    "BusinessDate",
    "Credential",
    "CurrencyLimit",
    "Expiry",
    "Fill",
    "Holiday",
    "Mode",
    "Order",
    "Pool",
    "Tree",
    "Volatility",
]
