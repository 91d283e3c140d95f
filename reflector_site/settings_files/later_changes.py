"""What has changed since a revision of the settings, and so must not be undone by a file exported then."""

from collections import defaultdict
from collections.abc import Callable, Container, Mapping, Sequence
from decimal import Decimal
from typing import Any

from django.db.models import Func, Q, TextField

from common.amounts import parse_number, plain
from common.errors import Refused
from common.models import Event
from positions import calendar
from positions.models import Pool
from positions.pools import change_log, lookup
from positions.rules import four_eyes, pool_definition, pool_entries
from positions.rules.pool_definition import PoolDefinition
from positions.rules.pool_entries import Changes, lasting_key
from positions.rules.temporary_limits import Moment
from rates import forward_terms, table

Note = Callable[[str], None]


def rates_to_apply(
    wanted: Mapping[str, Any], redefined: Container[str], revision: int, note: Note
) -> dict[str, Any]:
    """A rate that stays is left out, unless it is `redefined`: an old file is no sign of freshness."""
    since = Event.objects.filter(
        Q(kind=table.APPLIED, revision__gt=revision) | Q(kind=table.FOLDED, data__revision__gt=revision)
    )
    codes = Func("data__rates", function="jsonb_object_keys", output_field=TextField())
    moved = set(since.annotate(code=codes).values_list("code", flat=True).distinct())
    now, rates = table.current_rates(), {}
    for code, rate in wanted.items():
        is_same = _equals(rate, now.get(code))
        if code in moved and not is_same:
            note(f"{code} stays at {plain(now[code])}: it has moved since the export.")
        if not (is_same or code in moved):
            rates[code] = rate
        elif code in redefined:
            rates[code] = now[code]
    return rates


def forward_terms_to_apply(
    wanted: Mapping[str, dict[str, Any]], revision: int, note: Note
) -> dict[str, dict[str, Any]]:
    """Those of a currency that were changed since stay as they are."""
    since = Event.objects.filter(kind=forward_terms.CHANGED, revision__gt=revision)
    changed = {code for data in since.values_list("data", flat=True) for code in data}
    for code in sorted(code for code in changed if wanted.get(code)):
        note(f"The forward terms of {code} stay: they were changed after the export.")
    return {code: terms for code, terms in wanted.items() if code not in changed}


def pools_to_apply(wanted: Sequence[PoolDefinition], revision: int, note: Note) -> list[PoolDefinition]:
    """Of a setting that was tightened since, the file gets only what loosens nothing."""
    history, now, currencies = _history(revision), calendar.now(), table.current_rates()
    stored = {
        pool.name: lookup.definition(pool)
        for pool in lookup.with_details(Pool.objects.filter(name__in=history))
    }
    pools = []
    for pool in wanted:
        if (current := stored.get(pool.name)) and (
            keys := _tightened(current, history[pool.name], now, currencies)
        ):
            complete = pool_definition.as_stored(pool, current, now)
            has, asked = pool_entries.of(current), pool_entries.of(complete)
            others = {key: asked.get(key) for key in {*has, *asked} if lasting_key(key) not in keys}
            pool, left = four_eyes.split(
                pool_entries.with_entries(current, others), complete, now, currencies
            )
            for key, (kept, undone) in left.items():
                if key == "mode":
                    note(f"{pool.name} stays {kept}: it was stopped after the export.")
                elif kept != undone:
                    what = f"{pool_entries.label(key)} stays {pool_entries.shown(kept)}"
                    note(f"{pool.name}: {what}, since it was tightened after the export.")
        pools.append(pool)
    return pools


def _history(revision: int) -> dict[str, list[Changes | None]]:
    """Each pool's changes since, newest first. None is a stop that left its mode as it was."""
    history: dict[str, list[Changes | None]] = defaultdict(list)
    since = Event.objects.filter(kind=change_log.CHANGED, revision__gt=revision).order_by("-revision")
    for pool, stop, changed in since.values_list("pool", "data__stop", "data__changes").iterator():
        for name, changes in ({pool: None} if stop else changed or {}).items():
            history[name].append(changes)
    return history


def _tightened(
    pool: PoolDefinition, history: list[Changes | None], now: Moment, currencies: Container[str]
) -> set[str]:
    """The entries in which undoing any of these changes would loosen the pool."""
    keys = set()
    for changes in history:
        if changes is None:
            keys.add("mode")
        elif "name" in changes:  # It was created.
            return keys | {*pool_entries.of(pool)}
        else:
            before = pool_entries.undone(pool, changes)
            keys.update(four_eyes.split(pool, before, now, currencies)[1])
            pool = before
    return keys


def _equals(given: object, rate: Decimal | None) -> bool:
    try:
        return parse_number(given) == rate
    except Refused:
        return False  # The guard names what is wrong with it.
