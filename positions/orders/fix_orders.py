"""What the FIX gateway asks of the runtime beyond a decision: to follow the venue, and to find its orders."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date

from django.db.models import Q

from common.access import Caller
from positions.models import Order
from positions.orders import order_events
from positions.rules.orders import session_ids
from positions.rules.orders.venue_state import Answer, Followed, Live, SessionRecords
from positions.runtime import tree_cache
from positions.runtime.order_records import OrderRecords, SeenRecords

PER_CALL = order_events.EVENTS_PER_CALL


def follow(
    name: str, answers: Sequence[Answer], live: Sequence[Live], who: Caller, seen: SeenRecords
) -> list[Followed]:
    """In one step, the answers first. Safe to repeat. With what `seen` has of the orders, it is one call."""
    ids = [one.order_id for one in answers] + [terms.order_id for one in live for terms in one.versions]
    ids += [replaced for one in live for terms in one.versions[:1] if (replaced := terms.replaces)]
    stated = {one.order_id: one.filled for one in answers}
    stated |= {one.versions[0].order_id: one.filled for one in live if one.versions}
    is_first_try = True

    def attempt() -> list[Followed]:
        nonlocal is_first_try
        tree, user = order_events.locate_user(name, who)
        keys = [(user.id, order_id) for order_id in ids]
        # A new fill has changed its order's record. Reading that is then the one call.
        are_as_seen = all(key in seen and stated.get(key[1]) in (None, seen[key].filled) for key in keys)
        presumed, is_first_try = keys if is_first_try and are_as_seen else [], False
        found = OrderRecords(tree.id).presume(presumed, seen).load(keys)
        records = SessionRecords(found, user, tree.market, tree.caller(who).actor)
        for answer in answers:
            records.take_answer(answer)
        followed = [records.take_live(one) for one in live]
        if found.needs_writing:
            order_events.write(tree, found, [user])
        found.note_in(seen)
        return followed

    return tree_cache.retrying(attempt)


def of_other_senders(name: str, ids: Sequence[str], who: Caller) -> set[str]:
    def attempt() -> set[str]:
        tree, user = order_events.locate_user(name, who)
        found, sender = OrderRecords(tree.id).load((user.id, one) for one in ids), tree.caller(who).actor
        return {
            one for one in ids if (order := found.get(user.id, one)) and not session_ids.is_own(order, sender)
        }

    return tree_cache.retrying(attempt)


def with_suffixes(since: date) -> dict[tuple[str, str], list[tuple[str, date]]]:
    """By sender and ClOrdID, the ids and days of the recent orders of which one has a suffix."""
    recent = Order.objects.filter(remembered_on__gte=since, sender__startswith="fix:")
    rows = list(recent.filter(order_id__contains="~").values_list("sender", "order_id", "business_date"))
    plain = {order_id.rpartition("~")[0] for _, order_id, _ in rows}
    found: dict[tuple[str, str], list[tuple[str, date]]] = defaultdict(list)
    for sender, order_id, day in rows:
        found[sender, order_id.rpartition("~")[0]].append((order_id, day))
    for sender, order_id, day in recent.filter(order_id__in=plain).values_list(
        "sender", "order_id", "business_date"
    ):
        found[sender, order_id].append((order_id, day))
    return dict(found)


def named_by(cl_ord_id: str) -> Q:
    """For a search of orders or fills."""
    return Q(order_id=cl_ord_id) | Q(order_id__startswith=session_ids.prefix(cl_ord_id))
