"""Copies each tree's stream of decisions, order changes and alerts into Postgres, exactly once."""

import time
from collections.abc import Iterator
from datetime import UTC, date, datetime
from itertools import groupby
from typing import Any, NamedTuple

import msgspec
from django.db import connection, transaction

from common import alerts
from common.models import Alert
from common.postgres.locks import Lock, holding
from common.redis import shards
from positions.models import Tree
from positions.orders import limit_use
from positions.rules.orders import records
from positions.runtime import functions, heads
from positions.runtime.formats import layout
from positions.runtime.formats.messages import AlertLine, Change

# A live order's id is remembered for as long as it is live.
WHILE_LIVE = date(9999, 12, 31)

_ENTRIES_PER_READ = 50
_LINES_PER_TRANSACTION = 5000


class StreamEntry(NamedTuple):
    """What one call to the runtime did. A line's first letter says what it is:

    D a decision, N a decision that takes no id, S an order's new state, A an alert, X a stop.
    """

    id: str
    position: int  # of its last line
    date: str
    rates_version: int
    fills_seq: int
    lines: list[str]

    @property
    def at(self) -> datetime:
        return datetime.fromtimestamp(int(self.id.partition("-")[0]) / 1000, UTC)


class StreamBroken(Exception):
    """The stream does not go on from where Postgres' copy ends, so lines are lost."""


def copy_orders(max_seconds: float = 5) -> None:
    """Bring Postgres up to date with every tree."""
    deadline = time.monotonic() + max_seconds
    with holding(Lock.COPY_ORDERS):
        rows, missed = Tree.objects.in_bulk(), shards.ShardErrors[int]()
        for tree, head in heads.read(rows, missed).items():
            # One that says more is copied than Postgres has is left as it is, for recovery to see.
            is_sound = head.generation == rows[tree].generation and head.copied <= rows[tree].copied
            if is_sound and head.position > head.copied:
                with missed.noting(tree):
                    _copy_or_give_up(rows[tree], head.position, deadline)


def _copy_or_give_up(row: Tree, position: int, deadline: float) -> None:
    try:
        copy_tree(row, position, deadline)
    except StreamBroken:
        functions.change(row.id, Change(generation=row.generation, head={"status": "lost"}))


def copy_tree(row: Tree, position: int, deadline: float = float("inf")) -> None:
    """Copy at least up to `position`, holding Lock.COPY_ORDERS. `row` is kept up to date."""
    while True:
        if row.copied < position:
            _copy_some(row)
        # Only now that Postgres holds them. The last entry copied stays, which does no harm.
        trim = Change(
            generation=row.generation, head={"copied": str(row.copied)}, trim_before=row.copied_entry
        )
        functions.change(row.id, trim)
        if row.copied >= position or time.monotonic() > deadline:
            return


def entries_after(row: Tree) -> Iterator[StreamEntry]:
    key, last, position = layout.key(row.id, row.generation, "stream"), row.copied_entry, row.copied
    while found := shards.ask("XRANGE", key, f"({last}", "+", "COUNT", _ENTRIES_PER_READ):
        for name, flat in found:
            last, fields = name.decode(), dict(zip(flat[::2], flat[1::2], strict=True))
            numbers = {field: int(fields[field]) for field in (b"position", b"rates", b"fills_seq")}
            lines = fields[b"lines"].decode().split("\n")
            position += len(lines)
            if position != numbers[b"position"]:
                raise StreamBroken
            yield StreamEntry(
                last, position, fields[b"date"].decode(), numbers[b"rates"], numbers[b"fills_seq"], lines
            )


def _copy_some(row: Tree) -> None:
    entries = []
    try:
        for entry in entries_after(row):
            entries.append(entry)
            if entry.position - row.copied >= _LINES_PER_TRANSACTION:
                break
    except StreamBroken:
        pass  # What came before the break is good, and the next round starts at it.
    if not entries:
        raise StreamBroken
    with transaction.atomic():
        # Date by date, so that each order's row goes through its state at the roll; see OvernightOrder.
        for _, of_one_date in groupby(entries, key=lambda entry: entry.date):
            _store_orders(some := list(of_one_date))
            _store_alerts(some)
        Tree.objects.filter(pk=row.pk).update(copied=entries[-1].position, copied_entry=entries[-1].id)
    row.copied, row.copied_entry = entries[-1].position, entries[-1].id


