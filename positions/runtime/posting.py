"""Fill and roll events, from the log into the runtime: once each, however often it is tried.

An event is cut into numbered parts, the same every time, and a tree applies each number once.
Call these inside one view of the database.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import groupby, islice

from django.db.models import Case, Count, F, Q, QuerySet, Sum, When

from common.errors import Unavailable
from common.models import Event
from positions import calendar
from positions.fills.totals import Total
from positions.models import Fill, Pool, Tree
from positions.models.fills import counts_on
from positions.recovery import publishing
from positions.runtime import filling, link
from positions.runtime.filling import OrderFill
from positions.runtime.messages import AlertLine, Change, Step
from positions.runtime.moves import Moves, Path
from positions.runtime.order_records import OrderRecords

_ORDERS_PER_CALL = 25
_ATTEMPTS = 100

# A fill, and whether it is news: old fills from a file name orders that were never ours.
News = tuple[OrderFill, bool]
Users = Mapping[int, tuple[str, Path]]


class TreeRows(dict[int, Tree]):
    """Fetches a tree's row when it is first needed: a fill should not pay for thousands of trees."""

    def __missing__(self, tree: int) -> Tree:
        row = Tree.objects.filter(pk=tree, opened=True).first()
        if row is None:
            raise link.Closed
        self[tree] = row
        return row

    def everything(self) -> "TreeRows":
        self.update({tree: row for tree, row in Tree.objects.in_bulk().items() if tree not in self})
        return self


class _Poster:
    """One event in one tree."""

    def __init__(self, row: Tree, seq: int) -> None:
        self.row = row
        self.seq = seq
        self.part = 0
        self.unknown_orders: Counter[int] = Counter()
        self.examples: dict[int, str] = {}

    def send(self, change: Change, *, is_last: bool = False) -> None:
        change.generation = self.row.generation
        change.step = Step("fills_seq", self.seq, self.row.fills_seq, self.part, is_last)
        link.change(self.row.id, change)
        self.part += 1
        if is_last:
            self.row.fills_seq = self.seq


def post_roll(event: Event, rows: Mapping[int, Tree]) -> None:
    paths = dict(Pool.objects.values_list("pk", "path"))
    moves, members = _moves_by_tree(event, paths, sign=-1), defaultdict(list)
    for pool, path in paths.items():
        members[path[0]].append(pool)
    for tree, row in rows.items():
        if row.fills_seq < event.seq:
            poster = _Poster(row, event.seq)
            poster.send(Change(head={"date": event.data["to"], **publishing.new_stamp()}))
            for some in moves[tree].in_calls(also_review=members[tree]):
                poster.send(Change(moves=some))
            poster.send(Change(), is_last=True)


def post_fills(event: Event, rows: TreeRows) -> None:
    with_order = Fill.objects.filter(Q(booked_seq=event.seq) | Q(voided_seq=event.seq)).exclude(order_id="")
    user_ids = {row[0] for row in event.data["updates"]} | set(
        with_order.values_list("user", flat=True).distinct()
    )
    users = {
        pk: (name, path)
        for pk, name, path in Pool.objects.filter(pk__in=user_ids).values_list("pk", "name", "path")
    }
    paths = {pk: path for pk, (_, path) in users.items()}
    moves = _moves_by_tree(event, paths, sign=1)
    by_tree = groupby(_order_fills(with_order, event.seq), key=lambda found: paths[found[0].user_id][0])
    for tree, fills in by_tree:
        if rows[tree].fills_seq < event.seq:
            _post_in_tree(_Poster(rows[tree], event.seq), moves[tree], fills, users)
    for tree in moves:
        if rows[tree].fills_seq < event.seq:
            _post_in_tree(_Poster(rows[tree], event.seq), moves[tree], (), users)


def _moves_by_tree(event: Event, paths: Mapping[int, Path], *, sign: int) -> dict[int, Moves]:
    moves: dict[int, Moves] = defaultdict(Moves)
    for total in map(Total.from_row, event.data["updates"]):
        path = paths[total.user_id]
        moves[path[0]].add_fills(path, total, sign)
    return moves


def _order_fills(fills: QuerySet[Fill], seq: int) -> Iterator[News]:
    sign = Case(When(booked_seq=seq, voided_seq=seq, then=0), When(booked_seq=seq, then=1), default=-1)
    sums = (
        fills.values_list("user_id", "order_id", "buy_ccy", "sell_ccy")
        .annotate(
            bought=Sum(F("buy_amt") * sign),
            sold=Sum(F("sell_amt") * sign),
            news=Count("id", filter=counts_on(calendar.today()) & Q(booked_seq=seq, corrects="")),
        )
        .order_by("user__path", "order_id", "buy_ccy", "sell_ccy")
    )
    for user_id, order_id, buy_ccy, sell_ccy, bought, sold, news in sums.iterator(chunk_size=5000):
        yield OrderFill(user_id, order_id, buy_ccy, sell_ccy, bought, sold, seq), news > 0


def _post_in_tree(poster: _Poster, moves: Moves, fills: Iterable[News], users: Users) -> None:
    calls, remaining = list(moves.in_calls()), iter(fills)
    # A small event is one call, so that no check sees an amount both as filled and as open.
    if len(calls) > 1:
        for call in calls:
            poster.send(Change(moves=call))
        moves = Moves()
    some = list(islice(remaining, _ORDERS_PER_CALL))
    while following := list(islice(remaining, _ORDERS_PER_CALL)):
        _free_orders(poster, moves, some, users, is_last=False)
        moves, some = Moves(), following
    _free_orders(poster, moves, some, users, is_last=True)


def _free_orders(poster: _Poster, moves: Moves, fills: list[News], users: Users, *, is_last: bool) -> None:
    paths = {fill.user_id: users[fill.user_id][1] for fill, _ in fills}
    news = {fill for fill, is_news in fills if is_news}
    for _ in range(_ATTEMPTS):
        ledger = OrderRecords(poster.row.id, poster.row.generation)
        with suppress(link.Stale):  # A gateway changed one of these orders meanwhile.
            ledger.load((fill.user_id, fill.order_id) for fill, _ in fills)
            alerts, unmatched = filling.count_fills(ledger, (fill for fill, _ in fills))
            unmatched = [fill for fill in unmatched if fill in news]
            unknown = poster.unknown_orders + Counter(fill.user_id for fill in unmatched)
            for fill in unmatched:
                poster.examples.setdefault(fill.user_id, fill.order_id)
            for user_id, count in unknown.items() if is_last else ():
                alerts.append(_unknown_orders_alert(users[user_id][0], poster.examples[user_id], count))
            freed = ledger.add_to(moves.copy(), paths).whole()
            poster.send(Change(moves=freed, orders=ledger.writes(), lines=alerts), is_last=is_last)
            poster.unknown_orders = unknown
            return
    raise Unavailable("orders kept changing under their fills")


def _unknown_orders_alert(user: str, example: str, count: int) -> str:
    """One per user and event, however many fills a file holds."""
    detail = f"a fill names the unknown order {example}" + (f", and {count - 1} more do" if count > 1 else "")
    return filling.alert_line(AlertLine("UNKNOWN_ORDER", user, example, detail=detail))
