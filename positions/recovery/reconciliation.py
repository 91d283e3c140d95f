"""Compares the runtime with Postgres while trading goes on.

Each reading of the runtime says how far its postings and its order stream had got, and Postgres is
summed as of just those places. So what is in flight is never taken for a difference.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from itertools import takewhile
from math import isclose

from common import alerts
from common.amounts import plain
from common.errors import Unavailable
from common.models import ApiKey, Event
from common.postgres import timeouts
from common.postgres.locks import Lock, holding, one_view
from common.redis import shards
from positions import calendar, outbox
from positions.fills.fill_sums import standing_and_of_the_day
from positions.models import Fill, Order, Pool, Tree
from positions.orders import archive
from positions.pools import lookup
from positions.recovery import runtime_settings, sync
from positions.rules import measures
from positions.rules.measures import Holding, Turnover
from positions.rules.orders import records
from positions.runtime import heads, pool_state
from positions.runtime.formats import layout
from positions.runtime.formats.messages import from_units
from positions.runtime.moves import Moves, PoolAmounts
from positions.runtime.pool_state import PoolState, TreeState

_ATTEMPTS = 20


@dataclass
class _Observed:
    """One tree: its pools as read, and what live orders held in each at the moment it was read."""

    readings: list[TreeState]
    paths: Mapping[int, list[int]]
    open: dict[int, PoolAmounts]


@timeouts.long_timeouts()
def differences() -> list[str]:
    for _ in range(_ATTEMPTS):
        if (found := _compare()) is not None:
            return found
    raise Unavailable("the settings kept changing under the comparison")


def _compare() -> list[str] | None:
    """None if a change of settings, a roll or a loss of Redis came in between."""
    with ExitStack() as applying, ExitStack() as copying_orders:
        applying.enter_context(sync.applying())
        sync.keep_in_step()
        copying_orders.enter_context(holding(Lock.COPY_ORDERS))
        archive.copy_orders()
        with one_view():
            if outbox.pending_settings().exists() or _roll_is_pending():
                return None
            today, pools, rows = (
                calendar.today(),
                lookup.with_details(Pool.objects.all()),
                Tree.objects.in_bulk(),
            )
            found = list(_settings_differences(pools, rows))
        paths = {pool.pk: pool.path for pool in pools}
        readings = {
            tree: list(_read(tree, members)) for tree, members in runtime_settings.by_tree(pools).items()
        }
        with one_view():
            if (
                calendar.today() != today
                or dict(Pool.objects.filter(pk__in=paths).values_list("pk", "path")) != paths
            ):
                return None
            applying.close()  # This view keeps the postings that are needed, so changes can go on.
            observed = {tree: _observe(rows[tree], readings[tree], paths, found) for tree in readings}
            copying_orders.close()
            for tree, seen in observed.items():
                _take_back_later_fills(tree, seen)
            filled = _sum_fills(paths, today)
    expected, by_id = filled.by_pool(), {pool.pk: pool for pool in pools}
    for seen in observed.values():
        for one in seen.readings:
            for pool in one.pools:
                expected[pool.id].add(seen.open[pool.id])
                faults = _pool_differences(by_id[pool.id], pool, expected[pool.id], one, today)
                found += [f"{by_id[pool.id].name}: {fault}" for fault in faults]
    return None if found and _has_lost_data(rows) else found


def _sum_fills(paths: Mapping[int, list[int]], today: date) -> Moves:
    filled, (totals, day_totals) = Moves(), standing_and_of_the_day(Fill.objects.filter(validity=True), today)
    for total in totals:
        if total.user_id in paths:
            filled.add_fills(paths[total.user_id], total)
    for day_total in day_totals:
        if day_total.user_id in paths:
            filled.add_turnover(paths[day_total.user_id], day_total)
    return filled


def _has_lost_data(rows: Mapping[int, Tree]) -> bool:
    """What was read may then be half from before and half from after. Recovery deals with it."""
    return any(
        head.is_elsewhere or head.generation != rows[tree].generation
        for tree, head in heads.read(rows).items()
    )


def _roll_is_pending() -> bool:
    return Event.objects.filter(applied_at=None, kind=outbox.ROLLED).exists()


def _read(tree: int, members: list[Pool]) -> Iterator[TreeState]:
    """Each reading is from between two postings, since a long one moves pool after pool."""
    for first in pool_state.read_many(tree, [pool.pk for pool in members]):
        ids, again = [pool.id for pool in first.pools], [first]
        for _ in range(_ATTEMPTS):
            if all(one.is_between_postings for one in again):
                break
            outbox.catch_up(tree, outbox.ends([tree])[tree])
            again = list(pool_state.read_many(tree, ids))
        else:
            raise Unavailable("fills kept changing under the comparison")
        yield from again


def _take_back_later_fills(tree: int, seen: _Observed) -> None:
    """Postgres is summed as it is now, with the fills that each reading was too early for."""
    later, taken = outbox.pending(tree, seen.readings[0].fills_seq), Moves()
    for one in reversed(seen.readings):
        while later and later[-1].seq > one.fills_seq:
            content = later.pop().content
            for total in (total for part in content.parts for total in part.totals):
                if total.user_id in seen.paths:
                    taken.add_fills(content.users[total.user_id][1], total, -1)
            for day_total in (total for part in content.parts for total in part.turnover):
                if day_total.user_id in seen.paths:
                    taken.add_turnover(content.users[day_total.user_id][1], day_total, -1)
        by_pool = taken.by_pool()
        for pool in one.pools:
            seen.open[pool.id].add(by_pool[pool.id])


def reconcile_and_repair() -> list[str]:
    """The scheduled run: a difference is an alert, and is repaired at once."""
    if found := differences():
        message = (
            f"The runtime differed from the database in {len(found)} place(s), and is rebuilt: {found[0]}"
        )
        alerts.raise_alert("RECONCILE", message)
        sync.rebuild_all(cause="it differed from the database", actor="reflector")
    return found


def _settings_differences(pools: list[Pool], rows: Mapping[int, Tree]) -> Iterator[str]:
    shared = {
        **runtime_settings.rate_fields(),
        **runtime_settings.holiday_fields(),
        **runtime_settings.day_fields(),
    }
    by_id, members = {pool.pk: pool for pool in pools}, runtime_settings.by_tree(pools)
    for tree, row in rows.items():
        where = by_id[tree].name if tree in by_id else "the directory"
        for (name, value), held in zip(
            shared.items(), shards.ask("HMGET", layout.head_key(tree), *shared), strict=True
        ):
            if held != value.encode():
                yield f"{where}: the runtime's {name} differs from the database's"
        if tree == layout.DIRECTORY:
            hashes = runtime_settings.directory_hashes(pools, ApiKey.objects.all())
        else:
            hashes = runtime_settings.pool_hashes(members[tree], by_id)
        for name, fields in hashes.items():
            wanted = {field.encode(): value.encode() for field, value in fields.items() if value}
            if heads.scan_hash(tree, row.generation, name) != wanted:
                yield f"{where}: the runtime's list of {name} differs from the database's"


def _observe(
    row: Tree, readings: list[TreeState], paths: Mapping[int, list[int]], found: list[str]
) -> _Observed:
    """Replays the stream over Postgres' live orders, stopping at each place where pools were read."""
    held = heads.scan_hash(row.id, row.generation, "live")
    users = Pool.objects.filter(path__contains=[row.id]).values("pk")
    copied = Order.objects.filter(remembered_on=archive.WHILE_LIVE, user_id__in=users)
    live = {
        layout.order_field(user or 0, name): text
        for user, name, text in copied.values_list("user_id", "order_id", "record")
    }
    entries = []
    end = heads.read([row.id])[row.id].position
    with suppress(archive.StreamBroken):
        entries = list(takewhile(lambda entry: entry.position <= end, archive.entries_after(row)))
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

    running: dict[int, PoolAmounts] = defaultdict(PoolAmounts)
    observed, moves, done = _Observed(readings, paths, defaultdict(PoolAmounts)), Moves(), 0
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
    row: Pool, pool: PoolState, expected: PoolAmounts, one: TreeState, today: date
) -> Iterator[str]:
    wanted_text = runtime_settings.pool_text(row)
    if (pool.rules_text, pool.definition_text) != (wanted_text.rules, wanted_text.definition):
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
    for code in sorted(pool.turnover.keys() | {code for _, code in expected.turnover}):
        for name, held, units in zip(
            Turnover._fields, pool.turnover.get(code, Turnover()), expected.turnover[today, code], strict=True
        ):
            yield from compare(f"the day's {name} turnover in {code}", held, from_units(units))
    if one.all_dates:
        held_steps = {(day, code): both for day, steps in pool.steps.items() for code, both in steps.items()}
        for day, code in sorted(held_steps.keys() | expected.steps.keys()):
            both = zip(
                ("up", "down"), held_steps.get((day, code), (0, 0)), expected.steps[day, code], strict=True
            )
            for name, change, units in both:
                yield from compare(f"the change of {code} {name} on {day}", change, from_units(units))
    if row.parent_id is None and row.all_dates != one.all_dates:
        yield "the runtime's all_dates differs from the database's"
    yield from compare("the number of live orders", pool.live_orders, expected.live)
    if (sums := pool.sums) and sums.rates_version == one.rates_version:
        cached = pool.cached_measures
        exact = measures.aggregates(pool.holdings, measures.weights(one.rates, pool.definition.volatility))
        for name, value in exact.items():
            if not isclose(cached[name], value, rel_tol=1e-12, abs_tol=0.01 + sums.slack):
                yield f"the cached {name} is {cached[name]:.2f}, and its amounts give {value}"
