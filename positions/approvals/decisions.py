"""Deciding on what waits for a second person. An approval and its change commit together, once."""

from collections.abc import Callable
from datetime import date
from decimal import Decimal
from typing import Any

from django.db import transaction

from common import events
from common.access import Caller
from common.errors import Conflict, Forbidden, NotFound, Refused
from common.hooks import Hook
from common.shapes import convert
from positions import calendar, visibility
from positions.approvals import order_requests, pool_requests, requests
from positions.approvals.fill_requests import Terms
from positions.fills import booking
from positions.models import Approval, Fill, Import, Pool
from positions.orders import manual_end
from positions.pools import change_log, change_plan, changes, lookup, stops
from positions.rules import pool_entries, temporary_limits
from rates import fat_finger, table

undo_import = Hook[[Approval, str], None]()

Kind = Approval.Kind
Status = Approval.Status

# A rate that has moved by more since it was to be forced is another case than the one that was put.
_LARGEST_DRIFT = Decimal("1.01")


def find(number: int, scope: str) -> Approval:
    if request := visibility.approvals(scope).filter(pk=number).first():
        return request
    raise NotFound(f"there is no request {number}")


def is_own(request: Approval, caller: Caller) -> bool:
    return not requests.names_of(caller.actor).isdisjoint(request.askers_names)


def approve(number: int, caller: Caller, remark: str = "") -> Approval:
    """One that can no longer be carried out just as it was asked for lapses, with a Conflict."""
    if find(number, caller.pool).kind == Kind.POOLS:
        # A stop that only the runtime holds yet overtakes a request too.
        stops.try_to_record(Pool.objects.filter(parent=None).values_list("pk", flat=True))
    with events.changing():
        requests.lapse_old()
        request = _to_decide(number, caller)
        if is_own(request, caller):
            raise Forbidden(f"{request} is your own, and needs a second person")
        if request.status == Status.PENDING:
            try:
                with transaction.atomic():
                    requests.close(request, Status.APPROVED, actor=caller.actor, remark=remark)
                    _CARRY_OUT[Kind(request.kind)](request, request.both_names)
            except Refused as refused:
                requests.lapse(request, str(refused))
    if _required(request, Status.APPROVED).kind == Kind.ORDER:
        manual_end.end_as_approved(request)  # Only now: the runtime does not roll back.
    return request


def reject(number: int, caller: Caller, remark: str = "") -> Approval:
    """Whoever asked may do so too."""
    with events.changing():
        request = _to_decide(number, caller)
        requests.close(request, Status.REJECTED, actor=caller.actor, remark=remark)
    return _required(request, Status.REJECTED)


def _to_decide(number: int, caller: Caller) -> Approval:
    request = find(number, caller.pool)
    if caller.pool and not lookup.subtree(caller.pool).filter(name=request.scope).exists():
        raise Forbidden(f"{request} was made from above your subtree, and is decided there")
    # Old ones lapse without the lock of settings.
    return Approval.objects.select_for_update().get(pk=number)


def _required(request: Approval, status: Approval.Status) -> Approval:
    if request.status == Status.LAPSED:
        raise Conflict(f"{request} has lapsed: {request.remark}")
    if request.status != status:
        raise Conflict(f"{request} has been {request.status} already, by {request.decided_by}")
    return request


def _change_pools(request: Approval, actor: str) -> None:
    held, now = request.terms["changes"], calendar.now()
    entries_asked = (
        new for one in held.values() for key, (_, new) in one.items() if key.startswith("temporary.")
    )
    asked = [step for entry in entries_asked for step in pool_entries.steps(entry)]
    if not all(one.holds(now) for one in convert(asked, list[temporary_limits.TemporaryLimit])):
        raise Conflict("the time of its temporary limit has passed")
    wanted = []
    for name, entries in held.items():
        pool = lookup.definition(lookup.find(name, request.scope))
        if pool_requests.differs(pool, entries):
            raise Conflict(f"{name} has changed since")
        wanted.append(pool_entries.with_entries(pool, {key: new for key, (_, new) in entries.items()}))
    change_log.commit(change_plan.plan(wanted, request.scope), actor=actor, reason=request.reason)


def _delete(request: Approval, actor: str) -> None:
    (name,) = request.terms["rests_on"]
    change_log.commit_deletion(changes.find_deletable(name), actor=actor, reason=request.reason)


def _adjust(request: Approval, actor: str) -> None:
    terms = dict(request.terms)
    terms["amount"] = Decimal(terms["amount"])
    terms["settle_date"] = terms["settle_date"] and date.fromisoformat(terms["settle_date"])
    booking.adjust(**terms, actor=actor, scope=request.scope, reason=request.reason, is_approved=True)


def _book(request: Approval, actor: str) -> None:
    terms = convert(request.terms, Terms)
    by: dict[str, Any] = {
        "actor": actor,
        "scope": request.scope,
        "reason": request.reason,
        "approved": frozenset(terms.voids),
    }
    before = events.last_seq()
    outcomes: list[object] = [booking.book(terms.fills, **by)]
    if record := Import.objects.filter(approval=request.pk).first():
        # So that undoing the import takes them too.
        ids = [fill.exec_id for fill in terms.fills]
        booked = Fill.objects.filter(
            booked_seq__gt=before, user__in=record.users or (), exec_id__in=ids, corrects=""
        )
        booked.update(of_import=record.pk)
    for user, exec_id, day, venue in terms.busts:
        outcomes.append(booking.bust(user, exec_id, day, venue_name=venue, with_correction=False, **by))
    if any(isinstance(outcome, Approval) for outcome in outcomes):
        raise Conflict("it would now undo another fill than it named")


def _force(request: Approval, actor: str) -> None:
    moves, now = request.terms["rates"], table.current_rates()
    for code, (old, _) in moves.items():
        if code in now and not (old and fat_finger.within(_LARGEST_DRIFT, Decimal(old), now[code])):
            raise Conflict(f"{code} has moved since")
    table.update(
        {code: new for code, (_, new) in moves.items()},
        decimals=request.terms["decimals"],
        quoted_per=request.terms.get("quoted_per"),
        actor=actor,
        reason=request.reason,
        force=True,
        is_approved=True,
    ).require()


def _check_order(request: Approval, _: str) -> None:
    if not manual_end.is_as_asked(request):
        raise Conflict(order_requests.CHANGED)


_CARRY_OUT: dict[Kind, Callable[[Approval, str], None]] = {
    Kind.POOLS: _change_pools,
    Kind.DELETION: _delete,
    Kind.ADJUSTMENT: _adjust,
    Kind.FILLS: _book,
    Kind.RATES: _force,
    Kind.ORDER: _check_order,
    Kind.UNDO: undo_import,
}
