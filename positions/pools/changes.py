"""Every change to a pool: the settings file, the API, the pages and the admin all come through here."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from django.db.models import Q
from django.utils import timezone

from common import events
from common.errors import Conflict, Refused
from common.models import ApiKey, LoginScope
from common.shapes import to_json_data
from positions import calendar, outbox
from positions.approvals import pool_requests
from positions.models import Approval, Credential, Pool
from positions.models.fills import counting
from positions.pools import lookup, pool_rows
from positions.rules import modes, pool_definition, tree_shape
from positions.rules.fills.postings import Content
from positions.rules.pool_definition import PoolDefinition
from positions.rules.temporary_limits import End, Moment
from positions.runtime import pool_state
from rates import table

CHANGED = "pools.changed"


class Applied(NamedTuple):
    changed: list[str]
    waiting: Approval | None = None


def apply(
    wanted: Sequence[PoolDefinition],
    *,
    actor: str,
    reason: str = "",
    within: str = "",
    is_approved: bool = False,
) -> Applied:
    """Create or replace these pools, all or none. What loosens a tree with four eyes waits, and the rest not.

    `within` is the caller's pool, from which a mode that was set further up cannot be loosened.
    """
    if name := pool_definition.first_repeat(pool.name for pool in wanted):
        raise Refused("is listed twice", f"pool {name}")
    with events.changing():
        listed = lookup.with_details(Pool.objects.filter(name__in=[pool.name for pool in wanted]))
        stored = {pool.name: pool for pool in listed}
        before = {name: lookup.definition(pool) for name, pool in stored.items()}
        now = calendar.now()
        complete = (_as_stored(pool, before.get(pool.name), now) for pool in wanted)
        changed = [pool for pool in complete if pool != before.get(pool.name)]
        if not changed:
            return Applied([])
        _check(changed, stored)
        paths = _new_paths(changed)
        set_by = {pool.name: _mode_set_by(stored.get(pool.name), pool, paths, within) for pool in changed}
        at_once, held = (changed, {}) if is_approved else pool_requests.split(changed, before, paths, now)
        if held:
            by = {"actor": actor, "reason": reason, "within": within}
            return Applied(
                apply(at_once, **by, is_approved=True).changed, pool_requests.ask(held, paths, **by)
            )
        rows = pool_rows.store(changed, stored, set_by)
        moved, reshaped = pool_rows.store_paths(paths)
        details = {pool.name: _difference(before.get(pool.name), pool) for pool in changed}
        names = list(details)
        if reshaped:
            outbox.keep_fills_out()
        event = events.record(
            CHANGED,
            _summary(details, before),
            actor=actor,
            reason=reason,
            pool=names[0] if len(names) == 1 else "",
            data={
                "pools": sorted({row.pk for row in rows} | moved),
                "reshaped": reshaped,
                "changes": details,
            },
            for_runtime=True,
            changes_settings=True,
        )
        _await_rebuild(reshaped, event.seq)
        pool_requests.lapse_overtaken({pool.name: pool for pool in changed})
    return Applied(names)


def amend(
    name: str,
    patch: dict[str, Any],
    *,
    actor: str,
    reason: str = "",
    within: str = "",
    end: End | None = None,
) -> Applied:
    """Change only what `patch` names, as a JSON merge patch of the pool's definition: None removes.

    With `end`, its limits are temporary.
    """
    with events.changing():
        pool = lookup.find(name, within)
        wanted = pool_definition.patched(lookup.definition(pool), patch, end)
        applied = apply([wanted], actor=actor, reason=reason, within=within)
        if patch.get("mode") == pool.mode:
            confirm_mode(pool, within)
        return applied


def confirm_mode(pool: Pool, within: str) -> None:
    """Asking for the mode that it has changes nothing but who may loosen it."""
    names = dict(Pool.objects.filter(pk__in=pool.path).values_list("pk", "name"))
    set_by = modes.set_by_after(pool.mode_set_by, pool.mode, pool.mode, within, [names[n] for n in pool.path])
    Pool.objects.filter(pk=pool.pk).update(mode_set_by=set_by)
    pool_requests.lapse_resumptions(pool.name)


def _mode_set_by(
    old: Pool | None, new: PoolDefinition, paths: dict[str, list[str]], within: str
) -> dict[str, str]:
    if old is None or old.mode == new.mode:
        return dict(old.mode_set_by) if old else {}
    return modes.set_by_after(old.mode_set_by, old.mode, new.mode, within, paths[new.name])


def _await_rebuild(trees: Sequence[int], seq: int) -> None:
    """No later fill can be applied to these trees as they are."""
    if trees:
        outbox.append({tree: Content(needs_rebuild=True) for tree in trees}, seq, is_the_event=False)


def check_deletable(pool: Pool) -> None:
    obstacles: dict[str, Callable[[], bool]] = {
        "children": pool.children.exists,
        "fills": pool.fills.exists,
        "live orders": lambda: _has_live_orders(pool),
        "keys": ApiKey.objects.filter(pool=pool.name, revoked_at=None).exists,
        "logins": LoginScope.objects.filter(pool=pool.name).exists,
    }
    if found := [what for what, exists in obstacles.items() if exists()]:
        raise Conflict(f"{pool.name} cannot be deleted while it has {' and '.join(found)}; lock it instead")


def delete(name: str, *, actor: str, reason: str = "", is_approved: bool = False) -> Approval | None:
    """Returns the request, if it waits for a second person."""
    with events.changing():
        outbox.keep_fills_out()
        pool = lookup.find(name)
        check_deletable(pool)
        if not is_approved and (waiting := pool_requests.ask_to_delete(pool, actor=actor, reason=reason)):
            return waiting
        tree = pool.tree
        data = {"pools": [], "reshaped": [tree], "deleted": [name]}
        pool.delete()
        event = events.record(
            CHANGED,
            f"Deleted {name}",
            actor=actor,
            reason=reason,
            pool=name,
            data=data,
            for_runtime=True,
            changes_settings=True,
        )
        _await_rebuild([tree], event.seq)
        pool_requests.lapse_overtaken({name: None})
    return None


def set_resync(users: Sequence[Pool], required: bool, *, summary: str, actor: str, reason: str = "") -> None:
    with events.changing():
        # Answers given before a second loss say nothing of it.
        Pool.objects.filter(pk__in=[user.pk for user in users]).update(resynced_by=[])
        if required:
            newly = Pool.objects.filter(pk__in=[user.pk for user in users], resync_required=False)
            newly.update(resync_asked_at=timezone.now())
        _set_flag("resync_required", users, required, summary, actor, reason)


def set_fill_unbooked(
    users: Sequence[Pool], flag: bool, *, summary: str, actor: str, reason: str = ""
) -> None:
    """While a user has a fill that could not be booked, its position is unknown and it cannot trade."""
    _set_flag("fill_unbooked", users, flag, summary, actor, reason)


def _set_flag(name: str, users: Sequence[Pool], flag: bool, summary: str, actor: str, reason: str) -> None:
    with events.changing():
        rows = Pool.objects.filter(pk__in=[user.pk for user in users], **{name: not flag})
        if ids := list(rows.values_list("pk", flat=True)):
            rows.update(**{name: flag})
            events.record(
                CHANGED,
                summary,
                actor=actor,
                reason=reason,
                pool=users[0].name if len(users) == 1 else "",
                data={"pools": ids, "reshaped": [], name: flag},
                for_runtime=True,
            )


@contextmanager
def _naming(pool: PoolDefinition) -> Iterator[None]:
    try:
        yield
    except Refused as refused:
        raise type(refused)(refused.message, f"pool {pool.name}, {refused.field}") from None


def _as_stored(wanted: PoolDefinition, before: PoolDefinition | None, now: Moment) -> PoolDefinition:
    with _naming(wanted):
        return pool_definition.as_stored(wanted, before, now)


def _check(changed: Sequence[PoolDefinition], stored: dict[str, Pool]) -> None:
    currencies = table.current_rates()
    for pool in changed:
        with _naming(pool):
            pool_definition.check(pool, currencies)
            if (old := stored.get(pool.name)) and old.is_user and old.expiry != pool.expiry:
                _check_expiry_change(old, pool)
    _check_credentials(changed)


def _check_expiry_change(old: Pool, new: PoolDefinition) -> None:
    outbox.keep_fills_out()
    if counting(calendar.today()).filter(user=old).exists() or _has_live_orders(old):
        raise Conflict("cannot change while a fill counts or an order is live", "expiry")
    if not new.expiry and old.fills.exists():
        raise Conflict("a user that has traded cannot become a group", "expiry")


def _has_live_orders(pool: Pool) -> bool:
    (state,) = pool_state.read_tree(pool.tree, [pool.pk]).pools
    return state.live_orders > 0 or any(held.buying or held.selling for held in state.holdings.values())


def _check_credentials(changed: Sequence[PoolDefinition]) -> None:
    kept = Credential.objects.filter(~Q(user__name__in=[pool.name for pool in changed]))
    claims = list(kept.values_list("user__name", "id", "venue", "comp_id"))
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
