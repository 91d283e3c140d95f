"""After the runtime may have lost orders, each gateway says which of its user's orders are live."""

from collections.abc import Sequence
from datetime import timedelta
from decimal import Decimal
from functools import partial
from typing import Any

import msgspec
from django.db import transaction
from django.db.models import Q, Sum
from django.utils import timezone

from common import events
from common.access import Caller, key_caller
from common.amounts import ZERO
from common.errors import Conflict, Refused, Unavailable
from common.models import ApiKey
from common.postgres import statements
from common.postgres.locks import Lock, holding
from positions import outbox
from positions.models import Fill, Order, Pool, Tree
from positions.orders import archive, order_events
from positions.pools import lookup, restore_hold, user_blocks
from positions.recovery import sync
from positions.rules.orders import live_order_list, order_lifecycle, records
from positions.rules.orders.order_legs import User, price_order
from positions.rules.orders.order_messages import ListedOrder, OrderTerms, check_terms
from positions.rules.pool_definition import first_repeat
from positions.runtime import heads, tree_cache
from positions.runtime.order_records import OrderRecords
from positions.runtime.tree_cache import CachedTree

RISK_MANAGER = "a risk manager"

_ORDERS_PER_CALL = 100
# A live order is a fact. These faults would stop a new order, but do not undo one.
_FORGIVEN = {"PRICE_RANGE", "SETTLE_DATE", "NO_LIMIT"}
# A key that has sent an order this lately may have sent one that is lost.
_RECENTLY = timedelta(hours=24)


class Resynced(msgspec.Struct, omit_defaults=True):
    """`adopted`: now reserved. `ended`: was live here but not listed. `unlisted`: the same, but kept.

    `awaiting` names the other keys that must answer before the user trades again, or "a risk manager".
    """

    adopted: list[str]
    ended: list[str]
    unlisted: list[str]
    awaiting: list[str] = []


def resync(
    user: str, orders: Sequence[OrderTerms], caller: Caller, *, may_lack_orders: bool = False
) -> Resynced:
    """Orders that are not listed end only while a resync is due: a late retry must not free newer ones."""
    check_terms(orders, "orders[{}].")
    if repeated := first_repeat(terms.order_id for terms in orders):
        raise Refused(f"{repeated!r} is listed twice", "orders")
    # No tree is rebuilt between reading the orders and lifting the block.
    with sync.applying():
        sync.keep_in_step()
        if (may_lack_orders or restore_hold.pending()) and lookup.find(user, caller.pool).resync_required:
            return Resynced([], [], [], awaiting=[RISK_MANAGER])
        result = Resynced([], [], [])
        tree_cache.retrying(lambda: _bring_in_line(user, orders, caller, result))
        _copy_everything(lookup.find(user).tree)
        _note_answer(user, caller.actor, result)
        sync.apply_pending()
    return result


def release(user: str, *, actor: str, reason: str, scope: str = "") -> None:
    """A risk manager lets a user trade again without its gateways' lists."""
    if not reason.strip():
        raise Refused("is required", "reason")
    if restore_hold.pending():
        raise Conflict("a backup was restored: first confirm that the fills since then are in")
    user_blocks.set_resync(
        [lookup.find(user, scope)], False, summary=f"Released {user}", actor=actor, reason=reason
    )


def _bring_in_line(name: str, orders: Sequence[OrderTerms], caller: Caller, result: Resynced) -> None:
    tree, user = order_events.locate_user(name, caller)
    listed = []
    for index, terms in enumerate(orders):
        order, faults = price_order(terms, user, tree.market, caller.actor)
        if fatal := [fault.code for fault in faults if fault.code not in _FORGIVEN]:
            raise Refused(f"cannot be reserved: {fatal[0]}", f"orders[{index}]")
        order.filled = Decimal((isinstance(terms, ListedOrder) and terms.filled) or 0)
        listed.append(order)
    is_due, kept = Pool.objects.get(pk=user.id).resync_required, set()
    for start in range(0, len(listed), _ORDERS_PER_CALL):
        kept |= _adopt(listed[start : start + _ORDERS_PER_CALL], tree, user, is_due, result)
    _copy_everything(tree.id)
    ids = {order.order_id for order in listed}
    own = _live_ids(user, caller.actor)
    if not is_due:
        result.unlisted = sorted(own - kept)
    for start in range(0, len(own), _ORDERS_PER_CALL) if is_due else ():
        some = sorted(own)[start : start + _ORDERS_PER_CALL]
        found = OrderRecords(tree.id).load((user.id, order_id) for order_id in some)
        find, ended = found.finder(user.id), []
        for order in (order for order_id in some if (order := find(order_id)).status == "live"):
            if order.order_id not in kept:
                found.put(order_lifecycle.end(order, "canceled", find))
                ended.append(order.order_id)
            for answered, event in live_order_list.lost_answers(order, ids) if order.order_id in kept else ():
                named = find(answered)
                found.put(order_lifecycle.after_event(named, found.current_of(named), event, find))
        order_events.write(tree, found, [user])
        result.ended += ended


