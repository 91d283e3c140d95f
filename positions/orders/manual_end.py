"""A risk manager ends an order that its gateway never will."""

import hashlib
from dataclasses import dataclass
from typing import Literal

import msgspec
from redis.exceptions import RedisError

from common import events
from common.access import Caller
from common.amounts import plain
from common.errors import Conflict, NotFound, NotInForce, Refused, Unavailable
from common.models import Event, Role
from common.outages import outage
from positions.approvals import order_requests, pool_requests, requests
from positions.models import Approval
from positions.orders import order_events
from positions.pools import lookup
from positions.rules.orders import reservation
from positions.rules.orders.manual_end import after_ending
from positions.rules.orders.order_legs import User
from positions.rules.orders.records import Order
from positions.runtime import tree_cache
from positions.runtime.order_records import OrderRecords
from positions.runtime.tree_cache import CachedTree

ENDED = "order.ended"
NOT_ENDED = "order.not_ended"


class Ended(msgspec.Struct, omit_defaults=True):
    """`awaiting_fills` is the quantity that the venue has announced, and that stays reserved.

    `pending`: it waits for a second person, as the request `approval`.
    """

    order_id: str
    outcome: Literal["ended", "unchanged", "pending"]
    awaiting_fills: str
    approval: int | None = None


def end(user: str, order_id: str, caller: Caller, *, reason: str, write_off: bool = False) -> Ended:
    """Free the order and its unanswered replaces. Nothing is sent to the venue. Safe to repeat."""
    if not reason.strip():
        raise Refused("is required", "reason")
    pool = lookup.find(user, caller.pool)
    request = _Request(pool.name, order_id, caller, reason, write_off)
    if not pool_requests.has_four_eyes(pool):
        return _carry_out(request)
    *_, current, changed = tree_cache.retrying(request.read)
    if not changed:
        return Ended(order_id, "unchanged", plain(current.unbooked))
    waiting = order_requests.ask(current, changed[0], write_off=write_off, caller=caller, reason=reason)
    return Ended(order_id, "pending", plain(current.unbooked), waiting.pk)


def is_as_asked(asked: Approval) -> bool:
    """Whether the order is still as it was when its end was asked for."""
    try:
        return bool(tree_cache.retrying(_of_approval(asked).read)[-1])
    except Refused:
        return False


def end_as_approved(approved: Approval) -> None:
    """After the approval has committed. Safe to repeat."""
    request = _of_approval(approved)
    if is_as_asked(approved):
        _carry_out(request)
    elif not Event.objects.filter(kind=ENDED, pool=request.user, data__approval=approved.pk).exists():
        raise Conflict(f"{approved} is approved, but the order has changed since, and was left as it is")


def lapse_overtaken() -> None:
    for asked in requests.pending().filter(kind=Approval.Kind.ORDER):
        if not is_as_asked(asked):
            requests.lapse(asked, order_requests.CHANGED)


def _of_approval(asked: Approval) -> "_Request":
    terms, caller = asked.terms, Caller(asked.both_names, Role.RISK, asked.scope)
    return _Request(terms["user"], terms["order_id"], caller, asked.reason, terms["write_off"], asked)


def _carry_out(request: "_Request") -> Ended:
    try:
        return tree_cache.retrying(request.attempt)
    except Conflict:
        request.retract()
        raise
    except (RedisError, Unavailable) as error:
        if request.is_logged:
            raise NotInForce(outage(error)) from error
        raise


@dataclass
class _Request:
    user: str
    order_id: str
    caller: Caller
    reason: str
    write_off: bool
    approval: Approval | None = None
    is_logged: bool = False

    def read(self) -> tuple[CachedTree, User, OrderRecords, Order, list[Order]]:
        """Ends with the order's current record, and the records as they are to be."""
        tree, owner = order_events.locate_user(self.user, self.caller)
        found = OrderRecords(tree.id).load([(owner.id, self.order_id)])
        named = found.get(owner.id, self.order_id)
        if named is None or named.status == "refused":
            raise NotFound(f"{self.user} has no accepted order {self.order_id!r}")
        current = found.current_of(named)
        if self.approval and self.approval.terms["state"] != order_requests.state_of(current):
            raise Conflict(order_requests.CHANGED)
        return (
            tree,
            owner,
            found,
            current,
            after_ending(named, current, found.finder(owner.id), write_off=self.write_off),
        )

    def attempt(self) -> Ended:
        tree, owner, found, current, changed = self.read()
        if not changed:
            if current.status != "canceled":
                self.retract()
            return Ended(self.order_id, "unchanged", plain(current.unbooked))
        # The log first: a crash in between must not leave a reservation freed in nobody's name.
        if not self.is_logged:
            self._log(current, f"{tree.cached.generation} {found.text(current)}")
            self.is_logged = True
        found.put(changed)
        order_events.write(tree, found, [owner])
        return Ended(self.order_id, "ended", plain(changed[0].unbooked))

    def retract(self) -> None:
        """The venue's word came between the log and the runtime."""
        if self.is_logged:
            summary = f"Order {self.order_id} of {self.user} changed meanwhile, and was left as it is"
            with events.changing():
                events.record(NOT_ENDED, summary, actor=self.caller.actor, pool=self.user)

    def _log(self, order: Order, state: str) -> None:
        """Once for each state of the order: a resync may bring it back, to be ended again."""
        buying, selling = reservation.unfilled(order)
        data = {
            "order_id": order.order_id,
            "sender": order.sender,
            "buying": f"{plain(buying)} {order.buy_ccy}",
            "selling": f"{plain(selling)} {order.sell_ccy}",
            "written_off": plain(order.unbooked) if self.write_off else "0",
            "state": hashlib.sha256(state.encode()).hexdigest()[:16],
            **({"approval": self.approval.pk} if self.approval else {}),
        }
        by = {"actor": self.caller.actor, "pool": self.user, "reason": self.reason}
        name, fills = f"order {order.order_id} of {self.user}", f"{plain(order.unbooked)} {order.currency}"
        summary = f"Ended {name} by hand"
        if not order.is_live:
            summary = f"Wrote off announced fills of {fills} for {name}"
        elif self.write_off and order.unbooked:
            summary += f", and wrote off announced fills of {fills}"
        with events.changing():
            if not Event.objects.filter(kind=ENDED, data=data, **by).exists():
                events.record(ENDED, summary, data=data, **by)  # type: ignore[arg-type]
