"""Fills and busts that reached Postgres, while what they did to their orders did not."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

from django.db.models import Exists, OuterRef, Q, QuerySet, Subquery
from django.db.models.functions import Greatest

from positions.models import Completion, Fill, Order, Tree
from positions.models.fills import event_of
from positions.rules.fills.postings import Key, OrderFill
from positions.runtime import order_fills
from positions.runtime.formats.messages import Change
from positions.runtime.moves import Moves
from positions.runtime.order_records import OrderRecords

_FILLS_PER_CALL = 100


def changes(
    remembered: QuerySet[Order], rows: Mapping[int, Tree], paths: Mapping[int, list[int]]
) -> Iterator[tuple[int, Change]]:
    """For trees that are being rebuilt. Each must be sent before the next is asked for."""
    by_user = defaultdict(list)
    for fill in _ahead_of_their_orders(remembered):
        by_user[fill.user_id].append(fill)
    for user_id in by_user.keys() & paths.keys():
        row, steps = rows[paths[user_id][0]], _steps(by_user[user_id])
        found = OrderRecords(row.id, row.generation).load((user_id, fill.order_id) for _, fill in steps)
        matched = [
            (seq, fill, order.order_id) for seq, fill in steps if (order := order_fills.order_of(found, fill))
        ]
        current = remembered.filter(user_id=user_id, order_id__in={order_id for *_, order_id in matched})
        counted = dict(current.values_list("order_id", "counted_seq"))
        unseen = iter([(seq, fill) for seq, fill, order_id in matched if seq > counted[order_id]])
        while some := list(islice(unseen, _FILLS_PER_CALL)):
            found = OrderRecords(row.id, row.generation).load((user_id, fill.order_id) for _, fill in some)
            lines = [line for seq, fill in some for line in order_fills.count_fills(found, [fill], seq)[0]]
            freed = found.add_to(Moves(), paths).whole()
            yield row.id, Change(orders=found.writes(), moves=freed, lines=lines, review_later=True)


def _ahead_of_their_orders(remembered: QuerySet[Order]) -> QuerySet[Fill]:
    """With `named` and `voided`: the events at which each one's order gained it, and lost it again."""
    added_later = Completion.objects.filter(fill=OuterRef("pk"), order_id="").annotate(event=event_of("seq"))
    # The near leg of a whole swap stands for both.
    freeing = Fill.objects.exclude(order_id="").filter(Q(near_id="") | Q(is_larger_leg=None))
    fills = freeing.annotate(
        named=Greatest(event_of("booked_seq"), Subquery(added_later.order_by("-pk").values("event")[:1])),
        voided=event_of("voided_seq"),
    )
    its_order = remembered.filter(user_id=OuterRef("user_id"), order_id=OuterRef("order_id"), accepted=True)
    return fills.filter(
        Exists(its_order.filter(counted_seq__lt=Greatest(OuterRef("voided"), OuterRef("named"))))
    )


def _steps(fills: Sequence[Any]) -> list[tuple[int, OrderFill]]:
    """In the order in which they happened, a correction as one step.

    Where in its list a bust stood is not stored. It is put first, lest the order end as filled.
    """
    voided_at: dict[int, list[Any]] = defaultdict(list)
    for fill in fills:
        if fill.voided:
            voided_at[max(fill.voided, fill.named)].append(fill)
    steps = []
    for fill in sorted(fills, key=lambda fill: fill.pk):
        undone = [
            one
            for one in voided_at[fill.named]
            if fill.corrects and one.pk < fill.pk and _key(one) == _key(fill)
        ]
        step = _of_order(fill, 1)
        if earlier := max(undone, key=lambda one: one.exec_id == fill.corrects, default=None):
            voided_at[fill.named].remove(earlier)
            step.bought, step.sold = step.bought - earlier.buy_amt, step.sold - earlier.sell_amt
        steps.append(((fill.named, fill.pk, 0), step))
    for seq, busted in voided_at.items():
        for fill in busted:
            place = fill.pk if fill.named == seq else 0
            steps.append(((seq, place, 1), _of_order(fill, -1)))
    return [(when[0], step) for when, step in sorted(steps, key=lambda one: one[0])]


def _of_order(fill: Fill, sign: int) -> OrderFill:
    key, amounts = _key(fill), (sign * fill.buy_amt, sign * fill.sell_amt)
    return OrderFill(*key[:4], fill.trade_date, *amounts, is_whole_swap=key[4])


def _key(fill: Fill) -> Key:
    return fill.user_id, fill.order_id, fill.buy_ccy, fill.sell_ccy, fill.is_larger_leg is not None
