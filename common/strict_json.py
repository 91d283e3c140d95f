"""JSON as users send it: numbers never pass through a float, and nothing is silently dropped."""

import json
import re
from decimal import Decimal, InvalidOperation
from typing import Any

import msgspec

from common.amounts import MAX_NUMBER_LENGTH
from common.errors import Refused

MAX_DEPTH = 16

# Postgres can store neither NUL nor half of a surrogate pair.
_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
_TOO_DEEP = f"JSON is nested deeper than {MAX_DEPTH} levels"
_KEY_END = re.compile(rb'"\s*:')
_flat_objects = msgspec.json.Decoder(dict[str, msgspec.Raw] | list[dict[str, msgspec.Raw]]).decode


def loads(data: bytes) -> Any:
    """Parse UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    try:
        value = json.loads(
            data, object_pairs_hook=_object, parse_float=number, parse_int=_integer, parse_constant=Decimal
        )
    except json.JSONDecodeError as error:
        raise Refused(f"not valid JSON: {error.msg} at line {error.lineno}, column {error.colno}") from None
    except UnicodeDecodeError as error:
        raise Refused(f"not valid JSON: byte {error.start} is not {error.encoding}; save as UTF-8") from None
    except RecursionError:
        raise Refused(_TOO_DEEP) from None
    _check(value, "", 1)
    return value


def may_repeat_a_key(data: bytes) -> bool:
    """Of a flat object or a list of them. Text that only looks like the end of a key errs towards True."""
    found = _flat_objects(data)
    distinct = len(found) if isinstance(found, dict) else sum(map(len, found))
    return distinct != data.count(b":") and distinct != len(_KEY_END.findall(data))


def number(text: str) -> Decimal:
    """A JSON number. One beyond any range is left for the field's own check to name."""
    try:
        return Decimal(text)
    except InvalidOperation:
        return Decimal("Infinity")


def _integer(text: str) -> int | Decimal:
    return int(text) if len(text) <= MAX_NUMBER_LENGTH else Decimal(text)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise Refused(f"the key {key!r:.70} is repeated")
        found[key] = value
    return found


def _check(value: Any, field: str, depth: int) -> None:
    if isinstance(value, str):
        if _UNSTORABLE.search(value):
            raise Refused("text must not hold NUL or half a surrogate pair", field)
    elif isinstance(value, (dict, list)) and depth > MAX_DEPTH:
        raise Refused(_TOO_DEEP)
    elif isinstance(value, dict):
        for key, item in value.items():
            _check(key, field, depth)
            _check(item, f"{field}.{key}" if field else key, depth + 1)
    elif isinstance(value, list):
        for index, item in enumerate(value):
            _check(item, f"{field}[{index}]", depth + 1)
