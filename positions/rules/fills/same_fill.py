"""Whether two reports are of the same fill, by whichever way they came: FIX, a file or the API.

An ExecID alone does not settle it. Venues start them again each day or in each session, and date one fill
in two ways. A trade capture report may give a fill a second id.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime, timedelta
from typing import Protocol

from common.amounts import ONE
from positions.rules.fills.fill_record import FillRecord
from positions.rules.fills.fill_terms import NewFill

# Under one exec_id, fills this many days apart may be the same: Friday's, dated Monday.
NEAR_DAYS = 3
# Marks a repeat that came by execution report, so that it is in the index range that those read.
NO_CAPTURE = "none"
# A report without a TransactTime is timed by when it was sent.
_NEAR_TIME = timedelta(hours=1)


class OfOrder(Protocol):
    """The ids by which a fill, a correction or a bust names its order."""

    @property
    def credential_id(self) -> int | None: ...
    @property
    def comp_id(self) -> str | None: ...
    @property
    def order_id(self) -> str | None: ...
    @property
    def venue_order_id(self) -> str | None: ...


def second_id(exec_id: str, report: OfOrder) -> str:
    """A fill's id if another order's fill has its exec_id on that day. Empty if it names no order."""
    order = report.venue_order_id or report.order_id
    return f"{exec_id[:59]}~{order[-40:]}" if order else ""


def among_namesakes(
    new: FillRecord, namesakes: Iterable[FillRecord], decimals: Mapping[str, int]
) -> FillRecord | None:
    """Of the fills that have its exec_id at its venue, the one that it is."""
    possible = [one for one in namesakes if not _of_other_orders(new, one) and _may_repeat(new, one)]
    on_its_day = (one for one in possible if one.trade_date == new.trade_date)
    dated_otherwise = (
        one
        for one in possible
        if new.transact_time
        and one.transact_time
        and _of_one_order(new, one)
        and _is_alike(new, one, decimals)
    )
    return next(on_its_day, None) or next(dated_otherwise, None)


def under_another_id(
    new: FillRecord, of_its_order: Sequence[FillRecord], decimals: Mapping[str, int]
) -> FillRecord | None:
    """The fill that another kind of report has brought. Each pairs once: partial fills may be equal."""
    repeats = [one for one in of_its_order if one.is_repeat and _kind(one) == _kind(new)]
    for fill in of_its_order:
        if fill.corrects or _kind(fill) == _kind(new) or _of_other_orders(new, fill):
            continue
        if _is_alike(new, fill, decimals) and not any(
            one.corrects == fill.exec_id and _is_alike(one, fill, decimals) for one in repeats
        ):
            return fill
    return None


def referred_to(
    amendment: OfOrder, day: date, time: datetime | None, namesakes: Iterable[FillRecord]
) -> FillRecord | None:
    """The fill that a bust or a correction means: its own order's, an earlier one, that day's, the latest."""

    def is_possible(fill: FillRecord) -> bool:
        # A replace may change both ids of an order, so within a day and a session they rule nothing out.
        is_near = fill.trade_date == day and not _of_other_sessions(amendment, fill)
        # On another day the same ClOrdID is no evidence, since it may have been used again.
        is_of_earlier_order = fill.trade_date < day and _differ(amendment.venue_order_id, fill.venue_order_id)
        return is_near or not (is_of_earlier_order or _of_other_orders(amendment, fill))

    def likeness(fill: FillRecord) -> tuple[object, ...]:
        return (
            _agree(amendment.venue_order_id, fill.venue_order_id),
            _of_one_order(amendment, fill),
            # Before the order_id, which each replace changes: a resent bust must not take a later fill.
            not (time and fill.transact_time and fill.transact_time > time),
            _agree(amendment.order_id, fill.order_id),
            not _of_other_sessions(amendment, fill),
            fill.trade_date == day,
            not fill.is_repeat,
            fill.trade_date,
        )

    return max(filter(is_possible, namesakes), key=likeness, default=None)


def may_be_the_same(new: FillRecord, other: FillRecord, decimals: Mapping[str, int]) -> bool:
    """For two of one exec_id that are both booked: whether a person should look."""
    earlier, later = sorted((new.trade_date, other.trade_date))
    over_a_weekend = earlier.weekday() >= 4 and later.weekday() in (6, 0)
    is_near = (later - earlier).days <= (NEAR_DAYS if over_a_weekend else 1)
    is_told_apart = _of_other_orders(new, other) or not _is_near_in_time(new, other)
    return (
        is_near
        and new.validity
        and other.validity
        and not (is_told_apart or differing_leg(new, other, decimals))
    )


def differing_leg(fill: NewFill | FillRecord, stored: FillRecord, decimals: Mapping[str, int]) -> str | None:
    """One leg is dealt and the other computed, and not everyone rounds that the same way."""
    for name in ("buy_ccy", "sell_ccy"):
        if getattr(fill, name) != getattr(stored, name):
            return name
    buy_gap, sell_gap = abs(fill.buy_amt - stored.buy_amt), abs(fill.sell_amt - stored.sell_amt)
    if buy_gap and sell_gap:
        return "buy_amt"
    name, code = ("buy_amt", fill.buy_ccy) if buy_gap else ("sell_amt", fill.sell_ccy)
    has_two_legs = fill.buy_amt and fill.sell_amt and stored.buy_amt and stored.sell_amt
    return name if buy_gap + sell_gap > (ONE.scaleb(-decimals[code]) if has_two_legs else 0) else None


def is_timed_alike(one: FillRecord, other: FillRecord) -> bool:
    return bool(one.transact_time and other.transact_time) and _is_near_in_time(one, other)


def _is_alike(new: FillRecord, other: FillRecord, decimals: Mapping[str, int]) -> bool:
    is_near = abs((new.trade_date - other.trade_date).days) <= NEAR_DAYS and _is_near_in_time(new, other)
    return is_near and not differing_leg(new, other, decimals)


def _is_near_in_time(one: FillRecord, other: FillRecord) -> bool:
    if one.transact_time and other.transact_time:
        return abs(one.transact_time - other.transact_time) <= _NEAR_TIME
    return True


def _may_repeat(new: FillRecord, stored: FillRecord) -> bool:
    """If a second kind of report has the id of a repeat, that was a fill of its own, and only alike."""
    return not stored.is_repeat or _kind(new) == _kind(stored) or not new.venue_order_id


def _kind(fill: FillRecord) -> str:
    return fill.capture_id or NO_CAPTURE


def _of_one_order(one: OfOrder, other: OfOrder) -> bool:
    return _agree(one.venue_order_id, other.venue_order_id) or _agree(one.order_id, other.order_id)


def _of_other_orders(one: OfOrder, other: OfOrder) -> bool:
    """One id may differ between two reports of a fill, as a copy's often does, if the others agree."""
    if _differ(one.venue_order_id, other.venue_order_id):
        return _of_other_sessions(one, other) or not _agree(one.order_id, other.order_id)
    return _of_other_sessions(one, other) and _differ(one.order_id, other.order_id)


def _of_other_sessions(one: OfOrder, other: OfOrder) -> bool:
    if one.credential_id is None and other.credential_id is None:
        return _differ(one.comp_id, other.comp_id)
    return _differ(one.credential_id, other.credential_id)


def _agree(one: object, other: object) -> bool:
    return bool(one) and one == other


def _differ(one: object, other: object) -> bool:
    return bool(one and other) and one != other


def undo_suffix(number: int) -> str:
    """An undo appends this to the ids that it frees."""
    return f"~undone-{number}"


def id_before_undo(exec_id: str) -> str:
    return re.sub(r"~undone-[0-9]+$", "", exec_id)
