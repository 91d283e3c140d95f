"""What the rows of an import add to positions and do to orders, summed by Postgres, and its event."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import date, timedelta
from functools import partial
from typing import NamedTuple

from django.db import transaction
from django.db.models import Count, Exists, Min, OuterRef

from common import events
from common.models import Event
from positions import outbox
from positions.fills import fill_events, named_orders
from positions.fills.fill_context import UserLocation
from positions.fills.fill_sums import standing_and_of_the_day
from positions.models import Fill, Import, Order
from positions.models.fills import counts_on
from positions.rules.fills import postings
from positions.rules.fills.fill_record import Step
from positions.rules.fills.fill_terms import Owner
from positions.rules.fills.postings import Key, OrderFill, PostingContent
from positions.rules.fills.totals import DayTotal, Total, to_rows
from positions.runtime import order_fills


class StagedSums(NamedTuple):
    totals: list[Total]
    turnover: list[DayTotal]


def sums(number: int, today: date, completed: StagedSums) -> StagedSums:
    """Of the fills that it books, less those that it makes invalid, and of those that it completes."""
    totals, turnover = standing_and_of_the_day(Fill.objects.filter(booked_seq=number, validity=True), today)
    voided = Fill.objects.filter(voided_seq=number).exclude(booked_seq=number)
    voided_totals, voided_turnover = standing_and_of_the_day(voided, today)
    return StagedSums(
        totals + [one.negated() for one in voided_totals] + completed.totals,
        turnover + [one.negated() for one in voided_turnover] + completed.turnover,
    )


def add_to_known_orders(
    orders: dict[Key, OrderFill], steps: list[Step], owners: dict[int, Owner], today: date
) -> None:
    named = {fill.key for step in steps for fill, _ in step}
    known = named_orders.find(
        {(UserLocation(user, owners[user].path[0]), order_id) for user, order_id, *_ in named if order_id}
    )
    postings.add_to_orders(orders, steps, today)
    for key in named:
        if not key[1] or (known.is_complete and key[:2] not in known.found):
            del orders[key]


def log(
    record: Import,
    event: Event,
    words: str,
    moved: StagedSums,
    posted: dict[int, PostingContent],
    names: dict[int, str],
) -> None:
    """Holding the turn of the trees. `names` are the users that it touches, and `words` what each is told."""
    rows = to_rows(moved.totals)
    event.kind, event.data = outbox.FILLS_CHANGED, {"updates": rows}
    # An event's pool decides which customer is shown it.
    event.pool = min(names.values()) if len(names) == 1 else ""
    record.seq = events.append(event).seq
    record.save()
    each = fill_events.by_user(rows, names) if not event.pool else {}
    events.record_parts(event, [events.Part(names[user], words, {"updates": each[user]}) for user in each])
    new = outbox.append(posted, event.seq)
    transaction.on_commit(partial(outbox.bring_into_force, dict.fromkeys(posted, event.seq), new))


def contents(
    number: int,
    today: date,
    moved: StagedSums,
    orders: Iterable[OrderFill],
    owners: dict[int, Owner],
    *,
    has_orders: bool,
) -> dict[int, PostingContent]:
    """For each tree of `owners`."""
    by_tree: dict[int, PostingContent] = defaultdict(PostingContent)
    tree_totals, tree_orders, tree_turnover = defaultdict(list), defaultdict(list), defaultdict(list)
    for owner in owners.values():
        by_tree[owner.path[0]].users[owner.id] = owner.name, owner.path
    for total in moved.totals:
        tree_totals[owners[total.user_id].path[0]].append(total)
    for day_total in moved.turnover:
        tree_turnover[owners[day_total.user_id].path[0]].append(day_total)
    for fill in orders:
        tree_orders[owners[fill.user_id].path[0]].append(fill)
    for user_id, example, count in _of_unknown_orders(number, today) if has_orders else ():
        owner = owners[user_id]
        by_tree[owner.path[0]].alerts.append(order_fills.unknown_orders_alert(owner.name, example, count))
    for tree, content in by_tree.items():
        content.parts = postings.parts_apart(tree_totals[tree], tree_orders[tree], tree_turnover[tree])
    return by_tree


def _of_unknown_orders(number: int, today: date) -> list[tuple[int, str, int]]:
    same = {name: OuterRef(name) for name in ("user_id", "order_id")}
    its_order = Order.objects.filter(**same, remembered_on__gte=today - timedelta(days=1))
    new = Fill.objects.filter(counts_on(today), booked_seq=number, corrects="", validity=True)
    fills = new.exclude(order_id="").exclude(Exists(its_order))
    return list(fills.values_list("user_id").annotate(Min("order_id"), Count("order_id", distinct=True)))
