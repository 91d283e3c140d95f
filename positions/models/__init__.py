from positions.models.approvals import Approval
from positions.models.calendar import BusinessDate, Holiday
from positions.models.fills import Completion, Fill, Import
from positions.models.orders import Order, StoredPosting, Tree
from positions.models.pools import Basket, Credential, CurrencyLimit, Expiry, Pool, RecordedStop, Volatility
from positions.rules.modes import Mode

__all__ = [
    "Approval",
    "Basket",
    "BusinessDate",
    "Completion",
    "Credential",
    "CurrencyLimit",
    "Expiry",
    "Fill",
    "Holiday",
    "Import",
    "Mode",
    "Order",
    "Pool",
    "RecordedStop",
    "StoredPosting",
    "Tree",
    "Volatility",
]
