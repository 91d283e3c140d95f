"""Every change to a pool: the settings file, the API, the pages and the admin all come through here."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from django.db.models import QuerySet
from msgspec.structs import replace

from common import events
from common.errors import Conflict
from common.models import ApiKey, LoginScope
from positions import outbox
from positions.approvals import pool_requests
from positions.models import Approval, Pool
from positions.pools import change_log, change_plan, lookup, stops
from positions.rules import pool_definition
from positions.rules.modes import Mode, ModeName
from positions.rules.pool_definition import PoolDefinition
from positions.rules.temporary_limits import End


class Applied(NamedTuple):
    changed: list[str]
    waiting: Approval | None = None


def apply(
    wanted: Sequence[PoolDefinition],
    *,
    actor: str,
    reason: str = "",
    scope: str = "",
    stated_modes: Mapping[str, str] | None = None,
) -> Applied:
    """Create or replace these pools, all or none. What loosens a tree with four eyes waits for approval.

    `stated_modes` are meant as stops even where the pool has that mode already.
    """
    by = {"actor": actor, "reason": reason, "scope": scope}
    with events.changing():
        plan = change_plan.plan(wanted, scope)
        at_once, held = pool_requests.split(plan.changed, plan.before, plan.paths, plan.now)
        changed = change_log.commit(
            change_plan.plan(at_once, scope) if held else plan, actor=actor, reason=reason
        )
        still_asked = {name: entries["mode"][1] for name, entries in held.items() if "mode" in entries}
        stops.keep_at_least({**(stated_modes or {}), **still_asked}, **by)
        waiting = pool_requests.ask(held, plan.paths, **by) if held else None
    return Applied(changed, waiting)


def amend(
    name: str,
    patch: dict[str, Any],
    *,
    actor: str,
    reason: str = "",
    scope: str = "",
    end: End | None = None,
) -> Applied:
    """Change only what `patch` names, as a JSON merge patch of the pool's definition: None removes.

    With `end`, its limits are temporary.
    """
    if "mode" in patch:
        stops.try_to_record([lookup.find(name, scope).tree])  # Or those that came before would win.
    with events.changing():
        pool = lookup.find(name, scope)
        wanted = pool_definition.patched(lookup.definition(pool), patch, end)
        if patch.get("mode") == pool.mode != Mode.NORMAL:
            stops.impose(pool, pool.mode, actor=actor, reason=reason, scope=scope)
        return apply([wanted], actor=actor, reason=reason, scope=scope)


def set_modes(pools: QuerySet[Pool], mode: ModeName, *, actor: str, reason: str, scope: str) -> Applied:
    """Of many pools, as one change."""
    stops.try_to_record({path[0] for path in pools.values_list("path", flat=True)})
    with events.changing():
        found = lookup.with_details(pools.all())
        wanted = [replace(lookup.definition(pool), mode=mode) for pool in found]
        for pool in found:
            if pool.mode == mode != Mode.NORMAL:
                stops.impose(pool, mode, actor=actor, reason=reason, scope=scope)
        return apply(wanted, actor=actor, reason=reason, scope=scope)


def delete(name: str, *, actor: str, reason: str = "") -> Approval | None:
    """Returns the request, if it waits for a second person."""
    with events.changing():
        pool = find_deletable(name)
        if not (waiting := pool_requests.ask_to_delete(pool, actor=actor, reason=reason)):
            change_log.commit_deletion(pool, actor=actor, reason=reason)
    return waiting


def find_deletable(name: str) -> Pool:
    outbox.keep_fills_out()
    pool = lookup.find(name)
    obstacles: dict[str, Callable[[], bool]] = {
        "children": pool.children.exists,
        "fills": pool.fills.exists,
        "live orders": lambda: change_plan.has_live_orders(pool),
        "keys": ApiKey.objects.filter(pool=pool.name, revoked_at=None).exists,
        "logins": LoginScope.objects.filter(pool=pool.name).exists,
    }
    if found := [what for what, exists in obstacles.items() if exists()]:
        raise Conflict(f"{pool.name} cannot be deleted while it has {' and '.join(found)}; lock it instead")
    return pool
