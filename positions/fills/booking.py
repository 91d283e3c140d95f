"""Booking, correcting and busting fills. Each call is one event, and returns once that is in force.

In a tree with four eyes, what makes or undoes an adjustment returns its request for approval instead.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date
from decimal import Decimal

from common import events
from common.amounts import ZERO, plain
from common.errors import Refused
from common.shapes import AmountOrZero
from positions import calendar
from positions.approvals import fill_requests
from positions.fills import fill_context, group_commit, named_orders
from positions.fills.booking_transaction import Request, Sender, UserMoved
from positions.models import Approval, Fill
from positions.rules.fills.fill_book import AllNeedApproval, Bust, Outcome, Report, Rights
from positions.rules.fills.fill_terms import NewFill
from rates.fat_finger import RESERVE

_ATTEMPTS = 3


def book(
    fills: Sequence[NewFill],
    *,
    actor: str,
    scope: str = "",
    reason: str = "",
    may_adjust: bool = True,
    key: str = "",
    approved: frozenset[int] | None = None,
    on_commit: Callable[[], object] | None = None,
) -> list[Outcome] | Approval:
    """Book all, in order, or none. `scope` is the caller's pool; `key`, the digest of its key."""
    rights = Rights(scope, may_adjust=may_adjust, approved=approved)
    try:
        return _submit(fills, rights, Sender(actor, reason, key, on_commit)) if fills else []
    except AllNeedApproval as held:
        return fill_requests.ask(held.reports, actor=actor, reason=reason, scope=scope)


def bust(
    user: str,
    exec_id: str,
    trade_date: date,
    *,
    venue_name: str | None = None,
    actor: str,
    scope: str = "",
    reason: str = "",
    may_adjust: bool = True,
    key: str = "",
    with_correction: bool = True,
    approved: frozenset[int] | None = None,
) -> Outcome | Approval:
    """Of a fill that has been corrected, it busts the correction, unless told not to."""
    report = Bust(user, None, venue_name, exec_id, trade_date, with_correction)
    rights = Rights(scope, may_adjust=may_adjust, approved=approved)
    try:
        return _submit([report], rights, Sender(actor, reason, key))[0]
    except AllNeedApproval as held:
        return fill_requests.ask(held.reports, actor=actor, reason=reason, scope=scope)


def bust_from_venue(report: Bust, *, actor: str, reason: str = "") -> None:
    try:
        _submit([report], Rights(), Sender(actor, reason))
    except AllNeedApproval as held:
        fill_requests.ask(held.reports, actor=actor, reason=reason, scope="")


def adjust(
    user: str,
    currency: str,
    amount: Decimal,
    *,
    adjustment_id: str,
    settle_date: date | None = None,
    actor: str,
    scope: str = "",
    reason: str,
    is_approved: bool = False,
) -> Outcome | Approval:
    """Move a position by a signed amount, as an internal fill. The caller's id makes a retry safe."""
    if not reason.strip():
        raise Refused("is required", "reason")
    with events.changing():
        # A retry after a roll must find the first try.
        first_try = Fill.objects.filter(user__name=user, exec_id=adjustment_id, venue_name="internal").first()
        traded = first_try.trade_date if first_try else calendar.today()
        fill = adjustment(user, currency, amount, adjustment_id, traded, settle_date)
        with suppress(AllNeedApproval):
            rights = Rights(scope, approved=frozenset() if is_approved else None)
            return _submit([fill], rights, Sender(actor, reason))[0]
        terms = fill_requests.Adjustment(user, currency, plain(amount), adjustment_id, settle_date)
        return fill_requests.ask_to_adjust(terms, actor=actor, reason=reason, scope=scope)


def adjustment(
    user: str, currency: str, amount: Decimal, exec_id: str, trade_date: date, settle_date: date | None
) -> NewFill:
    if not amount:
        raise Refused("must not be 0", "amount")
    try:
        size = AmountOrZero.parse(amount.copy_abs())
    except Refused as refused:
        raise Refused(refused.message, "amount") from None
    # A fill has two currencies; the one that does not move gets nothing.
    legs = [(currency, size), ("EUR" if currency == RESERVE else RESERVE, AmountOrZero(ZERO))]
    (buy_ccy, buy_amt), (sell_ccy, sell_amt) = legs if amount > 0 else legs[::-1]
    return NewFill(
        user=user,
        exec_id=exec_id,
        venue_name="internal",
        internal=True,
        trade_date=trade_date,
        settle_date=settle_date,
        buy_ccy=buy_ccy,
        buy_amt=buy_amt,
        sell_ccy=sell_ccy,
        sell_amt=sell_amt,
    )


def _submit(reports: Sequence[Report], rights: Rights, sender: Sender) -> list[Outcome]:
    for _ in range(_ATTEMPTS):
        places = fill_context.places({fill_context.place_key(report) for report in reports})
        orders = named_orders.of_reports(reports, places)
        with suppress(UserMoved):
            return group_commit.commit(Request(reports, rights, sender, places, orders))
    raise UserMoved