_COLUMNS = """user_id, "user", order_id, symbol, sender, decided_at, business_date, accepted, reasons,
    rates_version, status, record, remembered_on, changed_on, counted_seq, unbooked_since"""
_UPSERT = f"""
    INSERT INTO positions_order AS old ({_COLUMNS})
    SELECT {_COLUMNS} FROM json_populate_recordset(NULL::positions_order, %s::json)
    ON CONFLICT (order_id, user_id, business_date) WHERE remembered_on IS NOT NULL
    DO UPDATE SET status = excluded.status, record = excluded.record, remembered_on = excluded.remembered_on,
                  sender = excluded.sender, accepted = excluded.accepted, changed_on = excluded.changed_on,
                  counted_seq = greatest(old.counted_seq, excluded.counted_seq),
                  unbooked_since = CASE WHEN excluded.unbooked_since IS NOT NULL
                                        THEN least(old.unbooked_since, excluded.unbooked_since) END
"""


def _store_orders(entries: list[StreamEntry]) -> None:
    rows: dict[object, dict[str, Any]] = {}
    for entry in entries:
        at = entry.at
        for line in entry.lines:
            if line[0] in "AX":
                continue
            order, reasons = records.decode(line[1:])
            key = len(rows) if line[0] == "N" else (order.user_id, order.order_id, order.business_date)
            remembered_on = None if line[0] == "N" else WHILE_LIVE if order.reserves else entry.date
            state: dict[str, Any] = {
                "status": order.status,
                "record": line[1:],
                "remembered_on": remembered_on,
                "changed_on": entry.date,
            }
            state |= {"sender": order.sender, "accepted": order.status != "refused"}
            state["unbooked_since"] = at if order.unbooked else None
            if key not in rows:
                rows[key] = {
                    "user_id": order.user_id or None,
                    "user": order.user,
                    "order_id": order.order_id,
                    "symbol": order.symbol,
                    "decided_at": at,
                    "business_date": order.business_date,
                    "reasons": msgspec.Raw(reasons),
                    "rates_version": entry.rates_version,
                    "counted_seq": entry.fills_seq if line[0] == "D" else 0,
                }
            rows[key].update(state, counted_seq=max(rows[key]["counted_seq"], order.fills_seq))
    with connection.cursor() as cursor:
        cursor.execute(_UPSERT, [msgspec.json.encode(list(rows.values())).decode()])


def _store_alerts(entries: list[StreamEntry]) -> None:
    raised = [
        (msgspec.json.decode(line[1:], type=AlertLine), entry.at)
        for entry in entries
        for line in entry.lines
        if line[0] == "A"
    ]
    for alert, at in raised:
        _raise(alert, at)
    limit_use.note_alerts(date.fromisoformat(entries[0].date), raised)


def _raise(alert: AlertLine, at: datetime) -> None:
    if alert.is_fall or alert.restored:
        earlier = (
            Alert.objects.filter(pool=alert.pool, code=alert.code, subject=alert.subject)
            .order_by("id")
            .last()
        )
        if alert.is_fall:
            Alert.objects.filter(pk=earlier.pk if earlier else 0).update(fell_to=alert.level)
        if alert.is_fall or (earlier and (earlier.level or 0) >= (alert.level or 0)):
            return
    what = f"{alert.code.lower()} {alert.subject}".strip()
    value = f"will be {alert.value} on {alert.peak_date}" if alert.peak_date else f"is {alert.value}"
    detail = alert.detail or f"{what} {value}, {alert.level}% or more of the limit of {alert.limit}"
    alerts.raise_alert(
        alert.code,
        f"{alert.pool}: {detail}",
        pool=alert.pool,
        subject=alert.subject,
        level=alert.level,
        at=at,
    )
