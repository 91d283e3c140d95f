"""The audit's lists of what people did, from the event log."""

import re
from collections.abc import Iterator
from datetime import datetime
from decimal import Decimal
from itertools import islice
from typing import Any

from django.db.models import Exists, F, OuterRef, Q, QuerySet

from common import api_keys
from common.amounts import with_commas
from common.documents import Cell, Section, figure, shown, text
from common.models import Event
from positions import visibility
from positions.models import Approval, Fill
from positions.models.fills import event_of
from positions.orders import manual_end
from positions.pools import change_log, versions
from positions.reports.period import Period
from positions.rules import pool_entries, temporary_limits
from positions.rules.fills.same_fill import id_before_undo
from rates import table
from rates.models import RateSnapshot

Rows = Iterator[list[Cell]]

_TIME, _POOL = text("Time, UTC", 19), text("Pool", 18)
_BY = [text("Asked by", 18), text("Approved by", 18), text("Reason", 34)]
_IS_NUMBER = re.compile(r"[0-9]+(\.[0-9]+)?").fullmatch
_CHUNK = 1000


def settings(period: Period) -> Section:
    columns = [_TIME, _POOL, text("Setting", 22), figure("Old value", 24), figure("New value", 24), *_BY]
    return Section(
        "Changes", "Every change of a limit, a mode or another setting of a pool.", columns, _settings(period)
    )


def _settings(period: Period) -> Rows:
    own = set(period.names.values())
    for event in period.events(change_log.CHANGED).filter(part_of=None).iterator(100):
        for name, setting, old, new in _changes_in(event):
            if setting == "parent" and period.scope:
                old, new = (
                    one if one in own or one == "none" else "a pool outside yours" for one in (old, new)
                )
            if period.covers(name, event.seq):
                yield [event.at, name, setting, old, new, *_by(event)]


def _changes_in(event: Event) -> Iterator[tuple[str, str, Cell, Cell]]:
    for name, changes in event.data.get("changes", {}).items():
        for setting, (old, new) in pool_entries.by_figure(changes).items():
            if setting == "name":
                yield name, "pool", "none", "created"
            elif setting.startswith("temporary "):
                lasting = _lasting(name, event.seq, (old or new)[0])
                yield name, setting, _steps(old) or lasting, _steps(new) or lasting
            elif (setting, old, new) != ("mode", None, "normal"):
                yield name, setting, _value(setting, old), _value(setting, new)
    for name in event.data.get("deleted", ()):
        yield name, "pool", None, "deleted"
    if "stop" in event.data:
        yield event.pool, "mode", "as strict already", f"at least {event.data['stop']}"


def _lasting(name: str, seq: int, step: dict[str, Any]) -> Cell:
    """The figure that a temporary limit stands in for."""
    if (version := versions.after(seq).filter(name=name).first()) is None:
        return "none"
    limits = versions.definition(version).limits
    lasting: Cell = temporary_limits.lasting_figure(limits, step["limit"], step.get("subject", ""))
    return "none" if lasting is None else lasting


def _steps(steps: list[dict[str, Any]] | None) -> str:
    return ", and then ".join(
        f"{with_commas(Decimal(one['value']))}"
        + (f" within {one['seconds']} s" if "seconds" in one else "")
        + f" until {shown(datetime.fromisoformat(one['until']))}"
        for one in steps or ()
    )


def _value(setting: str, value: Any) -> Cell:
    if type(value) is int:
        return value
    is_figure = setting != "parent" and isinstance(value, str) and _IS_NUMBER(value)
    return Decimal(value) if is_figure else pool_entries.shown(value)


def _by(event: Any) -> list[Cell]:
    asker, _, approver = event.actor.partition(Approval.APPROVED_BY)
    return [asker, approver, event.shown_reason]


def requests(period: Period) -> Section:
    columns = [_TIME, figure("Request", 11), text("What", 44), text("Asked by", 18), text("Reason", 28)]
    columns += [text("Outcome", 10), text("Decided by", 18), text("Decided, UTC", 19), text("Remark", 28)]
    return Section(
        "Approvals",
        "What waited for a second person, also if it was never carried out.",
        columns,
        _requests(period),
    )


def _requests(period: Period) -> Rows:
    asked = visibility.approvals(period.scope).filter(asked_at__lte=period.end[1]).defer("terms")
    if period.opening:
        asked = asked.filter(Q(decided_at=None) | Q(decided_at__gt=period.opening.at))
    own = set(period.names.values())
    for one in asked.order_by("pk").iterator(_CHUNK):
        is_whole = period.pool is None or one.pool in own or one.kind == Approval.Kind.RATES
        if lines := [line for line in one.lines if is_whole or line.partition(": ")[0] in own]:
            decision: list[Cell] = [one.status, one.decided_by, one.decided_at, one.shown_remark]
            yield [one.asked_at, one.pk, "; ".join(lines), one.asked_by, one.shown_reason, *decision]


