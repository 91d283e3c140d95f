"""Builds trees anew from Postgres. The caller holds both recovery locks."""

import secrets
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import date, timedelta
from itertools import islice

from django.db.models import Exists, OuterRef, Q, QuerySet
from django.db.models.functions import Coalesce

from common import alerts, events
from common.locks import one_view
from common.models import ApiKey, Event
from common.redis import client
from positions import calendar
from positions.fills.totals import counting, totals
from positions.models import Fill, Order, Pool, Tree
from positions.orders import copying
from positions.pools import changes, lookup
from positions.recovery import publishing
from positions.rules import records
from positions.runtime import filling, heads, layout, link
from positions.runtime.filling import OrderFill
from positions.runtime.messages import Change
from positions.runtime.moves import Moves
from positions.runtime.order_records import OrderRecords

REBUILT = "runtime.rebuilt"

_RECORDS_PER_CALL = 1000
_FILLS_PER_CALL = 25

Paths = Mapping[int, list[int]]


def rebuild(
    trees: Collection[int], *, lost: Collection[int] = (), cause: str = "", actor: str = "reflector"
) -> None:
    """`lost` names the trees that may have accepted orders that Postgres never saw.

    It can be killed at any step: until the last, the trees are closed and are simply rebuilt again.
    """
    server, wanted, built = heads.server_id(), set(trees), None
    while built is None:
        # A pool may have moved between trees. Its orders are safe only once both are closed.
        reshaped = reshaped_trees()
        wanted |= reshaped
        at_risk = {*lost, *_close(wanted)}
        _require_resync(at_risk | reshaped if at_risk & reshaped else at_risk)
        Tree.objects.filter(pk__in=wanted).update(opened=False)
        lost = ()
        with one_view():
            if reshaped_trees() <= wanted:
                built = _build(wanted)
    with events.changing():
        Tree.objects.filter(pk__in=wanted).delete()
        Tree.objects.bulk_create(built)
        if cause:
            data = {"trees": sorted(wanted)}
            events.record(REBUILT, f"Rebuilt the runtime: {cause}", actor=actor, data=data)
    for row in built:
        link.change(row.id, Change(generation=row.generation, head={"status": "open", "server": server}))
    _drop_old_keys()


def reshaped_trees() -> set[int]:
    """Trees that a pending change of shape has made, or has left with wrong sums."""
    pending = list(
        Event.objects.filter(applied_at=None, kind=changes.CHANGED).values_list("seq", "data__reshaped")
    )
    if not pending:
        return set()
    built_at = dict(Tree.objects.values_list("pk", "fills_seq"))
    outdated = {tree for seq, trees in pending for tree in trees if built_at.get(tree, seq) < seq}
    return outdated | (roots() - built_at.keys())


def roots() -> set[int]:
    return {layout.DIRECTORY, *Pool.objects.filter(parent=None).values_list("pk", flat=True)}


def _close(trees: set[int]) -> set[int]:
    """Stop the trees and copy what they decided. Returns those of which that is not all."""
    lost = set()
    for row in Tree.objects.filter(pk__in=trees, opened=True):
        head = heads.read([row.id])[row.id]
        try:
            # "lost" must outlive a crash of this process, so it is not overwritten.
            status = "lost" if head.status == "lost" else "closed"
            position = link.change(row.id, Change(generation=row.generation, head={"status": status}))
            copying.copy_tree(row, position or 0)
        except (link.Closed, copying.StreamBroken):
            lost.add(row.id)
    return lost


def _require_resync(trees: set[int]) -> None:
    """Any user of the tree may have sent the order that is missing."""
    users = list(Pool.objects.filter(path__0__in=trees, resync_required=False).exclude(expiry=""))
    if users:
        summary = f"The runtime may have lost accepted orders: {len(users)} user(s) must resync"
        with events.changing():
            changes.set_resync(users, True, summary=summary, actor="reflector")
            alerts.raise_alert("RESYNC_REQUIRED", summary)


def _build(wanted: set[int]) -> list[Tree]:
    seq, today, every_root = events.last_seq(), calendar.today(), roots()
    rows = {
        tree: Tree(tree, secrets.token_hex(4), opened=True, fills_seq=seq, settings_seq=seq)
        for tree in sorted(wanted & every_root)
    }
    # Filtering on users costs more than it saves when all are wanted.
    pools = (
        Pool.objects.all()
        if every_root - {layout.DIRECTORY} <= wanted
        else Pool.objects.filter(path__0__in=rows)
    )
    whose = Q(user_id__in=pools.values("pk")) if pools.query.has_filters() else Q()
    members = publishing.by_tree(lookup.with_details(pools))
    paths = {pool.pk: pool.path for tree in members.values() for pool in tree}

    _reset_heads(rows, today)
    for tree, row in rows.items():
        for change in _settings_of(tree, members[tree]):
            _send(row, change)
    moves: dict[int, Moves] = defaultdict(Moves)
    for total in totals(counting(today).filter(whose), today) if paths else ():
        moves[paths[total.user_id][0]].add_fills(paths[total.user_id], total)
    remembered = Order.objects.filter(whose, remembered_on__gte=today - timedelta(days=1))
    _restore_orders(remembered, rows, paths, moves)
    for tree, row in rows.items():
        for some in moves[tree].in_calls(also_review=[pool.pk for pool in members[tree]]):
            _send(row, Change(moves=some))
    _count_unseen_fills(remembered, rows, paths)
    return list(rows.values())


