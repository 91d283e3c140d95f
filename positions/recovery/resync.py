"""After the runtime may have lost orders, a gateway says which of its user's orders are live."""

from collections.abc import Sequence
from itertools import islice

import msgspec
from django.db.models import Sum
from msgspec.structs import replace

from common.access import Caller
from common.amounts import ZERO
from common.errors import Refused, Unavailable
from common.locks import Lock, holding
from positions.models import Fill, Order, Pool, Tree
from positions.orders import copying, reports
from positions.pools import changes, lookup
from positions.recovery import catching_up
from positions.rules import life, records
from positions.rules.definitions import first_repeat
from positions.rules.pricing import User, price_order
from positions.rules.requests import OrderTerms, check_terms
from positions.runtime import cache, heads
from positions.runtime.order_records import OrderRecords

_ORDERS_PER_CALL = 100
# A live order is a fact. These faults would stop a new order, but do not undo one.
_FORGIVEN = {"PRICE_RANGE", "SETTLE_DATE"}


class Resynced(msgspec.Struct):
    """`adopted`: now reserved. `ended`: was live here but not listed. `unlisted`: the same, but kept."""

    adopted: list[str] = []
    ended: list[str] = []
    unlisted: list[str] = []


def resync(user: str, orders: Sequence[OrderTerms], caller: Caller) -> Resynced:
    """Orders that are not listed end only while a resync is due: a late retry must not free newer ones."""
    check_terms(orders, "orders[{}].")
    if repeated := first_repeat(terms.order_id for terms in orders):
        raise Refused(f"{repeated!r} is listed twice", "orders")
    # No fill is applied and no tree rebuilt between reading the orders and lifting the block.
    with catching_up.applying():
        catching_up.keep_in_step()
        result = Resynced()
        cache.retrying(lambda: _bring_in_line(user, orders, caller, result))
        pool = lookup.find(user)
        _copy_everything(pool.tree)
        summary = f"{user} resynced: {len(result.adopted)} order(s) adopted, {len(result.ended)} ended"
        changes.set_resync([pool], False, summary=summary, actor=caller.actor)
        catching_up.apply_pending()
    return result


def release(user: str, *, actor: str, reason: str, within: str = "") -> None:
    """A risk manager lets a user trade again without its gateway's list."""
    if not reason.strip():
        raise Refused("is required", "reason")
    changes.set_resync(
        [lookup.find(user, within)], False, summary=f"Released {user}", actor=actor, reason=reason
    )


def _bring_in_line(name: str, orders: Sequence[OrderTerms], caller: Caller, result: Resynced) -> None:
    tree, user = reports.locate_user(name, caller)
    listed = []
    for index, terms in enumerate(orders):
        order, faults = price_order(terms, user, tree.market)
        if fatal := [fault.code for fault in faults if fault.code not in _FORGIVEN]:
            raise Refused(f"cannot be reserved: {fatal[0]}", f"orders[{index}]")
        listed.append(order)
    _copy_everything(tree.tree)
    is_due = Pool.objects.get(pk=user.id).resync_required
    remaining, kept = iter(listed), set()
    while some := list(islice(remaining, _ORDERS_PER_CALL)):
        ledger = OrderRecords(tree.tree)
        ledger.load((user.id, order.order_id) for order in some)
        adopted = [order.order_id for order in some if _adopt(order, ledger, tree.tree, is_due)]
        kept |= {ledger.holder_of(ledger.finder(user.id)(order.order_id)).order_id for order in some}
        reports.write(tree, ledger, [user])
        result.adopted += adopted
    unlisted = sorted(_live_ids(user) - kept)
    if not is_due:
        result.unlisted = unlisted
    for start in range(0, len(unlisted), _ORDERS_PER_CALL) if is_due else ():
        ledger, ids = OrderRecords(tree.tree), unlisted[start : start + _ORDERS_PER_CALL]
        find = ledger.finder(user.id)
        ledger.load((user.id, order_id) for order_id in ids)
        for order in map(find, ids):
            ledger.put(life.end(order, "canceled", find) if order.status == "live" else ())
        reports.write(tree, ledger, [user])
        result.ended += ids


def _adopt(order: records.Order, ledger: OrderRecords, tree: int, is_due: bool) -> bool:
    """Reserve a listed order that is not live here, less what has been filled of it."""
    known = ledger.get(order.user_id, order.order_id)
    if known and (known.is_live or not is_due or known.status != "refused"):
        return False
    seq = Tree.objects.get(pk=tree).fills_seq
    ids = [order.order_id, order.replaces or order.order_id]
    fills = Fill.objects.filter(
        user=order.user_id, order_id__in=ids, buy_ccy=order.buy_ccy, sell_ccy=order.sell_ccy
    )
    counted = fills.filter(booked_seq__lte=seq).exclude(voided_seq__lte=seq)
    filled = counted.aggregate(sum=Sum("buy_amt" if order.side == "buy" else "sell_amt"))["sum"] or ZERO
    # Under the date of its first decision, so that Postgres' row of it goes on.
    order = replace(order, business_date=known.business_date) if known else order
    ledger.put(life.after_fill(order, filled, seq, ledger.finder(order.user_id)))
    return True


def _live_ids(user: User) -> set[str]:
    live = Order.objects.filter(
        user=user.name, user_id=user.id, status="live", remembered_on=copying.WHILE_LIVE
    )
    return set(live.values_list("order_id", flat=True))


def _copy_everything(tree: int) -> None:
    with holding(Lock.COPY_ORDERS):
        try:
            copying.copy_tree(Tree.objects.get(pk=tree), heads.read([tree])[tree].position)
        except copying.StreamBroken:
            raise Unavailable("the runtime has lost orders again") from None
