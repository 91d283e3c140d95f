"""Compares the runtime with Postgres while trading goes on.

The runtime is read at a known event and at known places in its order stream, and Postgres is
summed as of just those. So what is in flight is never taken for a difference.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from itertools import takewhile
from math import isclose

from common import alerts, events
from common.amounts import plain
from common.locks import Lock, holding, one_view
from common.models import ApiKey, Event
from common.redis import client
from positions import calendar
from positions.fills.totals import counting, totals
from positions.models import Order, Pool, Tree
from positions.orders import copying
from positions.pools import lookup
from positions.recovery import catching_up, publishing
from positions.rules import measures, records
from positions.rules.measures import Holding
from positions.runtime import heads, layout, reading, stored
from positions.runtime.messages import from_units
from positions.runtime.moves import Amounts, Moves
from positions.runtime.reading import PoolState, Reading


@dataclass
class _Observed:
    """One tree: its pools as read, and what live orders held in each at the moment it was read."""

    readings: list[Reading]
    open: dict[int, Amounts]


def differences() -> list[str]:
    with ExitStack() as applying, ExitStack() as copying_orders:
        applying.enter_context(catching_up.applying())
        while (state := _settled_state(copying_orders)) is None:
            copying_orders.close()
        seq, today, pools, rows, found = state
        readings = {}
        for tree, members in publishing.by_tree(pools).items():
            readings[tree] = list(reading.read_many(tree, [pool.pk for pool in members]))
        applying.close()  # Fills go on from here.
        paths = {pool.pk: pool.path for pool in pools}
        observed = {tree: _observe(rows[tree], readings[tree], paths, found) for tree in readings}
    filled = Moves()
    for total in totals(counting(today, at_seq=seq), today):
        filled.add_fills(paths[total.user_id], total)
    expected, by_id = filled.by_pool(), {pool.pk: pool for pool in pools}
    for seen in observed.values():
        for one in seen.readings:
            for pool in one.pools:
                expected[pool.id].add(seen.open[pool.id])
                faults = _pool_differences(by_id[pool.id], pool, expected[pool.id], one, today)
                found += [f"{by_id[pool.id].name}: {fault}" for fault in faults]
    return found


def reconcile_and_repair() -> list[str]:
    """The scheduled run: a difference is an alert, and is repaired at once."""
    if found := differences():
        message = (
            f"The runtime differed from the database in {len(found)} place(s), and is rebuilt: {found[0]}"
        )
        alerts.raise_alert("RECONCILE", message)
        catching_up.rebuild_all(cause="it differed from the database", actor="reflector")
    return found


def _settled_state(locks: ExitStack) -> tuple[int, date, list[Pool], dict[int, Tree], list[str]] | None:
    """Postgres at a moment when the runtime has every event, or None if one slipped in."""
    catching_up.keep_in_step()
    locks.enter_context(holding(Lock.COPY_ORDERS))
    copying.copy_orders()
    with one_view():
        if Event.objects.filter(applied_at=None).exists():
            return None
        pools, rows = lookup.with_details(Pool.objects.all()), Tree.objects.in_bulk()
        return events.last_seq(), calendar.today(), pools, rows, list(_settings_differences(pools, rows))


def _settings_differences(pools: list[Pool], rows: Mapping[int, Tree]) -> Iterator[str]:
    shared = {**publishing.rate_fields(), **publishing.holiday_fields(), "date": str(calendar.today())}
    names, members = {pool.pk: pool.name for pool in pools}, publishing.by_tree(pools)
    for tree, row in rows.items():
        where = names.get(tree, "the directory")
        for (name, value), held in zip(
            shared.items(), client().hmget(layout.head_key(tree), shared), strict=True
        ):
            if held != value.encode():
                yield f"{where}: the runtime's {name} differs from the database's"
        if tree == layout.DIRECTORY:
            hashes = publishing.directory_hashes(pools, ApiKey.objects.all())
        else:
            hashes = publishing.pool_hashes(members[tree], names)
        for name, fields in hashes.items():
            wanted = {field.encode(): value.encode() for field, value in fields.items() if value}
            if heads.scan_hash(tree, row.generation, name) != wanted:
                yield f"{where}: the runtime's list of {name} differs from the database's"


def _observe(
    row: Tree, readings: list[Reading], paths: Mapping[int, list[int]], found: list[str]
) -> _Observed:
    """Replays the stream over Postgres' live orders, stopping at each place where pools were read."""
    held = heads.scan_hash(row.id, row.generation, "live")
    users = Pool.objects.filter(path__contains=[row.id]).values("pk")
    copied = Order.objects.filter(remembered_on=copying.WHILE_LIVE, user_id__in=users)
    live = {
        layout.order_field(user or 0, name): text
        for user, name, text in copied.values_list("user_id", "order_id", "record")
    }
    entries = []
    end = heads.read([row.id])[row.id].position
    with suppress(copying.StreamBroken):
        entries = list(takewhile(lambda entry: entry.position <= end, copying.entries_after(row)))
    changes = [(entry.position, line[1:]) for entry in entries for line in entry.lines if line[0] in "DS"]
    in_flight = {
        layout.order_field(order.user_id, order.order_id)
        for order, _ in (records.decode(text) for _, text in changes)
    }
    for field in sorted(({name.decode() for name in held} | live.keys()) - in_flight):
        if held.get(field.encode(), b"").decode() != live.get(field, ""):
            found.append(
                f"live order {field.partition(':')[2]}: the runtime's record differs from the database's"
            )

    def move(moves: Moves, text: str | None, sign: int) -> None:
        if text and (order := records.decode(text)[0]).user_id in paths:
            moves.add_order(paths[order.user_id], order, sign)

    running: dict[int, Amounts] = defaultdict(Amounts)
    observed, moves, done = _Observed(readings, defaultdict(Amounts)), Moves(), 0
    for text in live.values():
        move(moves, text, 1)
    for one in readings:
        while done < len(changes) and changes[done][0] <= one.position:
            text = changes[done][1]
            order = records.decode(text)[0]
            field = layout.order_field(order.user_id, order.order_id)
            move(moves, live.get(field), -1)
            move(moves, text, 1)
            live[field], done = text, done + 1
        for pool_id, amounts in moves.by_pool().items():
            running[pool_id].add(amounts)
        moves = Moves()
        for pool in one.pools:
            observed.open[pool.id].add(running[pool.id])
    return observed


