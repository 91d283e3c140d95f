"""A change of pools, checked against all that is stored. Call it inside `events.changing()`."""

import secrets
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from django.db.models import Q
from msgspec.structs import replace

from common import names
from common.errors import Conflict, Refused
from positions import calendar, outbox
from positions.models import Credential, Pool
from positions.models.fills import counting
from positions.pools import lookup
from positions.rules import modes, pool_definition, tree_shape
from positions.rules.pool_definition import CredentialDefinition, PoolDefinition
from positions.rules.temporary_limits import Moment
from positions.runtime import pool_state
from rates import table

_MADE_IDS = range(10**11, 10**12)


class Plan(NamedTuple):
    """`changed` are the pools as they are to be. The rest is by name."""

    changed: list[PoolDefinition]
    stored: dict[str, Pool]
    before: dict[str, PoolDefinition]
    paths: dict[str, list[str]]
    mode_set_by: dict[str, dict[str, str]]
    now: Moment


def plan(wanted: Sequence[PoolDefinition], scope: str = "") -> Plan:
    """`scope` is the caller's pool, from which a mode that was set further up cannot be loosened."""
    wanted = with_credential_ids(as_spelt(wanted))
    if name := pool_definition.first_repeat(pool.name for pool in wanted):
        raise Refused("is listed twice", f"pool {name}")
    listed = lookup.with_details(Pool.objects.filter(name__in=[pool.name for pool in wanted]))
    stored, now = {pool.name: pool for pool in listed}, calendar.now()
    before = {name: lookup.definition(pool) for name, pool in stored.items()}
    complete = (_as_stored(pool, before.get(pool.name), now) for pool in wanted)
    changed = [pool for pool in complete if pool != before.get(pool.name)]
    if not changed:
        return Plan([], stored, before, {}, {}, now)
    _check(changed, stored, before)
    paths = _new_paths(changed)
    set_by = {pool.name: _mode_set_by(stored.get(pool.name), pool, paths, scope) for pool in changed}
    return Plan(changed, stored, before, paths, set_by, now)


def as_spelt(wanted: Sequence[PoolDefinition]) -> Sequence[PoolDefinition]:
    """With each name as it is stored, or as the first pool of the list has it."""
    if all(f"{pool.name}{pool.parent}".isascii() for pool in wanted):
        return wanted
    stored = set(Pool.objects.values_list("name", flat=True))
    known = {names.canonical(name): name for name in sorted(stored)}

    def spelt(name: str) -> str:
        return name if name in stored else known.setdefault(names.canonical(name), names.to_store(name))

    return [
        replace(pool, name=spelt(pool.name), parent=pool.parent and spelt(pool.parent)) for pool in wanted
    ]


def with_credential_ids(wanted: Sequence[PoolDefinition]) -> Sequence[PoolDefinition]:
    """One without an id keeps that of the same stored credential, so that a file is safe to apply again."""
    if all(one.id is not None for pool in wanted for one in pool.credentials):
        return wanted
    stored: dict[tuple[object, ...], list[int]] = defaultdict(list)
    given = {one.id for pool in wanted for one in pool.credentials}
    for number, *identity in Credential.objects.values_list("id", "user__name", "venue", "comp_id"):
        stored[tuple(identity)] += [number] * (number not in given)

    def numbered(user: str, one: CredentialDefinition) -> CredentialDefinition:
        if one.id is not None:
            return one
        same = stored[user, one.venue, one.comp_id]
        # Not the next in turn, which may be a deleted one's that some gateway still sends.
        return replace(one, id=same.pop(0) if same else secrets.choice(_MADE_IDS))

    return [
        replace(pool, credentials=[numbered(pool.name, one) for one in pool.credentials]) for pool in wanted
    ]


def _mode_set_by(
    old: Pool | None, new: PoolDefinition, paths: dict[str, list[str]], scope: str
) -> dict[str, str]:
    if old is None or old.mode == new.mode:
        return dict(old.mode_set_by) if old else {}
    return modes.set_by_after(old.mode_set_by, old.mode, new.mode, scope, paths[new.name])


@contextmanager
def _naming(pool: PoolDefinition) -> Iterator[None]:
    try:
        yield
    except Refused as refused:
        raise type(refused)(refused.message, f"pool {pool.name}, {refused.field}") from None


def _as_stored(wanted: PoolDefinition, before: PoolDefinition | None, now: Moment) -> PoolDefinition:
    with _naming(wanted):
        return pool_definition.as_stored(wanted, before, now)


def _check(
    changed: Sequence[PoolDefinition], stored: dict[str, Pool], before: dict[str, PoolDefinition]
) -> None:
    currencies = table.current_rates()
    for pool in changed:
        with _naming(pool):
            pool_definition.check(pool, currencies)
            pool_definition.check_new_baskets(pool, before.get(pool.name))
            if (old := stored.get(pool.name)) and old.is_user and old.expiry != pool.expiry:
                _check_expiry_change(old, pool)
    _check_credentials(changed)


def _check_expiry_change(old: Pool, new: PoolDefinition) -> None:
    outbox.keep_fills_out()
    if counting(calendar.today()).filter(user=old).exists() or has_live_orders(old):
        raise Conflict("cannot change while a fill counts or an order is live", "expiry")
    if not new.expiry and old.fills.exists():
        raise Conflict("a user that has traded cannot become a group", "expiry")


def has_live_orders(pool: Pool) -> bool:
    (state,) = pool_state.read_tree(pool.tree, [pool.pk]).pools
    return state.live_orders > 0 or any(held.open for held in state.holdings.values())


def _check_credentials(changed: Sequence[PoolDefinition]) -> None:
    kept = Credential.objects.filter(~Q(user__name__in=[pool.name for pool in changed]))
    claims: list[tuple[str, int | None, str, str]] = list(
        kept.values_list("user__name", "id", "venue", "comp_id")
    )
    claims += [(pool.name, c.id, c.venue, c.comp_id) for pool in changed for c in pool.credentials]
    owners: dict[str, str] = {}
    for user, number, venue, comp_id in claims:
        for claim in (f"id {number}", *([f"comp id {comp_id!r} at {venue!r}"] if comp_id else [])):
            if claim in owners:
                raise Conflict(f"the {claim} already belongs to {owners[claim]}", f"pool {user}, credentials")
            owners[claim] = user


def _new_paths(changed: Sequence[PoolDefinition]) -> dict[str, list[str]]:
    parents: dict[str, str | None] = dict(Pool.objects.values_list("name", "parent__name"))
    is_user = {name: bool(expiry) for name, expiry in Pool.objects.values_list("name", "expiry")}
    for pool in changed:
        parents[pool.name], is_user[pool.name] = pool.parent, bool(pool.expiry)
    return tree_shape.paths(parents, users={name for name in is_user if is_user[name]})
