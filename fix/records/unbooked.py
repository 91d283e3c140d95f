"""Trades that could not be booked. While a user has one, its position is unknown, and it cannot trade."""

from contextlib import suppress
from datetime import date
from typing import Any

from django.db.models import QuerySet
from msgspec.structs import replace

from common import alerts, events
from common.errors import Conflict, NotFound, Refused
from common.shapes import AmountOrZero, CurrencyCode, Name, Strict, convert, to_json_data
from fix import directory, execution_reports, trades, user_status
from fix.models import UnbookedFill
from fix.products import swap_fields, value_dates
from fix.protocol.messages import Message, printable
from fix.protocol.tags import Tag
from fix.records import stored_fills
from fix.trades import Trade
from positions import calendar
from positions.fills import booking
from positions.models import Pool
from positions.orders import write_offs
from positions.pools import lookup, user_blocks
from positions.rules.fills.fill_terms import FarFill, NewFill

SETTLED = "fill.settled"


class StatedFill(Strict, kw_only=True):
    """What a risk manager says that the trade was. `user` is needed only if the report names none."""

    buy_ccy: CurrencyCode
    buy_amt: AmountOrZero
    sell_ccy: CurrencyCode
    sell_amt: AmountOrZero
    settle_date: date | None = None
    user: Name | None = None
    far: FarFill | None = None


def visible(scope: str) -> QuerySet[UnbookedFill]:
    rows = UnbookedFill.objects.all()
    return rows.filter(user__in=lookup.subtree(scope).values("name")) if scope else rows


def is_of_swap(row: UnbookedFill) -> bool:
    return swap_fields.is_swap(trades.decode(bytes(row.trade)).fields)


def keep(trade: Trade, refused: Refused) -> None:
    """A resend of one that is kept, or was settled, changes nothing."""
    cause = printable(execution_reports.explain(refused), 500)
    details = {"venue": trade.venue, "user": trade.user, "trade": trades.encode(trade), "cause": cause}
    states = {"awaits_fill": isinstance(refused, NotFound), "holds_order": bool(trade.order_id)}
    with events.changing():
        row, is_new = UnbookedFill.objects.get_or_create(digest=trade.digest(), defaults=details | states)
        if is_new:
            message = f"{trade.user or trade.venue}: a fill from {trade.venue} is not booked: {cause}"
            alerts.raise_alert("FILL_UNBOOKED", message, pool=trade.user, subject=str(row.pk))
        if not row.outcome:
            _block_user(trade.user, True, actor=trade.actor)


def book(number: int, stated: StatedFill | None = None, *, actor: str, reason: str, scope: str = "") -> str:
    """As the report reads under today's settings, or as `stated`. Returns the outcome."""
    with events.changing():
        row = _find(number, scope, reason)
        if not row.outcome:
            trade, known = trades.decode(bytes(row.trade)), directory.read()
            if not trade.user and (trader := known.named_in(trade.venue, Message(trade.raw))):
                trade = replace(trade, user=trader.user, comp_id=trader.comp_id)
            if stated:
                _book_stated(_as_stated(row, trade, stated, scope), row, actor=actor, reason=reason)
            else:
                _book_as_read(trade, known, actor=actor, reason=reason)
        return _settle(row, "booked", actor, reason)


def dismiss(number: int, *, actor: str, reason: str, scope: str = "") -> str:
    with events.changing():
        return _settle(_find(number, scope, reason), "dismissed", actor, reason)


def retry_amendments() -> None:
    """A bust or a correction may overtake its fill, which then comes in a resend."""
    for number in UnbookedFill.objects.filter(outcome="", awaits_fill=True).values_list("pk", flat=True):
        with suppress(Refused):
            book(number, actor="reflector", reason="The fill that it amends has arrived.")


def free_orders() -> None:
    """The venue counts a settled fill as it reported it, so its order would reserve the rest for ever."""
    waiting = UnbookedFill.objects.filter(outcome="").values("user")
    for row in UnbookedFill.objects.filter(holds_order=True).exclude(user__in=waiting):
        is_freed = True
        with suppress(Refused):  # Its user is gone.
            is_freed = write_offs.write_off(
                row.user, trades.decode(bytes(row.trade)).order_id, user_status.GATEWAY
            )
        if is_freed:
            UnbookedFill.objects.filter(pk=row.pk).update(holds_order=False)


