"""Booking, correcting and busting fills. Each is one transaction with one event."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from decimal import Decimal
from typing import Literal

from django.db.models import Q

from common import events
from common.amounts import ZERO, plain
from common.errors import Conflict, NotFound, Refused
from common.shapes import AmountOrZero
from positions import calendar
from positions.fills import context
from positions.fills.totals import to_rows, totals
from positions.models import Fill, Pool
from positions.models.fills import counts_on
from positions.rules import fills as rules
from positions.rules.fills import NewFill
from rates.fat_finger import RESERVE

CHANGED = "fills.changed"

Outcome = Literal["booked", "seen", "busted"]


def book(fills: Sequence[NewFill], *, actor: str, within: str = "", reason: str = "") -> list[Outcome]:
    """Book all, in order, or none. `within` is the caller's pool, if it has one."""
    with events.changing():
        known = context.load(
            within=within,
            names={fill.user for fill in fills if fill.user},
            credentials={fill.credential_id for fill in fills if fill.credential_id is not None},
        )
        seq = events.last_seq() + 1
        outcomes = []
        for index, fill in enumerate(fills):
            with _naming(f"[{index}]." if len(fills) > 1 else ""):
                outcomes.append(book_one(fill, known, seq))
        if changed := [(o, fill) for o, fill in zip(outcomes, fills, strict=True) if o != "seen"]:
            summary = _describe(*changed[0]) if len(changed) == 1 else f"Booked {len(changed)} fills"
            record_changes(seq, summary, actor=actor, reason=reason)
    return outcomes


def bust(
    user: str,
    exec_id: str,
    trade_date: date,
    *,
    venue_name: str | None = None,
    actor: str,
    within: str = "",
    reason: str = "",
) -> Outcome:
    with events.changing():
        owner = rules.owner(user, None, context.load(within=within, names=[user]))
        matches = Fill.objects.filter(user=owner.id, exec_id=exec_id, trade_date=trade_date)
        found = list(matches if venue_name is None else matches.filter(venue_name=venue_name))
        if not found:
            raise NotFound(f"{user} has no fill {exec_id!r} traded on {trade_date}", "exec_id")
        if len(found) > 1:
            raise Refused("is required, since several venues have used this exec_id", "venue_name")
        seq = events.last_seq() + 1
        if not void(found[0], seq):
            return "seen"
        record_changes(seq, f"Busted fill {exec_id}", actor=actor, reason=reason)
    return "busted"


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
) -> Outcome:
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
        return book([fill], actor=actor, within=within, reason=reason)[0]


def book_one(fill: NewFill, known: rules.Context, seq: int) -> Outcome:
    """Store one fill as part of the event `seq`. The caller ends with `record_changes`."""
    resolved = rules.resolve(fill, known)
    at_venue = Fill.objects.filter(user=resolved.user_id, venue_name=resolved.venue_name)
    if stored := at_venue.filter(exec_id=fill.exec_id, trade_date=fill.trade_date).first():
        for name in rules.TERMS:
            if getattr(fill, name) not in (None, getattr(stored, name)):
                value = getattr(stored, name)
                shown = plain(value) if isinstance(value, Decimal) else value
                raise Conflict(f"fill {fill.exec_id!r} is already booked with {shown}", name)
        return "busted" if not fill.validity and void(stored, seq, follow=False) else "seen"
    order_id = fill.order_id
    if fill.corrects:
        earlier = referred_to(resolved.user_id, resolved.venue_name, fill.corrects, fill.trade_date)
        if earlier is None:
            raise NotFound(f"there is no fill {fill.corrects!r} to correct; send it first", "corrects")
        void(earlier, seq)
        order_id = order_id or earlier.order_id
    Fill.objects.create(
        **resolved._asdict(),
        **{name: getattr(fill, name) for name in _STORED_AS_GIVEN},
        order_id=order_id or "",
        corrects=fill.corrects or "",
        comp_id=fill.comp_id or "",
        client_id="" if fill.client_id is None else str(fill.client_id),
        booked_seq=seq,
        voided_seq=None if fill.validity else seq,
    )
    return "booked"


_STORED_AS_GIVEN = (
    *("exec_id", "trade_date", "buy_ccy", "buy_amt", "sell_ccy", "sell_amt"),
    *("internal", "validity", "credential_id", "seq_num", "taker"),
)


def referred_to(user_id: int, venue_name: str, exec_id: str, trade_date: date) -> Fill | None:
    """The fill that a report of `trade_date` means by an exec_id: that day's, or else the latest."""
    named = Fill.objects.filter(user=user_id, venue_name=venue_name, exec_id=exec_id)
    return named.filter(trade_date=trade_date).first() or named.order_by("-trade_date").first()


def void(fill: Fill, seq: int, *, follow: bool = True) -> bool:
    """Make a fill invalid. Venues name a corrected fill by any of its ids, so corrections are followed."""
    if fill.validity:
        return bool(Fill.objects.filter(pk=fill.pk).update(validity=False, voided_seq=seq))
    if not follow:
        return False
    later = Fill.objects.filter(user=fill.user_id, venue_name=fill.venue_name, pk__gt=fill.pk)
    family = [fill]
    for member in family:
        for correction in later.filter(corrects=member.exec_id, pk__gt=member.pk):
            # An exec_id is unique only within its trade date.
            namesakes = later.filter(exec_id=member.exec_id, trade_date=correction.trade_date)
            if correction.trade_date == member.trade_date or not namesakes.exists():
                family.append(correction)
    return any([void(member, seq, follow=False) for member in family])  # noqa: C419


def record_changes(seq: int, summary: str, *, actor: str, reason: str = "") -> None:
    """Write the event for the fills that carry `seq`, with what they add to each user's totals."""
    today = calendar.today()
    current = Fill.objects.filter(counts_on(today))
    added = totals(current.filter(booked_seq=seq, validity=True), today)
    removed = totals(current.filter(voided_seq=seq, booked_seq__lt=seq), today)
    touched = Fill.objects.filter(Q(booked_seq=seq) | Q(voided_seq=seq)).values_list("user", flat=True)
    # Of all its fills, expired ones too: the event's pool decides which customer is shown it.
    users = list(Pool.objects.filter(pk__in=touched.distinct()[:2]).values_list("name", flat=True))
    event = events.record(
        CHANGED,
        summary,
        actor=actor,
        reason=reason,
        pool=users[0] if len(users) == 1 else "",
        data={"updates": to_rows(added + [total.negated() for total in removed])},
        for_runtime=True,
    )
    assert event.seq == seq, "no other event may come between taking a number and recording it"


def _describe(outcome: Outcome, fill: NewFill) -> str:
    legs = f"bought {plain(fill.buy_amt)} {fill.buy_ccy}, sold {plain(fill.sell_amt)} {fill.sell_ccy}"
    what = "adjustment" if fill.internal else "correction" if fill.corrects else "fill"
    return f"{outcome.capitalize()} {what} {fill.exec_id}: {legs}"


@contextmanager
def _naming(prefix: str) -> Iterator[None]:
    try:
        yield
    except Refused as refused:
        raise type(refused)(refused.message, prefix + refused.field) from None
