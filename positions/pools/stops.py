"""The kill switch. A stricter mode goes to the runtime first, and is recorded in Postgres afterwards."""

import secrets
from collections.abc import Iterable
from concurrent import futures
from contextlib import suppress
from typing import Any

from django.db.models import QuerySet
from msgspec.structs import replace
from redis.exceptions import RedisError

from common import errands, events
from common.access import Caller
from common.errors import NotFound, Unavailable
from common.redis import client
from positions.models import Pool, RecordedStop
from positions.pools import changes, lookup
from positions.pools.changes import Applied
from positions.rules import definitions, modes
from positions.rules.definitions import PoolDefinition
from positions.rules.modes import Mode, ModeName
from positions.rules.temporary import End
from positions.runtime import heads, layout, link, reading, stored
from positions.runtime.stored import Entry, Stop

# Long enough for a healthy Postgres to show the stop to the caller's next request.
_RECORD_SECONDS = 0.7


def stop(name: str, mode: ModeName, *, actor: str, reason: str, within: str = "") -> None:
    """Needs only Redis, and returns once no order is decided without it."""
    _send(_locate(name, within), mode, actor, reason, within)


def stop_all(mode: ModeName, *, actor: str, reason: str) -> list[str]:
    """Every tree, at its root. Returns their names; a tree that cannot be reached spares no other."""
    found, stopped = heads.read([layout.DIRECTORY, *heads.listed_trees()]), []
    # Its list of trees is whole only then.
    is_whole = found.pop(layout.DIRECTORY).status not in ("", "building")
    for tree, head in found.items():
        name = client().hget(layout.key(tree, head.generation, f"pool:{tree}"), "name")
        with suppress(link.Closed):
            _send(Entry("", "", (tree,), ((name or b"").decode(),)), mode, actor, reason, "")
            stopped.append(name.decode())
    if not is_whole or len(stopped) < len(found):
        raise Unavailable(
            f"the runtime is being rebuilt, and only {len(stopped)} tree(s) are stopped; try again"
        )
    return sorted(stopped)


def stop_if_asked(
    name: str, patch: dict[str, Any], caller: Caller, reason: str
) -> tuple[PoolDefinition, bool] | None:
    """If the patch is sound and its mode no looser than the one in force: the stopped pool, and whether
    it awaits a resync. Otherwise, or if the runtime cannot tell, nothing is done.
    """
    if patch.get("mode", Mode.NORMAL) == Mode.NORMAL:
        return None
    try:
        entry = _locate(name, caller.pool)
        now = reading.read_tree(entry.path[0], entry.path[-1:])
        (state,) = now.pools
        wanted = definitions.patched(state.definition, patch)
        if modes.strictness(wanted.mode) < modes.strictness(state.mode):
            return None
        definitions.check(wanted, now.rates)
        _send(entry, wanted.mode, caller.actor, reason, caller.pool)
    except (RedisError, Unavailable, NotFound):
        return None
    with suppress(Unavailable):
        # Whatever it does not get done, a worker will.
        futures.wait([errands.start(object(), lambda: record([entry.path[0]]))], _RECORD_SECONDS)
    return replace(state.definition, mode=wanted.mode), state.resync_required


def amend(name: str, patch: dict[str, Any], caller: Caller, reason: str, end: End | None = None) -> Applied:
    """In Postgres. A mode is set after the stops that came before it, or they would win."""
    if "mode" in patch:
        with suppress(RedisError, Unavailable):
            record([lookup.find(name, caller.pool).tree])
    return changes.amend(name, patch, actor=caller.actor, reason=reason, within=caller.pool, end=end)


def set_modes(pools: QuerySet[Pool], mode: ModeName, caller: Caller, reason: str) -> Applied:
    """Of many pools, as one change in Postgres."""
    with suppress(RedisError, Unavailable):
        record({path[0] for path in pools.values_list("path", flat=True)})
    with events.changing():
        found = lookup.with_details(pools.all())
        wanted = [replace(lookup.definition(pool), mode=mode) for pool in found]
        applied = changes.apply(wanted, actor=caller.actor, reason=reason, within=caller.pool)
        for pool in found:
            if pool.mode == mode != Mode.NORMAL:
                changes.confirm_mode(pool, caller.pool)
    return applied


def record(trees: Iterable[int]) -> None:
    """Take these trees' stops into Postgres, each once. The runtime drops them when it has their modes."""
    stops = [one for head in heads.read(list(trees)).values() for one in stored.decode_stops(head.stops)]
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
    pool = Pool.objects.filter(pk=int(one.pool)).first()
    if pool and modes.strictness(one.mode) >= modes.strictness(pool.mode):
        # If it has left the sender's subtree since, the stop holds all the same.
        within = one.scope if lookup.subtree(one.scope).filter(pk=pool.pk).exists() else ""
        changes.amend(pool.name, {"mode": one.mode}, actor=one.actor, reason=one.reason, within=within)


def _locate(name: str, within: str) -> Entry:
    """Whatever state its tree is in: one that decides nothing now must not start again without the stop."""
    directory = heads.read([layout.DIRECTORY])[layout.DIRECTORY]
    (tree,) = link.lookup(layout.DIRECTORY, "names", [name], directory.generation or "none")
    if tree is None and directory.status == "building":
        raise link.Closed
    found = None
    if tree is not None:
        (found,) = link.lookup(
            int(tree), "names", [name], heads.read([int(tree)])[int(tree)].generation or "none"
        )
        if found is None:
            raise link.Closed
    if found is None or (within and within not in stored.decode_entry(found).path_names):
        raise NotFound(f"there is no pool named {name!r}")
    return stored.decode_entry(found)


def _send(pool: Entry, mode: ModeName, actor: str, reason: str, scope: str) -> None:
    one = Stop(secrets.token_hex(12), str(pool.path[-1]), pool.path_names, mode, actor, scope, reason)
    link.call("stop", pool.path[0], one)