def _pool_differences(
    row: Pool, pool: PoolState, expected: Amounts, one: Reading, today: date
) -> Iterator[str]:
    if pool.rules_text != stored.rules_text(row):
        yield "the runtime's limits or mode differ from the database's"
        return

    def compare(what: str, held: object, wanted: object) -> Iterator[str]:
        if held != wanted:
            held, wanted = (plain(Decimal(str(value))) for value in (held, wanted))
            yield f"{what} is {held} in the runtime and {wanted} in the database"

    for code in sorted(pool.holdings.keys() | expected.holdings.keys()):
        for name, held, units in zip(
            Holding._fields, pool.holdings.get(code, Holding()), expected.holdings[code], strict=True
        ):
            yield from compare(f"{code} {name}", held, from_units(units))
    held_days = {(day, code): down for day, amounts in pool.days.items() for code, down in amounts.items()}
    for day, code in sorted(held_days.keys() | {key for key in expected.days if key[0] >= today}):
        wanted = from_units(expected.days[day, code]) if day >= today else 0
        yield from compare(f"{code} to settle on {day}", held_days.get((day, code), 0), wanted)
    yield from compare("the number of live orders", pool.live_orders, expected.live)
    if pool.cached_rates == one.rates_version:
        exact = measures.aggregates(pool.holdings, measures.weights(one.rates, pool.definition.volatility))
        for name, value in exact.items():
            if not isclose(pool.cached[name], value, rel_tol=1e-12, abs_tol=0.01 + pool.cached_slack):
                yield f"the cached {name} is {pool.cached[name]:.2f}, and its amounts give {value}"