def _reset_heads(rows: Mapping[int, Tree], today: date) -> None:
    shared = {
        **publishing.rate_fields(),
        **publishing.holiday_fields(),
        **dict.fromkeys(("position", "copied", "part"), "0"),
        "status": "closed",
        "date": str(today),
        "previous_date": str(today - timedelta(days=1)),
    }
    for tree, row in rows.items():
        own = {"generation": row.generation, "fills_seq": row.fills_seq, "settings_seq": row.settings_seq}
        fields = {**shared, **own, **publishing.new_stamp(), "swept": shared["rates"]}
        client().hset(layout.head_key(tree), mapping=fields)


def _settings_of(tree: int, members: Sequence[Pool]) -> Iterator[Change]:
    if tree != layout.DIRECTORY:
        return publishing.pool_changes(members, review=False)
    pools = list(Pool.objects.only("name", "parent", "path"))
    return publishing.in_calls(publishing.directory_hashes(pools, ApiKey.objects.filter(revoked_at=None)))


def _restore_orders(
    remembered: QuerySet[Order], rows: Mapping[int, Tree], paths: Paths, moves: dict[int, Moves]
) -> None:
    found = remembered.values_list("user_id", "order_id", "remembered_on", "record").iterator(chunk_size=5000)
    while some := list(islice(found, _RECORDS_PER_CALL)):
        hashes: dict[int, dict[str, dict[str, str]]] = defaultdict(lambda: defaultdict(dict))
        for user_id, order_id, remembered_on, record in some:
            if user_id and user_id in paths:
                path, is_live = paths[user_id], remembered_on == copying.WHILE_LIVE
                name = "live" if is_live else f"ended:{remembered_on}"
                hashes[path[0]][name][layout.order_field(user_id, order_id)] = record
                if is_live:
                    moves[path[0]].add_order(path, records.decode(record)[0])
        for tree, fields in hashes.items():
            _send(rows[tree], Change(hashes=fields))


def _count_unseen_fills(remembered: QuerySet[Order], rows: Mapping[int, Tree], paths: Paths) -> None:
    """Fills and busts that reached Postgres, while what they did to their orders did not."""
    its_order = remembered.filter(user_id=OuterRef("user_id"), order_id=OuterRef("order_id"), accepted=True)
    behind = its_order.filter(counted_seq__lt=Coalesce(OuterRef("voided_seq"), OuterRef("booked_seq")))
    by_user = defaultdict(list)
    for fill in Fill.objects.exclude(order_id="").filter(Exists(behind)):
        by_user[fill.user_id].append(fill)
    for user_id in by_user.keys() & paths.keys():
        row, fills = rows[paths[user_id][0]], by_user[user_id]
        ledger = OrderRecords(row.id, row.generation)
        ledger.load((user_id, fill.order_id) for fill in fills)
        steps = [(step, holder) for step in _steps(fills) if (holder := filling.holder_for(ledger, step))]
        holders = remembered.filter(user_id=user_id, order_id__in={holder.order_id for _, holder in steps})
        counted = dict(holders.values_list("order_id", "counted_seq"))
        unseen = iter([step for step, holder in steps if step.seq > counted[holder.order_id]])
        while some := list(islice(unseen, _FILLS_PER_CALL)):
            ledger = OrderRecords(row.id, row.generation)
            overfills, _ = filling.count_fills(ledger, some)
            freed = ledger.add_to(Moves(), paths).whole()
            _send(row, Change(orders=ledger.writes(), moves=freed, lines=overfills))


def _steps(fills: Sequence[Fill]) -> list[OrderFill]:
    """In the order in which they happened; within one event a bust comes first, as in a correction."""
    signed = [(fill.booked_seq, 1, fill) for fill in fills]
    signed += [(fill.voided_seq, -1, fill) for fill in fills if fill.voided_seq]
    return [
        OrderFill(f.user_id, f.order_id, f.buy_ccy, f.sell_ccy, sign * f.buy_amt, sign * f.sell_amt, seq)
        for seq, sign, f in sorted(signed, key=lambda step: step[:2])
        if f.voided_seq != f.booked_seq
    ]


def _send(row: Tree, change: Change) -> None:
    change.generation = row.generation
    link.change(row.id, change)


def _drop_old_keys() -> None:
    current = {
        str(tree).encode(): name.encode() for tree, name in Tree.objects.values_list("pk", "generation")
    }

    def is_old(key: bytes) -> bool:
        parts = layout.KEY_PARTS.match(key)
        return bool(parts and (parts[1] not in current or parts[2] not in (b"head", current[parts[1]])))

    old = filter(is_old, client().scan_iter(layout.EVERY_KEY, count=1000))
    while some := list(islice(old, 200)):
        pipeline = client().pipeline(transaction=False)
        for key in some:
            pipeline.unlink(key)
        pipeline.execute()
