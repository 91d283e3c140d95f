"""The id that a FIX order is on record under.

An id is unique for a user, but a ClOrdID only within a session and a day. So an order takes the first of a
few ids that no other session or day has: its ClOrdID, and then that with a suffix.
"""

import hashlib
from collections.abc import Iterable, Mapping
from datetime import date, timedelta

from positions.rules.orders.records import Order

TAKEN = "ORDER_ID_TAKEN"
# An id is free again on the second day after its order has ended, and a venue's date lags by one at most.
OLDEST_FILL = timedelta(days=1)

_STEM = 90
# Today's, yesterday's, and older ones that ended yesterday.
_SUFFIXES = "1234"


def sender_of(venue: str, comp_id: str) -> str:
    return f"fix:{venue}:{comp_id}"


def is_by_fix(sender: str) -> bool:
    return sender.startswith("fix:")


def candidates(cl_ord_id: str, sender: str) -> list[str]:
    session = hashlib.blake2b(f"{sender}\n{cl_ord_id[_STEM:]}".encode(), digest_size=3).hexdigest()
    return [cl_ord_id, *(f"{prefix(cl_ord_id)}{session}{suffix}" for suffix in _SUFFIXES)]


def prefix(cl_ord_id: str) -> str:
    """Of every id but the first."""
    return f"{cl_ord_id[:_STEM]}~"


def is_own(record: Order, sender: str) -> bool:
    return record.sender in ("", sender)


def is_taken(record: Order, sender: str, today: date) -> bool:
    """Whether the id is another session's or another day's. If not, its ClOrdID is being used twice."""
    return not is_own(record, sender) or (record.business_date < today and not record.is_live)


def among(found: Mapping[str, Order], cl_ord_id: str, sender: str, trade_date: date) -> str | None:
    """Of the candidates on record, the one that a fill is of. None if its ClOrdID is another session's."""
    own = [(order_id, order.business_date) for order_id, order in found.items() if order.sender == sender]
    is_anothers = cl_ord_id in found and is_by_fix(found[cl_ord_id].sender)
    return of_fill(own, trade_date) or (None if is_anothers else cl_ord_id)


def of_fill(own: Iterable[tuple[str, date]], trade_date: date) -> str | None:
    """Of a session's ids for one ClOrdID, each with its day, the one that a fill of that date is of."""
    found = max(own, key=lambda one: (one[1] <= trade_date, one[1]), default=None)
    return found[0] if found else None
