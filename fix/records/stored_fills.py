"""Booking one report, and what stored fills and orders say of a trade where the list is silent."""

from collections.abc import Collection
from datetime import timedelta
from decimal import Decimal

from django.db.models import Sum

from common.errors import Refused
from fix import execution_reports
from fix.protocol.messages import Message
from fix.trades import Trade, with_order
from positions import calendar
from positions.fills import booking, named_orders
from positions.models import Fill
from positions.rules.fills.fill_book import Bust, Report
from positions.rules.orders import session_ids

_RESENT_WITHIN = timedelta(days=7)
_RESTS_AT_MOST = timedelta(days=92)


def book(report: Report, *, actor: str, reason: str = "") -> None:
    if isinstance(report, Bust):
        booking.bust_from_venue(report, actor=actor, reason=reason)
    else:
        booking.book([report], actor=actor, reason=reason)


def with_record_id(trade: Trade, report: Report) -> Report:
    """A ClOrdID may be on record under another id, and its plain form may be another session's."""
    if trade.order_id or not report.order_id:
        return report
    sender = session_ids.sender_of(trade.venue, trade.comp_id)
    return with_order(report, named_orders.record_id(trade.user, report.order_id, sender, report.trade_date))


def has(trade: Trade) -> bool:
    """For a fill that cannot be read: whether it is one that is booked, reported again."""
    fields = trade.fields
    try:
        exec_id = execution_reports.exec_id(fields)
    except Refused:
        return False
    venue_id = execution_reports.venue_order_id(fields)
    is_again = Message(trade.raw).is_replay or (venue_id and execution_reports.is_capture(fields))
    if not (is_again and exec_id.isprintable() and execution_reports.kind_of(fields) == "fill"):
        return False
    same = {
        "user__name": trade.user,
        "venue_name": trade.venue,
        "exec_id": exec_id,
        "venue_order_id": venue_id,
    }
    return Fill.objects.filter(**same, trade_date__gte=calendar.today() - _RESENT_WITHIN).exists()


def traded_by_order(venue: str, venue_ids: Collection[str] | None = None) -> dict[str, dict[str, Decimal]]:
    """By OrderID, how much of each currency its valid fills have traded."""
    fills = Fill.objects.filter(venue_name=venue, validity=True).exclude(venue_order_id="")
    fills = (
        fills.filter(trade_date__gte=calendar.today() - _RESTS_AT_MOST)
        if venue_ids is None
        else fills.filter(venue_order_id__in=venue_ids)
    )
    sums = fills.values_list("venue_order_id", "buy_ccy", "sell_ccy").annotate(
        Sum("buy_amt"), Sum("sell_amt")
    )
    return {venue_id: {buy_ccy: bought, sell_ccy: sold} for venue_id, buy_ccy, sell_ccy, bought, sold in sums}
