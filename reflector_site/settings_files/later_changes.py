"""What has changed since a revision of the settings, and so must not be undone by a file exported then."""

from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any

from django.db.models import Func, TextField
from msgspec.structs import replace

from common.amounts import parse_number, plain
from common.errors import Refused
from common.models import Event
from positions.models import Pool
from positions.pools import change_log
from positions.rules.modes import strictness
from positions.rules.pool_definition import PoolDefinition
from rates import table

Note = Callable[[str], None]


def rates_to_apply(
    wanted: Mapping[str, Any], decimals: Mapping[str, int], revision: int, note: Note
) -> dict[str, Any]:
    """A rate that stays is left out, if its decimals do too: an old file is no sign that it is fresh."""
    since = Event.objects.filter(kind=table.APPLIED, revision__gt=revision)
    codes = Func("data__rates", function="jsonb_object_keys", output_field=TextField())
    moved = set(since.annotate(code=codes).values_list("code", flat=True).distinct())
    now, stored_decimals, rates = table.current_rates(), table.current_decimals(), {}
    for code, rate in wanted.items():
        is_same = _equals(rate, now.get(code))
        if code in moved and not is_same:
            note(f"{code} stays at {plain(now[code])}: it has moved since the export.")
        if not (is_same or code in moved):
            rates[code] = rate
        elif decimals.get(code, stored_decimals[code]) != stored_decimals[code]:
            rates[code] = now[code]
    return rates


def pools_to_apply(wanted: Sequence[PoolDefinition], revision: int, note: Note) -> list[PoolDefinition]:
    modes: dict[str, Any] = dict(Pool.objects.values_list("name", "mode"))
    looser = {
        pool.name for pool in wanted if strictness(pool.mode) < strictness(modes.get(pool.name, "normal"))
    }
    stopped = set()
    since = Event.objects.filter(kind=change_log.CHANGED, revision__gt=revision).values_list(
        "data__changes", flat=True
    )
    for changed in since.iterator() if looser else ():
        for name in looser.intersection(changed or ()):
            old, new = changed[name].get("mode", ("normal", "normal"))
            if strictness(new) > strictness(old or "normal"):
                stopped.add(name)
    for name in sorted(stopped):
        note(f"{name} stays {modes[name]}: it was stopped after the export.")
    return [replace(pool, mode=modes[pool.name]) if pool.name in stopped else pool for pool in wanted]


def _equals(given: object, rate: Decimal | None) -> bool:
    try:
        return parse_number(given) == rate
    except Refused:
        return False  # The guard names what is wrong with it.
