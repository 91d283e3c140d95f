"""A pool's definition as separate entries, for comparing two and for saying how they differ."""

import json
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from common.shapes import convert, to_json_data
from positions.rules.limits import BY_SETTING, PRODUCTS
from positions.rules.pool_definition import PoolDefinition

# A key -> its old and its new value, None standing for none.
Changes = dict[str, list[Any]]


def of(pool: PoolDefinition) -> dict[str, Any]:
    """As JSON, in the parts that can change each by itself, under keys such as "limits.currency.EUR"."""
    always = ("mode", "four_eyes", "all_dates", "confidential")
    data = to_json_data(pool) | {name: getattr(pool, name) for name in always}
    given = data.pop("limits", {})
    temporary = defaultdict(list)
    for one in data.pop("temporary", ()):
        temporary[".".join(filter(None, (one["limit"], one.get("subject"))))].append(one)
    groups = {
        "volatility": data.pop("volatility", {}),
        "limits.currency": given.pop("currency", {}),
        "limits.baskets": {basket["name"]: basket for basket in given.pop("baskets", ())},
        "limits.products": _each_product(given.pop("products", None)),
        "limits": given,
        "temporary": {key: entry_of(found) for key, found in temporary.items()},
    }
    return data | {f"{group}.{key}": value for group in groups for key, value in groups[group].items()}


def _each_product(allowed: list[str] | None) -> dict[str, bool]:
    return {} if allowed is None else {product: product in allowed for product in PRODUCTS}


def with_entries(pool: PoolDefinition, changed: Mapping[str, Any]) -> PoolDefinition:
    data: dict[str, Any] = {"volatility": {}, "limits": {"currency": {}, "baskets": []}, "temporary": []}
    for key, value in {**of(pool), **changed}.items():
        match key.split(".", 2) if value is not None else None:
            case ["temporary", *_]:
                data["temporary"] += steps(value)
            case ["limits", "baskets", _]:
                data["limits"]["baskets"].append(value)
            case ["limits", "currency", code]:
                data["limits"]["currency"][code] = value
            case ["limits", "products", product]:
                allowed = data["limits"].get("products", PRODUCTS)
                data["limits"]["products"] = [one for one in allowed if value or one != product]
            case [group, name]:
                data[group][name] = value
            case [name]:
                data[name] = value
    result: PoolDefinition = convert(data, PoolDefinition)
    return result


def lasting_key(key: str) -> str:
    return f"limits.{key.removeprefix('temporary.')}" if key.startswith("temporary.") else key


def steps(entry: Any) -> list[Any]:
    """The entry of a temporary limit is one step, a list of several, or None."""
    return entry if isinstance(entry, list) else [entry] if entry else []


def entry_of(found: list[Any]) -> Any:
    return found if found[1:] else found[0] if found else None


def difference(before: PoolDefinition | None, after: PoolDefinition) -> Changes:
    """By setting, as the event log has it."""
    old, new = _by_setting(before) if before else {}, _by_setting(after)
    return {key: [old.get(key), new.get(key)] for key in {**old, **new} if old.get(key) != new.get(key)}


def undone(pool: PoolDefinition, changes: Changes) -> PoolDefinition:
    """As it was before that `difference`."""
    return from_settings(_by_setting(pool) | {key: old for key, (old, _) in changes.items()})


def from_settings(settings: Mapping[str, Any]) -> PoolDefinition:
    """They have the keys of a `difference`."""
    data = {key: value for key, value in settings.items() if value is not None}
    limits = {key: data.pop(key) for key in BY_SETTING if key in data}
    result: PoolDefinition = convert(data | {"limits": limits}, PoolDefinition)
    return result


def _by_setting(pool: PoolDefinition) -> dict[str, Any]:
    data = to_json_data(pool)
    return {"mode": pool.mode, **data.pop("limits", {}), **data}


def summary(changes: Changes) -> str:
    """Of a `difference`, with the old and the new value of each figure."""
    return ", ".join(
        f"{key} from {shown(old)} to {shown(new)}" for key, (old, new) in by_figure(changes).items()
    )


def by_figure(changes: Changes) -> Changes:
    """A `difference`, with each currency, basket and temporary limit apart."""
    figures: Changes = {}
    for key, both in changes.items():
        old, new = (_figures(key, value) for value in both)
        figures |= {name: [old.get(name), new.get(name)] for name in {**old, **new}}
    return {name: both for name, both in figures.items() if both[0] != both[1]}


def _figures(key: str, value: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if key in ("currency", "volatility"):
        found = {f"{key} {code}": figure for code, figure in (value or {}).items()}
    elif key == "baskets":
        found = {f"basket {one['name']}": shown(one) for one in value or ()}
    elif key == "temporary":
        for one in value or ():
            found.setdefault(f"temporary {one['limit']} {one.get('subject', '')}".strip(), []).append(one)
    else:
        found[key] = value
    return found


def label(key: str) -> str:
    return " ".join(key.removeprefix("limits.").split(".", 2))


def line(key: str, changes: Changes) -> str:
    """Of one entry. That of a temporary limit names the lasting one too."""
    (old, new), lasting = changes[key], lasting_key(key)
    text = f"{label(key)} from {shown(old)} to {shown(new)}"
    return text if lasting == key else f"{text} (lasting: {shown(changes[lasting][1])})"


def shown(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if value and all(isinstance(step, dict) and "until" in step for step in steps(value)):
        return " and then ".join(map(_shown_step, steps(value)))
    if isinstance(value, dict) and "currencies" in value:
        return f"{value['limit']} ({' '.join(value['currencies'])})"
    if isinstance(value, (dict, list)):
        return json.dumps(value, ensure_ascii=False)
    return "none" if value is None else str(value)


def _shown_step(step: dict[str, Any]) -> str:
    window = f" within {step['seconds']} s" if "seconds" in step else ""
    return f"{step['value']}{window} until {step['until']}"
