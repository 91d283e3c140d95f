"""Stores trades: each is booked, or else kept whole for a risk manager. Safe to repeat."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import groupby

from common.errors import Conflict, Refused
from fix.dialects import trade_fields
from fix.directory import Directory
from fix.protocol.messages import Message
from fix.records import bypass, stored_fills, unbooked
from fix.trades import Trade
from positions.fills import booking
from positions.rules.fills.fill_book import Report
from positions.rules.fills.fill_terms import NewFill


def store(
    trades: Sequence[Trade],
    directory: Directory,
    on_commit: Callable[[], object] | None = None,
    *,
    may_keep: bool = True,
) -> None:
    """In order. If a server is away it raises, and the same trades are to be stored again.

    If one commit makes them all durable, `on_commit` is called then, before they count.
    """
    read = [(trade, _with_record_id(trade, _read(trade, directory))) for trade in trades]
    for (actor, are_fills), group in groupby(read, lambda one: (one[0].actor, isinstance(one[1], NewFill))):
        together = list(group)
        if are_fills:
            with suppress(Refused):
                fills = [fill for _, fill in together if isinstance(fill, NewFill)]
                booking.book(fills, actor=actor, on_commit=on_commit if len(fills) == len(read) else None)
                continue
        for trade, report in together:
            try:
                if isinstance(report, Refused):
                    raise report
                stored_fills.book(report, actor=trade.actor)
            except Refused as refused:
                if _is_booked_already(trade, report, refused):
                    continue
                if not may_keep:
                    raise
                unbooked.keep(trade, refused)
    bypass.note([(trade, fill) for trade, fill in read if isinstance(fill, NewFill)], directory)


def is_readable(trade: Trade, directory: Directory) -> bool:
    return not isinstance(_read(trade, directory), Refused)


def _read(trade: Trade, directory: Directory) -> Report | Refused:
    try:
        return trade.read(directory)
    except Refused as refused:
        return refused


def _with_record_id(trade: Trade, report: Report | Refused) -> Report | Refused:
    return report if isinstance(report, Refused) else stored_fills.with_record_id(trade, report)


def _is_booked_already(trade: Trade, report: Report | Refused, refused: Refused) -> bool:
    """A report that changes nothing must not stop its user."""
    if isinstance(report, Refused):
        return stored_fills.has(trade)
    return (
        isinstance(refused, Conflict)
        and trade_fields.is_estimate(trade.overlay)
        and Message(trade.raw).is_replay
    )
