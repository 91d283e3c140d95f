"""Ending an order by hand, kept as a request for a second person."""

from common.access import Caller
from common.amounts import plain
from positions.approvals import requests
from positions.models import Approval
from positions.rules.orders.records import Order

CHANGED = "the order has changed since"


def state_of(order: Order) -> list[str]:
    """A request holds only for the order as its asker saw it. A roll or a resync alone changes nothing."""
    amounts = map(plain, (order.filled, order.unbooked))
    replaces = (version.order_id for version in order.pending)
    return [order.order_id, str(order.business_date), order.status, str(order.fills_seq), *amounts, *replaces]


def ask(order: Order, ended: Order, *, write_off: bool, caller: Caller, reason: str) -> Approval:
    what = f"order {order.order_id} ({order.side} {plain(order.quantity)} {order.currency} in {order.symbol})"
    lines = [f"{order.user}: end {what}"] * order.is_live
    if ended.unbooked != order.unbooked:
        lines.append(
            f"{order.user}: write off announced fills of {plain(order.unbooked)} {order.currency} on {what}"
        )
    terms = {"user": order.user, "order_id": order.order_id, "write_off": write_off, "state": state_of(order)}
    return requests.ask(
        Approval.Kind.ORDER,
        terms,
        lines,
        actor=caller.actor,
        reason=reason,
        pool=order.user,
        scope=caller.pool,
    )