def adjustments(period: Period) -> Section:
    fills = Fill.objects.filter(period.of_fills("booked_seq"), internal=True)
    rows = _fill_rows(fills, "booked_seq", period)
    return Section(
        "Adjustments", "Positions that were moved by hand.", _fill_columns(), (row for _, row in rows)
    )


def busts(period: Period) -> Section:
    # A correction names the fill that it replaces, or the first of their family.
    replacing = Fill.objects.filter(
        Q(corrects=OuterRef("exec_id")) | Q(corrects=OuterRef("corrects")) | Q(corrects=OuterRef("near_id")),
        ~Q(corrects=""),
        pk__gt=OuterRef("pk"),
        user=OuterRef("user"),
        booked_seq=OuterRef("voided_seq"),
        is_repeat=False,
    )
    fills = Fill.objects.filter(period.of_fills("voided_seq"), is_repeat=False).annotate(
        is_corrected=Exists(replacing)
    )
    rows = (
        [*row, "corrected" if fill.is_corrected else "busted"]
        for fill, row in _fill_rows(fills, "voided_seq", period)
    )
    return Section(
        "Busts",
        "Fills that were busted, or replaced by a correction.",
        [*_fill_columns(), text("Outcome", 10)],
        rows,
    )


def _fill_columns() -> list[Any]:
    legs = [figure("Bought"), text("Currency", 9), figure("Sold"), text("Currency", 9)]
    return [_TIME, text("User", 16), text("Exec id", 16), text("Traded", 11), *legs, *_BY]


def _fill_rows(fills: QuerySet[Any], column: str, period: Period) -> Iterator[tuple[Any, list[Cell]]]:
    fills = fills.filter(user_id__in=period.versions.values("pool_id")) if period.pool else fills
    remaining = (
        fills.annotate(seq=event_of(column), name=F("user__name")).order_by("seq", "pk").iterator(_CHUNK)
    )
    while some := list(islice(remaining, _CHUNK)):
        logged = visibility.with_reasons(Event.objects.defer("data"), period.scope).in_bulk(
            {one.seq for one in some}
        )
        for fill in (one for one in some if period.covers(one.name, one.seq)):
            legs = [(fill.buy_amt, fill.buy_ccy), (fill.sell_amt, fill.sell_ccy)]
            cells = [cell if amount else None for amount, code in legs for cell in (amount, code)]
            event = logged[fill.seq]
            yield (
                fill,
                [event.at, fill.name, id_before_undo(fill.exec_id), fill.trade_date, *cells, *_by(event)],
            )


def ended_orders(period: Period) -> Section:
    columns = [
        _TIME,
        text("User", 16),
        text("What", 44),
        figure("Was open to buy"),
        figure("Was open to sell"),
        *_BY,
    ]
    rows = (
        [
            event.at,
            event.pool,
            event.summary,
            event.data.get("buying"),
            event.data.get("selling"),
            *_by(event),
        ]
        for event in period.events(manual_end.ENDED, manual_end.NOT_ENDED).iterator(_CHUNK)
        if period.covers(event.pool, event.seq)
    )
    return Section("Ended orders", "Orders that were ended by hand.", columns, rows)


def forced_rates(period: Period) -> Section:
    columns = [_TIME, text("Currency", 10), figure("Old rate"), figure("New rate"), *_BY]
    note = "In USD per unit. They hold for every pool. The old rate is blank if its table is no longer kept."
    return Section("Forced rates", note, columns, _forced_rates(period))


def _forced_rates(period: Period) -> Rows:
    for event in period.events(table.APPLIED).filter(summary__startswith="Forced"):
        before = RateSnapshot.objects.filter(version__lt=event.data["version"]).order_by("version").last()
        for code, rate in event.data["rates"].items():
            old = event.data.get("old", before.rates if before else {}).get(code)
            yield [event.at, code, old and Decimal(old), Decimal(rate), *_by(event)]


def access(period: Period) -> Section:
    logged = period.events(api_keys.CREATED, api_keys.REVOKED, "logins.changed", "logins.second_factor")
    rows = (
        [event.at, event.pool, event.summary, event.actor]
        for event in (logged if period.pool else logged.filter(part_of=None)).iterator(_CHUNK)
        if period.covers(event.pool, event.seq)
    )
    note = "Those that are bound to these pools." if period.pool else "Every change of who may do what."
    return Section("Keys and logins", note, [_TIME, _POOL, text("What", 80), text("By", 18)], rows)