def _find(number: int, scope: str, reason: str) -> UnbookedFill:
    row = visible(scope).filter(pk=number).first()
    if row is None:
        raise NotFound(f"there is no unbooked fill {number}")
    if not reason.strip():
        raise Refused("is required", "reason")
    return row


def _book_as_read(trade: Trade, known: directory.Directory, **by: str) -> None:
    try:
        stored_fills.book(stored_fills.with_record_id(trade, trade.read(known)), **by)
    except Refused as refused:
        raise Conflict(
            f"it still cannot be booked as it stands: {execution_reports.explain(refused)}"
        ) from None


def _as_stated(row: UnbookedFill, trade: Trade, stated: StatedFill, scope: str) -> NewFill:
    """Under the report's own identity if it has one, so that it is known when it comes again."""
    fields = trade.fields
    if execution_reports.kind_of(fields) == "bust":
        raise Refused("a bust has no amounts: book it as it stands, or dismiss it")
    if swap_fields.states_far_leg(fields) and not stated.far:
        raise Refused("is required, since the report is of a swap", "far")
    if trade.user and stated.user not in (None, trade.user):
        raise Refused(f"the fill is {trade.user}'s", "user")
    if not (user := trade.user or stated.user):
        raise Refused("is required, since the report names no known credential", "user")
    given: dict[str, Any] = to_json_data(stated) | {"user": lookup.find(user, scope).name}
    given |= {"venue_name": trade.venue, "exec_id": f"unbooked-{row.pk}", "trade_date": calendar.today()}
    readers = {
        "exec_id": lambda: convert(execution_reports.exec_id(fields), Name),
        "trade_date": lambda: execution_reports.trade_date(fields),
        "settle_date": lambda: stated.settle_date or value_dates.settle_date(fields),
        "tenor": lambda: value_dates.tenor(fields),
        "order_id": lambda: convert(trade.order_id or execution_reports.order_id(fields), Name),
        "venue_order_id": lambda: execution_reports.venue_order_id(fields),
        "corrects": lambda: None if row.awaits_fill else convert(fields.get(Tag.EXEC_REF_ID), Name),
    }
    for name, read in readers.items():
        with suppress(Refused):
            given[name] = read()
    if execution_reports.kind_of(fields) == "fill":
        given.pop("corrects", None)
    fill: NewFill = convert(given, NewFill)
    return fill


def _book_stated(fill: NewFill, row: UnbookedFill, *, actor: str, reason: str) -> None:
    try:
        booking.book([fill], actor=actor, reason=reason)
    except Conflict:
        # It is booked with other amounts, and these are the right ones.
        booking.book(
            [replace(fill, exec_id=f"unbooked-{row.pk}", corrects=fill.exec_id)], actor=actor, reason=reason
        )


def _settle(row: UnbookedFill, outcome: str, actor: str, reason: str) -> str:
    if row.outcome not in ("", outcome):
        raise Conflict(f"it has been {row.outcome} already, by {row.settled_by}")
    if not row.outcome:
        UnbookedFill.objects.filter(pk=row.pk).update(outcome=outcome, settled_by=actor)
        summary = f"{outcome.capitalize()} the unbooked fill {row.pk} from {row.venue}"
        events.record(SETTLED, summary, actor=actor, reason=reason, pool=row.user, data={"unbooked": row.pk})
    if not UnbookedFill.objects.filter(user=row.user, outcome="").exists():
        _block_user(row.user, False, actor=actor, reason=reason)
    return outcome


def _block_user(user: str, flag: bool, *, actor: str, reason: str = "") -> None:
    if users := list(Pool.objects.filter(name=user)):
        summary = f"{user} has a fill that is not booked" if flag else f"{user} has no unbooked fill left"
        user_blocks.set_fill_unbooked(users, flag, summary=summary, actor=actor, reason=reason)
