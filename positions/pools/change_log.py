"""Stores a change of pools together with its event. Call it inside `events.changing()`."""

from typing import Any

from common import events
from common.events import Part
from common.models import Event
from positions import outbox
from positions.approvals import pool_requests
from positions.models import Pool
from positions.pools import pool_rows, versions
from positions.pools.change_plan import Plan
from positions.rules import modes, pool_entries
from positions.rules.fills.postings import PostingContent
from positions.rules.pool_entries import Changes

CHANGED = "pools.changed"


def commit(plan: Plan, *, actor: str, reason: str) -> list[str]:
    """Returns the names of the pools that changed."""
    if not plan.changed:
        return []
    rows = pool_rows.store(plan.changed, plan.stored, plan.mode_set_by)
    moved, reshaped = pool_rows.store_paths(plan.paths)
    details = {pool.name: pool_entries.difference(plan.before.get(pool.name), pool) for pool in plan.changed}
    # Only a tree with `all_dates` keeps what changes on each coming date, so it is built anew.
    switched = {plan.stored[name].tree for name in plan.before if "all_dates" in details.get(name, ())}
    reshaped = sorted({*reshaped, *switched})
    # Each pool's entry in the runtime says which of those above it are confidential.
    told = [plan.stored[name].pk for name in plan.before if "confidential" in details.get(name, ())]
    moved |= set(Pool.objects.filter(path__overlap=told).values_list("pk", flat=True) if told else ())
    data = {"pools": sorted({row.pk for row in rows} | moved), "reshaped": reshaped, "changes": details}
    parts = [_part(name, changes, name in plan.before) for name, changes in details.items()]
    left = {name: changes["parent"][0] for name, changes in details.items() if "parent" in changes}
    departures = [
        Part(old, f"{name} moved out of {old}", {"moved_out": name}) for name, old in left.items() if old
    ]
    if len(parts) == 1:
        event = _record(parts[0].summary, parts[0].pool, data, departures, actor, reason)
    else:
        event = _record(f"Created or changed {len(parts)} pools", "", data, parts + departures, actor, reason)
    versions.record({row.pk for row in rows} | moved, event.seq)
    pool_requests.lapse_overtaken({pool.name: pool for pool in plan.changed})
    return list(details)


def commit_deletion(pool: Pool, *, actor: str, reason: str) -> None:
    data = {"pools": [], "reshaped": [pool.tree], "deleted": [pool.name]}
    above = [pool.parent.name] if pool.parent else []
    number = pool.pk
    pool.delete()
    parts = [Part(name, f"{pool.name} was deleted from {name}", {"deleted": [pool.name]}) for name in above]
    versions.record([number], _record(f"Deleted {pool.name}", pool.name, data, parts, actor, reason).seq)
    pool_requests.lapse_overtaken({pool.name: None})


def commit_floor(pool: Pool, stop: str, *, actor: str, reason: str, scope: str) -> None:
    """A stop of a pool that is as strict already changes only who may loosen it."""
    set_by = modes.set_by_after_stop(pool.mode_set_by, pool.mode, stop, scope)
    Pool.objects.filter(pk=pool.pk).update(mode_set_by=set_by)
    summary = f"Stopped {pool.name}: it was {pool.mode} already, and stays at least {stop}"
    _record(summary, pool.name, {"pools": [pool.pk], "reshaped": [], "stop": stop}, [], actor, reason)


def was_last_by(pool: Pool, actor: str, reason: str) -> bool:
    """Whether its newest change is a stop by this actor, for this reason."""
    last = Event.objects.filter(kind=CHANGED, pool=pool.name).order_by("seq").last()
    if last is None or (last.actor, last.reason) != (actor, reason):
        return False
    return "stop" in last.data or "mode" in last.data.get("changes", {}).get(pool.name, ())


def _record(
    summary: str, pool: str, data: dict[str, Any], parts: list[Part], actor: str, reason: str
) -> Event:
    if data["reshaped"]:
        outbox.keep_fills_out()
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
    events.record_parts(event, parts)
    if data["reshaped"]:
        # No later fill can be applied to these trees as they are.
        rebuilds = {tree: PostingContent(needs_rebuild=True) for tree in data["reshaped"]}
        outbox.append(rebuilds, event.seq, is_the_event=False)
    return event


def _part(name: str, changes: Changes, existed: bool) -> Part:
    if existed:
        return Part(name, f"Changed {name}: {pool_entries.summary(changes)}", {"changes": {name: changes}})
    # Its customer is not told who is above it.
    return Part(
        name,
        f"Created {name}",
        {"changes": {name: {key: changes[key] for key in changes if key != "parent"}}},
    )
