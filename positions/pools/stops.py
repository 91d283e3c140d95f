"""The kill switch. A stricter mode goes to the runtime first, and is recorded in Postgres afterwards."""

import secrets
import time
from collections.abc import Iterable, Mapping, Sequence
from concurrent import futures
from contextlib import suppress
from typing import Any, NamedTuple

from msgspec.structs import replace
from redis.exceptions import RedisError

from common import events
from common.access import Caller
from common.concurrency import threads
from common.errors import NotFound, Unavailable
from common.redis import primary_watch, shards
from common.redis.topology import setup
from positions.approvals import pool_requests
from positions.models import Pool, RecordedStop
from positions.pools import change_log, change_plan, lookup
from positions.rules import modes, pool_definition
from positions.rules.modes import Mode, ModeName
from positions.rules.pool_definition import PoolDefinition
from positions.runtime import directory, functions, heads, pool_state
from positions.runtime.formats import layout, settings_format
from positions.runtime.formats.settings_format import PoolEntry, Stop

# Long enough for a healthy Postgres to show the stop to the caller's next request.
_RECORD_SECONDS = 0.7


class Stopped(NamedTuple):
    pool: PoolDefinition
    resync_required: bool
    hides_parent: bool  # from the caller


def stop(name: str, mode: ModeName, *, actor: str, reason: str, scope: str = "") -> None:
    """Needs only Redis, and returns once no order is decided without it."""
    _send(_locate(name, scope), mode, actor, reason, scope)


def stop_all(mode: ModeName, *, actor: str, reason: str) -> list[str]:
    """Every tree, at its root. Returns their names; a tree that cannot be reached spares no other."""
    trees, missed, stopped = directory.trees(), shards.ShardErrors[int](), []
    for tree, head in heads.read(trees, missed).items():
        with missed.noting(tree), suppress(functions.Closed):
            name = shards.ask("HGET", layout.key(tree, head.generation, f"pool:{tree}"), "name") or b""
            _send(PoolEntry("", "", (tree,), (name.decode(),)), mode, actor, reason, "")
            stopped.append(name.decode())
    if len(stopped) < len(trees):
        cause = next(iter(missed.values()), functions.Closed())
        raise Unavailable(f"{cause}, and only {len(stopped)} tree(s) are stopped; try again")
    return sorted(stopped)


def stop_if_asked(name: str, patch: dict[str, Any], caller: Caller, reason: str) -> Stopped | None:
    """Nothing is done if the patch is unsound or loosens the mode, or if the runtime cannot tell."""
    if patch.get("mode", Mode.NORMAL) == Mode.NORMAL:
        return None
    try:
        entry = _locate(name, caller.pool)
        now = pool_state.read_tree(entry.path[0], entry.path[-1:])
        (state,) = now.pools
        wanted = pool_definition.patched(state.definition, patch)
        if modes.strictness(wanted.mode) < modes.strictness(state.mode):
            return None
        pool_definition.check(wanted, now.rates)
        sent = _send(entry, wanted.mode, caller.actor, reason, caller.pool)
    except (RedisError, Unavailable, NotFound):
        return None
    with suppress(Unavailable):
        # Whatever it does not get done, a worker will. It is not read back, since a failover may lose it.
        futures.wait([threads.single_flight(lambda: _record_all([*now.stops, sent]))], _RECORD_SECONDS)
    hides_parent = entry.name == caller.pool and wanted.parent in entry.confidential
    return Stopped(replace(state.definition, mode=wanted.mode), state.resync_required, hides_parent)


def impose(pool: Pool, mode: str, *, actor: str, reason: str, scope: str = "") -> None:
    """Store a stop, inside `events.changing()`. It loosens nothing, and is logged unless it is a retry."""
    if modes.strictness(mode) > modes.strictness(pool.mode):
        stopped = pool_definition.patched(lookup.definition(pool), {"mode": mode})
        change_log.commit(change_plan.plan([stopped], scope), actor=actor, reason=reason)
        return
    has_lapsed = pool_requests.lapse_resumptions(pool.name, below=pool.mode)
    if has_lapsed or _raises_floor(pool, mode, scope) or not change_log.was_last_by(pool, actor, reason):
        change_log.commit_floor(pool, mode, actor=actor, reason=reason, scope=scope)


def _raises_floor(pool: Pool, mode: str, scope: str) -> bool:
    before = modes.on_record(pool.mode_set_by, pool.mode)
    return modes.set_by_after_stop(before, pool.mode, mode, scope) != before


def keep_at_least(stated: Mapping[str, str], *, actor: str, reason: str, scope: str) -> None:
    """Whoever states a mode sets a floor, also if the pool stays stricter. Stated again, it is no news."""
    for pool in Pool.objects.filter(name__in=[name for name in stated if stated[name] != Mode.NORMAL]):
        mode = stated[pool.name]
        if modes.strictness(mode) <= modes.strictness(pool.mode):
            has_lapsed = pool_requests.lapse_resumptions(pool.name, below=mode)
            if has_lapsed or _raises_floor(pool, mode, scope):
                change_log.commit_floor(pool, mode, actor=actor, reason=reason, scope=scope)


def try_to_record(trees: Iterable[int]) -> None:
    """A stop that is left unrecorded still holds."""
    with suppress(RedisError, Unavailable):
        record(trees)


def record(trees: Iterable[int]) -> None:
    """Take these trees' stops into Postgres, each once. The runtime drops them when it has their modes."""
    found = heads.read(list(trees), shards.ShardErrors())
    _record_all([one for head in found.values() for one in settings_format.decode_stops(head.stops)])


def _record_all(stops: Sequence[Stop]) -> None:
    if not stops:
        return
    with events.changing():
        known = RecordedStop.objects.filter(pk__in=[one.id for one in stops])
        # One may be back with a copy of Redis that is older.
        known.filter(in_runtime=False).update(in_runtime=True)
        done = set(known.values_list("pk", flat=True))
        for one in stops:
            if one.id not in done:
                done.add(RecordedStop.objects.create(pk=one.id).pk)
                _record_one(one)


def _record_one(one: Stop) -> None:
    if pool := Pool.objects.filter(pk=int(one.pool)).first():
        # If it has left the sender's subtree since, the stop holds all the same.
        scope = one.scope if lookup.subtree(one.scope).filter(pk=pool.pk).exists() else ""
        impose(pool, one.mode, actor=one.actor, reason=one.reason, scope=scope)


def _locate(name: str, scope: str) -> PoolEntry:
    """Whatever state its tree is in: one that decides nothing now must not start again without the stop."""
    name, tree = directory.find_pool(name, in_any_state=True)
    found = None
    if tree is not None:
        (found,) = functions.lookup(tree, "names", [name], heads.read([tree])[tree].generation or "none")
        if found is None:
            raise functions.Closed
    if found is None or (scope and scope not in settings_format.decode_entry(found).path_names):
        raise NotFound(f"there is no pool named {name!r}")
    return settings_format.decode_entry(found)


def _send(pool: PoolEntry, mode: ModeName, actor: str, reason: str, scope: str) -> Stop:
    one = Stop(secrets.token_hex(12), str(pool.path[-1]), pool.path_names, mode, actor, scope, reason)
    try:
        functions.call("stop", pool.path[0], one)
    except functions.ServerChanged:
        time.sleep(primary_watch.SURE_SECONDS if setup().can_fail_over else 0)
    return one
