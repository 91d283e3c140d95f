"""Booking, correcting and busting fills. Each call is one event, and returns once that is in force.

In a tree with four eyes, what makes or undoes an adjustment returns its request for approval instead.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from datetime import date
from decimal import Decimal

from django.db.transaction import atomic

from common import events
from common.amounts import ZERO, plain
from common.errors import Refused
from common.shapes import AmountOrZero
from positions import calendar
from positions.approvals import fill_requests, requests
from positions.fills import fill_context, group_commit, named_orders
from positions.fills.booking_transaction import Moved, Request
from positions.models import Approval, Fill
from positions.rules.fills.fill_book import Book, Bust, NeedsApproval, Outcome, Report, Rights
from positions.rules.fills.fill_terms import Context, NewFill
from rates.fat_finger import RESERVE

_ATTEMPTS = 3


class _Held(Refused):
    def __init__(self, reports: list[NeedsApproval]) -> None:
        super().__init__("it needs approval")
        self.reports = reports


def transaction() -> AbstractContextManager[None]:
    """For what must be stored together with some fills. They are in force once it has ended."""
    return atomic()


def book(
    fills: Sequence[NewFill],
    *,
    actor: str,
    within: str = "",
    reason: str = "",
    may_adjust: bool = True,
    key: str = "",
    approved: frozenset[int] | None = None,
) -> list[Outcome] | Approval:
    """Book all, in order, or none. `within` is the caller's pool; `key`, the digest of its key."""
    try:
        return _book(fills, Rights(may_adjust=may_adjust, approved=approved), actor, within, reason, key)
    except _Held as held:
        return fill_requests.ask(held.reports, actor=actor, reason=reason, within=within)


def _book(
    fills: Sequence[NewFill], rights: Rights, actor: str, within: str, reason: str, key: str
) -> list[Outcome]:
    def act(book: Book, known: Context) -> list[Outcome]:
        outcomes: list[Outcome] = []
        held = []
        for index, fill in enumerate(fills):
            try:
                outcomes.append(book.fill(fill, known, rights))
            except NeedsApproval as needs:
                held.append(needs)
            except Refused as refused:
                place = f"[{index}]." if len(fills) > 1 else ""
                raise type(refused)(refused.message, place + refused.field) from None
        if held and set(outcomes) - {"seen"}:
            # A trade is a fact, and must not wait with it.
            raise Refused(f"{held[0]}, so send it apart from other fills")
        if held:
            raise _Held(held)
        return outcomes

    return _carry_out(fills, act, actor, within, reason, key) if fills else []


def bust(
    user: str,
    exec_id: str,
    trade_date: date,
    *,
    venue_name: str | None = None,
    actor: str,
    within: str = "",
    reason: str = "",
    may_adjust: bool = True,
    key: str = "",
    with_correction: bool = True,
    approved: frozenset[int] | None = None,
) -> Outcome | Approval:
    """Of a fill that has been corrected, it busts the correction, unless told not to."""
    report, rights = (
        Bust(user, None, venue_name, exec_id, trade_date),
        Rights(may_adjust=may_adjust, approved=approved),
    )

    def act(book: Book, known: Context) -> list[Outcome]:
        return [book.bust(report, known, rights, with_correction=with_correction)]

    try:
        return _carry_out([report], act, actor, within, reason, key)[0]
    except NeedsApproval as needs:
        return fill_requests.ask([needs], actor=actor, reason=reason, within=within)


def adjust(
    user: str,
    currency: str,
    amount: Decimal,
    *,
    adjustment_id: str,
    settle_date: date | None = None,
    actor: str,
    within: str = "",
    reason: str,
    is_approved: bool = False,
) -> Outcome | Approval:
    """Move a position by a signed amount, as an internal fill. The caller's id makes a retry safe."""
    if not reason.strip():
        raise Refused("is required", "reason")
    if not amount:
        raise Refused("must not be 0", "amount")
    try:
        size = AmountOrZero.parse(amount.copy_abs())
    except Refused as refused:
        raise Refused(refused.message, "amount") from None
    # A fill has two currencies; the one that does not move gets nothing.
    legs = [(currency, size), ("EUR" if currency == RESERVE else RESERVE, AmountOrZero(ZERO))]
    (buy_ccy, buy_amt), (sell_ccy, sell_amt) = legs if amount > 0 else legs[::-1]
    with events.changing():
        # A retry after a roll must find the first try.
        first_try = Fill.objects.filter(user__name=user, exec_id=adjustment_id, venue_name="internal").first()
        fill = NewFill(
            user=user,
            exec_id=adjustment_id,
            venue_name="internal",
            internal=True,
            trade_date=first_try.trade_date if first_try else calendar.today(),
            settle_date=settle_date,
            buy_ccy=buy_ccy,
            buy_amt=buy_amt,
            sell_ccy=sell_ccy,
            sell_amt=sell_amt,
        )
        with suppress(_Held):
            return _book(
                [fill], Rights(approved=frozenset() if is_approved else None), actor, within, reason, ""
            )[0]
        # Not as that fill: it is dated when it is approved, which may be after a roll.
        terms = {
            "user": user,
            "currency": currency,
            "amount": plain(amount),
            "adjustment_id": adjustment_id,
            "settle_date": settle_date,
        }
        settles = f", settling on {settle_date}" if settle_date else ""
        line = f"{user}: adjust by {'+' * (amount > 0)}{plain(amount)} {currency} ({adjustment_id}{settles})"
        return requests.ask(
            Approval.Kind.ADJUSTMENT, terms, [line], actor=actor, reason=reason, pool=user, within=within
        )


def _carry_out(
    reports: Sequence[Report],
    act: Callable[[Book, Context], list[Outcome]],
    actor: str,
    within: str,
    reason: str,
    key: str,
) -> list[Outcome]:
    for _ in range(_ATTEMPTS):
        places = fill_context.places({fill_context.place_key(report) for report in reports})
        named = {
            (place, report.order_id)
            for report in reports
            if isinstance(report, NewFill)
            and report.order_id
            and (place := places.get(fill_context.place_key(report)))
        }
        request = Request(reports, act, places, named_orders.find(named), actor, within, reason, key)
        group_commit.commit(request)
        if not isinstance(request.error, Moved):
            break
    if request.error:
        raise request.error
    return request.outcomes
