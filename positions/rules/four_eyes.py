"""What makes a change of a pool a loosening, which in a tree with four eyes waits for a second person."""

from collections import defaultdict
from collections.abc import Container, Mapping
from datetime import timedelta
from itertools import product
from typing import Any

from common.errors import Refused
from common.shapes import convert, to_json_data
from positions.rules import limits, pool_definition
from positions.rules.modes import strictness
from positions.rules.pool_definition import PoolDefinition
from positions.rules.temporary_limits import Moment

# An entry's key -> its old and its new value, None standing for none.
Changes = dict[str, list[Any]]


def loosens(before: PoolDefinition, after: PoolDefinition, now: Moment) -> bool:
    """Whether `after` is looser in any respect, now or once temporary limits have ended."""
    guards = (
        (before.heartbeat_seconds, after.heartbeat_seconds),
        (before.max_rate_age_seconds, after.max_rate_age_seconds),
    )
    return (
        strictness(after.mode) < strictness(before.mode)
        or (before.four_eyes and not after.four_eyes)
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
    """One for each set of temporary limits that can be in force from now on."""
    ahead = [one for pool in (before, after) for one in pool.temporary or () if one.holds(now)]
    times = {now.at, *(one.until for one in ahead)}
    days = {now.day, *(one.last_date + timedelta(days=1) for one in ahead if one.last_date)}
    return [Moment(*pair) for pair in product(times, days)]


def split(
    before: PoolDefinition, wanted: PoolDefinition, now: Moment, currencies: Container[str]
) -> tuple[PoolDefinition, Changes]:
    """The pool with as much of the change as loosens nothing, and the rest.

    With a temporary limit, the rest names the lasting one too: it is asked for in view of that.
    """
    if not loosens(before, wanted, now):
        return wanted, {}
    old, new = entries(before), entries(wanted)
    taken: dict[str, Any] = {}
    by_figure = defaultdict(list)
    for key in sorted(key for key in {*old, *new} if old.get(key) != new.get(key)):
        by_figure[lasting_key(key)].append(key)

    def tried(keys: list[str]) -> PoolDefinition:
        return with_entries(before, taken | {key: new.get(key) for key in keys})

    def take(keys: list[str]) -> bool:
        if is_safe := _is_sound(pool := tried(keys), currencies) and not loosens(before, pool, now):
            taken.update({key: new.get(key) for key in keys})
        return is_safe

    for keys in by_figure.values():
        # A lasting figure and its temporary one are parted only if together they also tighten.
        if take(keys) or len(keys) == 1:
            continue
        if not _is_sound(tried(keys), currencies) or loosens(tried(keys), tried([]), now):
            for key in keys:
                take([key])
    at_once = tried([])
    held = [key for keys in by_figure.values() for key in keys if key not in taken]
    rest, then = sorted({*held, *map(lasting_key, held)}), entries(at_once)
    return at_once, {key: [then.get(key), new.get(key)] for key in rest}


def lasting_key(key: str) -> str:
    return f"limits.{key.removeprefix('temporary.')}" if key.startswith("temporary.") else key


def _is_sound(pool: PoolDefinition, currencies: Container[str]) -> bool:
    try:
        pool_definition.check(pool, currencies)
    except Refused:
        return False
    return True


def entries(pool: PoolDefinition) -> dict[str, Any]:
    """As JSON, in the parts that can change each by itself, under keys such as "limits.currency.EUR"."""
    data = to_json_data(pool) | {"mode": pool.mode, "four_eyes": pool.four_eyes}
    given = data.pop("limits", {})
    groups = {
        "volatility": data.pop("volatility", {}),
        "limits.currency": given.pop("currency", {}),
        "limits.baskets": {basket["name"]: basket for basket in given.pop("baskets", ())},
        "limits": given,
        "temporary": {
            ".".join(filter(None, (one["limit"], one.get("subject")))): one
            for one in data.pop("temporary", ())
        },
    }
    return data | {f"{group}.{key}": value for group in groups for key, value in groups[group].items()}


def with_entries(pool: PoolDefinition, changed: Mapping[str, Any]) -> PoolDefinition:
    data: dict[str, Any] = {"volatility": {}, "limits": {"currency": {}, "baskets": []}, "temporary": []}
    for key, value in {**entries(pool), **changed}.items():
        match key.split(".", 2) if value is not None else None:
            case ["temporary", *_]:
                data["temporary"].append(value)
            case ["limits", "baskets", _]:
                data["limits"]["baskets"].append(value)
            case ["limits", "currency", code]:
                data["limits"]["currency"][code] = value
            case [group, name]:
                data[group][name] = value
            case [name]:
                data[name] = value
    result: PoolDefinition = convert(data, PoolDefinition)
    return result
