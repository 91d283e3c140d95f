from positions.models.approvals import Approval
from positions.models.calendar import BusinessDate, Holiday
from positions.models.fills import Completion, Confirmation, Fill, Import, OpeningBalance
from positions.models.history import (
    Breach,
    DayEnd,
    HistoryStart,
    LimitPeak,
    OvernightOrder,
    PoolVersion,
    Scenario,
    StoredClose,
)
from positions.models.orders import Order, StoredPosting, Tree
from positions.models.pools import Basket, Credential, CurrencyLimit, Expiry, Pool, RecordedStop, Volatility
from positions.rules.modes import Mode

__all__ = [
    "Approval",
    "Basket",
    "Breach",
    "BusinessDate",
    "Completion",
    "Confirmation",
    "Credential",
    "CurrencyLimit",
    "DayEnd",
    "Expiry",
    "Fill",
    "HistoryStart",
    "Holiday",
    "Import",
    "LimitPeak",
    "Mode",
    "OpeningBalance",
    "Order",
    "OvernightOrder",
    "Pool",
    "PoolVersion",
    "RecordedStop",
    "Scenario",
    "StoredClose",
    "StoredPosting",
    "Tree",
    "Volatility",
]
