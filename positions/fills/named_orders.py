"""The orders that fills name, whose dates and reservations they take over."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from datetime import date

from redis.exceptions import RedisError

from positions.fills import fill_context
from positions.fills.fill_context import UserLocation, place_key
from positions.models import Order
from positions.rules.fills.fill_book import NamedOrders, Report
from positions.rules.fills.fill_terms import NewFill
from positions.rules.orders import records, session_ids
from positions.runtime import functions
from positions.runtime.order_records import Key, OrderRecords

_PER_CALL = 1000


def of_reports(reports: Sequence[Report], places: Mapping[str | int, UserLocation]) -> NamedOrders:
    fills = [fill for fill in reports if isinstance(fill, NewFill) and place_key(fill) in places]
    return find({(places[place_key(fill)], fill.order_id) for fill in fills if fill.order_id})


def find(wanted: Collection[tuple[UserLocation, str]]) -> NamedOrders:
    """From the runtime. A fill is stored even while that is away, by what Postgres has of its order."""
    by_tree: dict[int, list[Key]] = defaultdict(list)
    for place, order_id in wanted:
        by_tree[place.tree].append((place.user_id, order_id))
    found: dict[Key, records.Order] = {}
    try:
        for tree, keys in by_tree.items():
            for start in range(0, len(keys), _PER_CALL):
                read = OrderRecords(tree).load(some := keys[start : start + _PER_CALL])
                found |= {key: read.current_of(order) for key in some if (order := read.get(*key))}
    except (RedisError, functions.Closed, functions.Stale):
        return NamedOrders(_copied([key for keys in by_tree.values() for key in keys]), is_complete=False)
    return NamedOrders(found)


def _copied(keys: list[Key]) -> dict[Key, records.Order]:
    rows = Order.objects.filter(
        user_id__in={user for user, _ in keys},
        order_id__in={name for _, name in keys},
        remembered_on__gt=date.min,
    )
    texts = rows.order_by("pk").values_list("record", flat=True)
    orders = (records.decode(text)[0] for text in texts)
    # One that was replaced stands in for its successor, which may well be live.
    return {
        (order.user_id, order.order_id): records.as_live(order) if order.current_id else order
        for order in orders
    }


def record_id(name: str, cl_ord_id: str, sender: str, trade_date: date) -> str | None:
    """The order that a session's fill means by a ClOrdID. That may be one which was checked by API."""
    if (user := fill_context.places([name]).get(name)) is None:
        return cl_ord_id
    ids = session_ids.candidates(cl_ord_id, sender)
    found = {key[1]: order for key, order in find([(user, one) for one in ids]).found.items()}
    return session_ids.among(found, cl_ord_id, sender, trade_date)
