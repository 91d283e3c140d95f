"""Builds trees anew from Postgres. The caller holds Lock.APPLY_EVENTS and Lock.COPY_ORDERS.

One that freezes loses those locks without knowing. So no step trusts them alone: whatever it still
sends once it wakes either is refused, or leaves a tree closed.
"""

import secrets
import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import date, timedelta
from itertools import chain, islice

from django.db import transaction
from django.db.models import Max, Q, QuerySet
from django.db.models.functions import Coalesce

from common import alerts, events
from common.errors import Unavailable
from common.models import Alert, ApiKey, Event
from common.postgres import timeouts
from common.postgres.locks import one_view
from common.redis import nodes, primary_watch, shards
from common.redis.topology import setup
from positions import calendar, outbox
from positions.fills.fill_sums import standing_and_of_the_day
from positions.models import Fill, Order, Pool, Tree
from positions.orders import archive
from positions.pools import change_log, lookup, user_blocks
from positions.recovery import database_regression, integrity, runtime_settings, unseen_fills
from positions.recovery.integrity import Verdict, roots
from positions.rules.orders import records
from positions.runtime import functions, heads, old_keys
from positions.runtime.formats import layout, settings_format
from positions.runtime.formats.messages import Change
from positions.runtime.moves import Moves
from positions.runtime.posting_steps import new_settings_id

REBUILT = "runtime.rebuilt"

_RECORDS_PER_CALL = 1000
# Each round is one more change of shape that came in meanwhile.
_MOST_ROUNDS = 10

Paths = Mapping[int, list[int]]


@timeouts.long_timeouts()
def rebuild(trees: Collection[int], *, cause: str = "", actor: str = "reflector") -> None:
    """It can be killed at any step: until the last, the trees are closed and are simply rebuilt again."""
    wanted, servers, primaries = set(trees), dict[int, str](), " ".join(sorted(nodes.primaries()))
    for _ in range(_MOST_ROUNDS):
        # A pool may have moved between trees. Its orders are safe only once both are closed.
        reshaped = reshaped_trees()
        wanted |= reshaped
        # Before they are judged: if there is a failover from here on, they open as belonging elsewhere.
        servers |= {tree: head.found_on for tree, head in heads.read(wanted - servers.keys()).items()}
        at_risk = _lost(wanted) | _close(wanted)
        _require_resync(at_risk | reshaped if at_risk & reshaped else at_risk)
        Tree.objects.filter(pk__in=wanted).update(opened=False)
        with one_view():
            if reshaped_trees() <= wanted:
                built = _build(wanted)
                break
    else:
        raise Unavailable("the shape of the trees keeps changing")
    _carry_stops(wanted, built)
    with transaction.atomic():
        Tree.objects.filter(pk__in=wanted).delete()
        Tree.objects.bulk_create(built)
        if cause:
            data = {"trees": sorted(wanted)}
            events.record(REBUILT, f"Rebuilt the runtime: {cause}", actor=actor, data=data)
    for row in built:
        opened = {"status": "open", "server": servers[row.id], "primaries": primaries}
        _send(row, Change(head_was={"status": "building"}, head=opened))
    old_keys.drop(wanted - {row.id for row in built})


def reshaped_trees() -> set[int]:
    """Trees that a pending change of shape has made, or has left with wrong sums."""
    pending = list(
        Event.objects.filter(applied_at=None, kind=change_log.CHANGED).values_list("seq", "data__reshaped")
    )
    if not pending:
        return set()
    built_at = dict(Tree.objects.values_list("pk", "fills_seq"))
    outdated = {tree for seq, trees in pending for tree in trees if built_at.get(tree, seq) < seq}
    return outdated | (roots() - built_at.keys())


