"""Changes of pools that wait for a second person. Call these inside `events.changing()`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from positions.approvals import requests
from positions.models import Approval, Pool
from positions.rules import four_eyes, pool_entries
from positions.rules.modes import strictness
from positions.rules.pool_definition import PoolDefinition
from positions.rules.pool_entries import Changes
from positions.rules.temporary_limits import Moment
from rates import table

Paths = Mapping[str, list[str]]


def split(
    changed: Sequence[PoolDefinition], before: Mapping[str, PoolDefinition], paths: Paths, now: Moment
) -> tuple[list[PoolDefinition], dict[str, Changes]]:
    """What is done at once, and what waits of each pool that is in a tree with four eyes, or joins one."""
    roots = list(Pool.objects.filter(four_eyes=True).values_list("pk", flat=True))
    if not roots:
        return list(changed), {}
    guarded = set(Pool.objects.filter(path__overlap=roots).values_list("name", flat=True))
    at_once, held, currencies = [], {}, table.current_rates()
    for pool in changed:
        if pool.name in before and guarded.intersection(paths[pool.name]):
            pool, held[pool.name] = four_eyes.split(before[pool.name], pool, now, currencies)
        at_once.append(pool)
    return at_once, {name: changes for name, changes in held.items() if changes}


def ask(held: Mapping[str, Changes], paths: Paths, *, actor: str, reason: str, scope: str) -> Approval:
    """A move is asked for with the pools above as they are now, both those that it leaves and joins."""
    moved = [name for name in held if "parent" in held[name]]
    left = {step for pool in Pool.objects.filter(name__in=moved) for step in pool.path[:-1]}
    above = {*Pool.objects.filter(pk__in=left).values_list("name", flat=True)}
    above |= {step for name in moved for step in paths[name][:-1]}
    lines = [
        f"{name}: {pool_entries.line(key, changes)}"
        for name, changes in held.items()
        for key, (old, new) in changes.items()
        if old != new
    ]
    pool = "" if moved else next(iter(held)) if len(held) == 1 else scope
    terms = {"changes": held, "rests_on": sorted(above)}
    return requests.ask(Approval.Kind.POOLS, terms, lines, actor=actor, reason=reason, pool=pool, scope=scope)


def has_four_eyes(pool: Pool) -> bool:
    return Pool.objects.filter(pk=pool.tree, four_eyes=True).exists()


def ask_to_delete(pool: Pool, *, actor: str, reason: str) -> Approval | None:
    if not has_four_eyes(pool):
        return None
    terms = {"changes": {}, "rests_on": [pool.name]}
    return requests.ask(Approval.Kind.DELETION, terms, [f"delete {pool.name}"], actor=actor, reason=reason)


def lapse_overtaken(changed: Mapping[str, PoolDefinition | None]) -> None:
    """At once, so that none is approved after a pool has changed and changed back. None: it is deleted."""

    def overtakes(name: str, terms: dict[str, Any]) -> bool:
        pool, changes = changed[name], terms["changes"].get(name)
        return name in terms["rests_on"] or bool(changes and (pool is None or differs(pool, changes)))

    _lapse(list(changed), overtakes, "has changed since")


def lapse_resumptions(name: str, *, below: str) -> bool:
    """Those that ask for a looser mode than that. Returns whether there was any."""

    def resumes(name: str, terms: dict[str, Any]) -> bool:
        _, asked = terms["changes"].get(name, {}).get("mode", (below, below))
        return strictness(asked) < strictness(below)

    return _lapse([name], resumes, "was stopped again since")


def _lapse(names: list[str], is_overtaken: Callable[[str, dict[str, Any]], bool], why: str) -> bool:
    any_lapsed = False
    for request in requests.pending().filter(kind__in=(Approval.Kind.POOLS, Approval.Kind.DELETION)):
        if name := next((name for name in names if is_overtaken(name, request.terms)), None):
            requests.lapse(request, f"{name} {why}")
            any_lapsed = True
    return any_lapsed


def differs(pool: PoolDefinition, changes: Changes) -> bool:
    now = pool_entries.of(pool)
    return any(now.get(key) != old for key, (old, _) in changes.items())