def _adopt(
    listed: list[records.Order], tree: CachedTree, user: User, is_due: bool, result: Resynced
) -> set[str]:
    """Reserve the listed orders that are not live here. Returns the ids that have their reservations."""
    names = {name for order in listed for name in (order.order_id, order.replaces) if name}
    with transaction.atomic():
        # With every fill applied and none coming, each is either counted here or frees its order later.
        statements.run(outbox.lock_trees([tree.id]))
        seq = outbox.ends([tree.id])[tree.id]
        outbox.catch_up(tree.id, seq)
        fills = Fill.objects.filter(
            user=user.id,
            order_id__in=names,
            validity=True,
            trade_date__gte=tree.market.today - timedelta(days=1),
        ).exclude(order_id="")
        legs = fills.annotate(is_whole=Q(is_larger_leg__isnull=False))
        sums = legs.values_list("order_id", "buy_ccy", "sell_ccy", "is_whole").annotate(
            Sum("buy_amt"), Sum("sell_amt")
        )
        recent = {row[:4]: row[4:] for row in sums}
        found, adopted = OrderRecords(tree.id).load((user.id, name) for name in names), []
        for order in listed:
            known, replaced = (
                found.get(user.id, name) if name else None for name in (order.order_id, order.replaces)
            )
            here = live_order_list.RecordedOrder(
                known, known and found.current_of(known), replaced and found.current_of(replaced)
            )
            changed, is_adopted = live_order_list.after_listing(
                order, here, partial(_filled_under, order, recent), seq, found.finder(user.id), is_due
            )
            found.put(changed)
            adopted += [order.order_id] * is_adopted
        order_events.write(tree, found, [user])
    result.adopted += adopted
    return {found.current_of(found.finder(user.id)(order.order_id)).order_id for order in listed}


def _filled_under(
    order: records.Order, recent: dict[Any, Any], order_id: str | None
) -> live_order_list.Filled:
    def dealt(buy: str, sell: str, is_whole: bool) -> Decimal:
        bought, sold = recent.get((order_id or "", buy, sell, is_whole), (ZERO, ZERO))
        return Decimal(bought if buy == order.currency else sold)

    whole, alone = (dealt(order.buy_ccy, order.sell_ccy, is_whole) for is_whole in (True, False))
    if order.far:
        return live_order_list.Filled(whole, alone, dealt(order.sell_ccy, order.buy_ccy, False))
    return live_order_list.Filled(whole + alone)


def _is_in_use(senders: set[str]) -> set[str]:
    """Leaves out revoked keys, and orders that remember none."""
    in_force = {
        key_caller(*key).actor
        for key in ApiKey.objects.filter(revoked_at=None).values_list("name", "role", "pool")
    }
    return {sender for sender in senders if sender in in_force or (sender and not sender.startswith("key:"))}


def _live_ids(user: User, sender: str) -> set[str]:
    """Of this sender's orders, and of those that nobody else answers for."""
    live = Order.objects.filter(
        user=user.name, user_id=user.id, status="live", remembered_on=archive.WHILE_LIVE
    )
    senders = dict(live.values_list("order_id", "sender"))
    others = _is_in_use(set(senders.values())) - {sender}
    return {order_id for order_id in senders if senders[order_id] not in others}


def _note_answer(name: str, sender: str, result: Resynced) -> None:
    with events.changing():
        pool = lookup.find(name)
        if not pool.resync_required:
            return
        lately = Q(decided_at__gte=(pool.resync_asked_at or timezone.now()) - _RECENTLY)
        theirs = Order.objects.filter(
            lately | Q(remembered_on=archive.WHILE_LIVE), user=name, user_id=pool.pk
        )
        answered = {*pool.resynced_by, sender}
        result.awaiting = sorted(
            _is_in_use(set(theirs.values_list("sender", flat=True).distinct())) - answered
        )
        summary = f"{name} resynced: {len(result.adopted)} order(s) adopted, {len(result.ended)} ended"
        if not result.awaiting:
            user_blocks.set_resync([pool], False, summary=summary, actor=sender)
        elif sender not in pool.resynced_by:
            Pool.objects.filter(pk=pool.pk).update(resynced_by=sorted(answered))
            summary += f"; it still awaits {', '.join(result.awaiting)}"
            events.record("resync.answered", summary, actor=sender, pool=name)


def _copy_everything(tree: int) -> None:
    with holding(Lock.COPY_ORDERS):
        try:
            archive.copy_tree(Tree.objects.get(pk=tree), heads.read([tree])[tree].position)
        except archive.StreamBroken:
            raise Unavailable("the runtime has lost orders again") from None
