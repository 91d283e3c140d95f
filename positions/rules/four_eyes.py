"""What makes a change of a pool a loosening, which in a tree with four eyes waits for a second person."""

from collections.abc import Container
from typing import Any

from msgspec.structs import replace

from common.errors import Refused
from positions.rules import limits, pool_definition, pool_entries, temporary_limits
from positions.rules.modes import strictness
from positions.rules.pool_definition import PoolDefinition
from positions.rules.pool_entries import Changes, lasting_key
from positions.rules.temporary_limits import Moment


def loosens(before: PoolDefinition, after: PoolDefinition, now: Moment) -> bool:
    """Whether `after` is looser in any respect, now or once temporary limits have ended."""
    guards = (
        (before.heartbeat_seconds, after.heartbeat_seconds),
        (before.max_rate_age_seconds, after.max_rate_age_seconds),
    )
    return (
        strictness(after.mode) < strictness(before.mode)
        or (before.four_eyes and not after.four_eyes)
        or (before.all_dates and not after.all_dates)
        or (before.confidential and not after.confidential)
        # It leaves the limits above it, or nets out what others hold.
        or after.parent != before.parent
        or (before.expiry, after.expiry) == ("evergreen", "settlement")
        # Its fills would count elsewhere, or nowhere.
        or any(credential not in after.credentials for credential in before.credentials)
        or any(old and (new is None or new > old) for old, new in guards)
        or any(
            after.volatility.get(code, 1) < before.volatility.get(code, 1)
            for code in {*before.volatility, *after.volatility}
        )
        or any(_raises(before.limits_at(one), after.limits_at(one)) for one in _moments(before, after, now))
    )


def _raises(old: Any, new: Any) -> bool:
    return any(limit.loosens(given, getattr(new, limit.setting)) for limit, given in limits.given_in(old))


def _moments(before: PoolDefinition, after: PoolDefinition, now: Moment) -> list[Moment]:
    return temporary_limits.moments([*(before.temporary or ()), *(after.temporary or ())], now)


def split(
    before: PoolDefinition, wanted: PoolDefinition, now: Moment, currencies: Container[str]
) -> tuple[PoolDefinition, Changes]:
    """The pool with as much of the change as loosens nothing, and the rest.

    With a temporary limit, the rest names the lasting one too: it is asked for in view of that.
    """
    if not loosens(before, wanted, now):
        return wanted, {}
    old, new = pool_entries.of(before), pool_entries.of(wanted)
    taken: dict[str, Any] = {}
    figures = sorted({lasting_key(key) for key in {*old, *new} if old.get(key) != new.get(key)})
    for figure in figures:
        keys = [key for key in {*old, *new} if lasting_key(key) == figure]
        for offer in ({key: new.get(key) for key in keys}, *_lower_of_both(before, wanted, figure, now)):
            pool = pool_entries.with_entries(before, taken | offer)
            if _is_sound(pool, currencies) and not loosens(before, pool, now):
                taken |= offer
                break
    at_once = pool_entries.with_entries(before, taken)
    then = pool_entries.of(at_once)
    held = [key for key in {*then, *new} if then.get(key) != new.get(key)]
    return at_once, {key: [then.get(key), new.get(key)] for key in sorted({*held, *map(lasting_key, held)})}


def _lower_of_both(
    before: PoolDefinition, wanted: PoolDefinition, key: str, now: Moment
) -> list[dict[str, Any]]:
    """The entries that give a figure, at every moment, the lower of its old and its new value."""
    group, setting, subject = [*key.split(".", 2), "", ""][:3]
    if group != "limits":
        return []
    lasting, steps = temporary_limits.lower_of(
        (before.limits, before.temporary or []),
        (wanted.limits, wanted.temporary or []),
        (setting, subject),
        now,
    )
    lowered = pool_entries.of(replace(before, limits=lasting, temporary=steps))
    return [{one: lowered.get(one) for one in (key, key.replace("limits", "temporary", 1))}]


def _is_sound(pool: PoolDefinition, currencies: Container[str]) -> bool:
    try:
        pool_definition.check(pool, currencies)
    except Refused:
        return False
    return True
