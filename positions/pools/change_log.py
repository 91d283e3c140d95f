"""Stores a change of pools together with its event. Call it inside `events.changing()`."""

from typing import Any

from common import events
from common.shapes import to_json_data
from positions import outbox
from positions.approvals import pool_requests
from positions.models import Pool
from positions.pools import pool_rows
from positions.pools.change_plan import Plan
from positions.rules.fills.postings import Content
from positions.rules.pool_definition import PoolDefinition

CHANGED = "pools.changed"


def commit(plan: Plan, *, actor: str, reason: str) -> list[str]:
    """Returns the names of the pools that changed."""
    if not plan.changed:
        return []
    rows = pool_rows.store(plan.changed, plan.stored, plan.mode_set_by)
    moved, reshaped = pool_rows.store_paths(plan.paths)
    details = {pool.name: _difference(plan.before.get(pool.name), pool) for pool in plan.changed}
    data = {"pools": sorted({row.pk for row in rows} | moved), "reshaped": reshaped, "changes": details}
    _record(_summary(details, plan.before), list(details), data, actor, reason)
    pool_requests.lapse_overtaken({pool.name: pool for pool in plan.changed})
    return list(details)


def commit_deletion(pool: Pool, *, actor: str, reason: str) -> None:
    data = {"pools": [], "reshaped": [pool.tree], "deleted": [pool.name]}
    pool.delete()
    _record(f"Deleted {pool.name}", [pool.name], data, actor, reason)
    pool_requests.lapse_overtaken({pool.name: None})


def _record(summary: str, names: list[str], data: dict[str, Any], actor: str, reason: str) -> None:
    if data["reshaped"]:
        outbox.keep_fills_out()
    pool = names[0] if len(names) == 1 else ""
    event = events.record(
        CHANGED,
        summary,
        actor=actor,
        reason=reason,
        pool=pool,
        data=data,
        for_runtime=True,
        changes_settings=True,
    )
    if data["reshaped"]:
        # No later fill can be applied to these trees as they are.
        rebuilds = {tree: Content(needs_rebuild=True) for tree in data["reshaped"]}
        outbox.append(rebuilds, event.seq, is_the_event=False)


def _difference(before: PoolDefinition | None, after: PoolDefinition) -> dict[str, list[Any]]:
    """Setting -> [old, new]."""

    def flat(pool: PoolDefinition) -> dict[str, Any]:
        data = to_json_data(pool)
        return {"mode": pool.mode, **data.pop("limits", {}), **data}

    old, new = flat(before) if before else {}, flat(after)
    return {key: [old.get(key), new.get(key)] for key in {**old, **new} if old.get(key) != new.get(key)}


def _summary(details: dict[str, dict[str, list[Any]]], before: dict[str, PoolDefinition]) -> str:
    if len(details) > 1:
        return f"Created or changed {len(details)} pools"
    ((name, changes),) = details.items()
    if name not in before:
        return f"Created {name}"
    parts = [
        key if isinstance(old or new, (dict, list)) else f"{key} from {_shown(old)} to {_shown(new)}"
        for key, (old, new) in changes.items()
    ]
    return f"Changed {name}: {', '.join(parts)}"


def _shown(value: object) -> str:
    return "none" if value is None else str(value)