def _lost(trees: set[int]) -> set[int]:
    """Those that may have accepted orders that Postgres never saw."""
    verdicts = integrity.verdicts(trees)
    database_regression.stop(integrity.having(verdicts, Verdict.AHEAD))
    if Verdict.LOST in verdicts.values() and setup().can_fail_over:
        # Whatever an old primary still decides is then before the resync, and so in the gateways' lists.
        time.sleep(primary_watch.SURE_SECONDS)
    return set(integrity.having(verdicts, Verdict.LOST, Verdict.AHEAD))


def _close(trees: set[int]) -> set[int]:
    """Stop the trees and copy what they decided. Returns those of which that is not all."""
    lost = set()
    for row in Tree.objects.filter(pk__in=trees, opened=True):
        head = heads.read([row.id])[row.id]
        try:
            # "lost" must outlive a crash of this process, so it is not overwritten.
            status = "lost" if head.status == "lost" else "closed"
            position = functions.change(row.id, Change(generation=row.generation, head={"status": status}))
            archive.copy_tree(row, position or 0)
        except (functions.Closed, archive.StreamBroken):
            lost.add(row.id)
    return lost


def _require_resync(trees: set[int]) -> None:
    """Any user of the tree may have sent the order that is missing."""
    if users := list(Pool.objects.filter(path__0__in=trees).exclude(expiry="")):
        newly = sum(not user.resync_required for user in users)
        summary = f"The runtime may have lost accepted orders: {newly} user(s) must resync"
        with events.changing():
            user_blocks.set_resync(users, True, summary=summary, actor="reflector")
            if newly:
                alerts.raise_alert(
                    "RESYNC_REQUIRED", f"{summary}. Repeat any stop made while Postgres was away"
                )


def _carry_stops(wanted: set[int], built: Sequence[Tree]) -> None:
    """A pool that has moved takes along any stop that Postgres does not hold yet."""
    for tree, head in heads.read(wanted).items():
        for stop in settings_format.decode_stops(head.stops):
            now_in = Pool.objects.filter(pk=int(stop.pool)).values_list("path__0", flat=True).first()
            if now_in != tree and now_in in {row.id for row in built}:
                with suppress(functions.ServerChanged):
                    functions.call("stop", now_in, stop)


def _build(wanted: set[int]) -> list[Tree]:
    today, every_root = calendar.today(), roots()
    # Not simply the last event: one of settings may still commit under a lower number than a fill's.
    settings_seq = max(
        outbox.pending_settings().aggregate(last=Max("seq"))["last"] or 0,
        Tree.objects.aggregate(last=Max("settings_seq"))["last"] or 0,
    )
    rows = {
        tree: Tree(tree, secrets.token_hex(4), opened=True, fills_seq=end, settings_seq=settings_seq)
        for tree, end in outbox.ends(sorted(wanted & every_root)).items()
    }
    # Filtering on users costs more than it saves when all are wanted.
    pools = (
        Pool.objects.all()
        if every_root - {layout.DIRECTORY} <= wanted
        else Pool.objects.filter(path__0__in=rows)
    )
    whose = Q(user_id__in=pools.values("pk")) if pools.query.has_filters() else Q()
    members = runtime_settings.by_tree(lookup.with_details(pools))
    paths = {pool.pk: pool.path for tree in members.values() for pool in tree}

    with_all_dates = set(Pool.objects.filter(all_dates=True).values_list("pk", flat=True))
    _reset_heads(rows, today, with_all_dates)
    for tree, row in rows.items():
        for change in _settings_of(tree, members[tree]):
            _send(row, change)
    moves = {tree: Moves(has_steps=tree in with_all_dates) for tree in rows}
    fills = Fill.objects.filter(whose, validity=True) if paths else Fill.objects.none()
    totals, day_totals = standing_and_of_the_day(fills, today)
    for total in totals:
        moves[paths[total.user_id][0]].add_fills(paths[total.user_id], total)
    for day_total in day_totals:
        moves[paths[day_total.user_id][0]].add_turnover(paths[day_total.user_id], day_total)
    remembered = Order.objects.filter(whose, remembered_on__gte=today - timedelta(days=1))
    _restore_orders(remembered, rows, paths, moves)
    for tree, row in rows.items():
        for some in moves[tree].in_calls():
            _send(row, Change(moves=some, review_later=True))
    for tree, change in unseen_fills.changes(remembered, rows, paths):
        _send(rows[tree], change)
    _restore_alert_levels(pools, rows)
    for tree, row in rows.items():
        functions.sweep(tree, row.generation, [pool.pk for pool in members[tree]])
    return list(rows.values())


def _reset_heads(rows: Mapping[int, Tree], today: date, with_all_dates: set[int]) -> None:
    shared = {
        **runtime_settings.rate_fields(),
        **runtime_settings.holiday_fields(),
        **runtime_settings.day_fields(),
        **dict.fromkeys(("position", "copied", "part", "settings_begun", "lease_ms"), "0"),
        "format": layout.FORMAT,
        "status": "building",
        "previous_date": str(today - timedelta(days=1)),
    }
    for tree, row in rows.items():
        own = {"generation": row.generation, "fills_seq": row.fills_seq, "settings_seq": row.settings_seq}
        fields = {**shared, **own, **new_settings_id(), "swept": shared["rates_version"]}
        fields |= {"all_dates": "1"} if tree in with_all_dates else {}
        # The last two are of the first format.
        shards.ask("HDEL", layout.head_key(tree), "all_dates", "orders_dated", "stamp", "rates")
        shards.ask("HSET", layout.head_key(tree), *chain.from_iterable(fields.items()))


def _settings_of(tree: int, members: Sequence[Pool]) -> Iterator[Change]:
    if tree != layout.DIRECTORY:
        return runtime_settings.pool_changes(members)
    pools = list(Pool.objects.only("name", "parent", "path"))
    return runtime_settings.in_calls(
        runtime_settings.directory_hashes(pools, ApiKey.objects.filter(revoked_at=None))
    )


def _restore_orders(
    remembered: QuerySet[Order], rows: Mapping[int, Tree], paths: Paths, moves: dict[int, Moves]
) -> None:
    found = remembered.values_list("user_id", "order_id", "remembered_on", "record").iterator(chunk_size=5000)
    while some := list(islice(found, _RECORDS_PER_CALL)):
        hashes: dict[int, dict[str, dict[str, str]]] = defaultdict(lambda: defaultdict(dict))
        for user_id, order_id, remembered_on, record in some:
            if user_id and user_id in paths:
                path, is_live = paths[user_id], remembered_on == archive.WHILE_LIVE
                name = "live" if is_live else f"ended:{remembered_on}"
                hashes[path[0]][name][layout.order_field(user_id, order_id)] = record
                if is_live:
                    moves[path[0]].add_order(path, records.decode(record)[0])
        for tree, fields in hashes.items():
            _send(rows[tree], Change(hashes=fields))


def _restore_alert_levels(pools: QuerySet[Pool], rows: Mapping[int, Tree]) -> None:
    """So that only a crossing alerts, and each does. See lua/checks/alerts.lua for the form."""
    of_limit = ("pool", "code", "subject")
    latest = Alert.objects.filter(level__isnull=False).order_by(*of_limit, "-id").distinct(*of_limit)
    found = latest.values_list(*of_limit, Coalesce("fell_to", "level"))
    paths = dict(pools.values_list("name", "path"))
    hashes: dict[int, dict[str, dict[str, str]]] = defaultdict(lambda: defaultdict(dict))
    for pool, code, subject, level in found.iterator(chunk_size=5000):
        if level and (path := paths.get(pool)) and path[0] in rows:
            name = f"{code} {subject}" if subject else code
            hashes[path[0]][f"levels:{path[-1]}"][name] = str(level * 10**6 + level)
    for tree, levels in hashes.items():
        for change in runtime_settings.in_calls(levels):
            _send(rows[tree], change)


def _send(row: Tree, change: Change) -> None:
    change.generation = row.generation
    functions.change(row.id, change)
