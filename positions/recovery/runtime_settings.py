"""Settings, from Postgres into the runtime.

What is published is the state now, not each step towards it, so doing it twice does no harm.
Call these inside one view of the database.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

from common import api_keys
from common.access import key_caller
from common.amounts import digits
from common.concurrency import event_loop, threads
from common.errors import Unavailable
from common.models import ApiKey, Event
from common.postgres import timeouts
from common.shapes import to_json_data
from positions import calendar
from positions.models import Mode, Pool
from positions.pools import change_log, lookup
from positions.rules import limits, temporary_limits
from positions.rules.pool_definition import VOLATILITY_DECIMALS
from positions.runtime.formats import layout, settings_format
from positions.runtime.formats.messages import Change, PoolText
from positions.runtime.formats.settings_format import Block, Flag, Rules, StoredRate, Temporary, Volatility
from positions.runtime.posting_steps import new_settings_id
from rates import forward_terms, holds, settlement_lags, table
from rates.fat_finger import RATE_DECIMALS
from rates.models import Currency

_POOLS_PER_CALL = 50
_FIELDS_PER_CALL = 1000
_STAND_IN_SECONDS = 1

# A flag of a pool -> what each of its orders is told while that is set.
_BLOCKS = {
    "resync_required": Block("RESYNC_REQUIRED", "send the live orders first"),
    "fill_unbooked": Block("FILL_UNBOOKED", "a fill awaits a risk manager"),
}


def rate_fields() -> dict[str, str]:
    held = holds.current()
    text = settings_format.text(
        {
            row.code: StoredRate(
                row.rate,
                digits(row.rate, RATE_DECIMALS),
                _ms(row.confirmed_at),
                row.decimals,
                row.code in held,
                digits(row.first_rate, RATE_DECIMALS) if row.first_rate else "",
                digits(price, RATE_DECIMALS) if row.code in held and (price := held[row.code].price) else "",
            )
            for row in Currency.objects.all()
        }
    )
    return {"rates_version": str(table.version()), "table": text, "table_id": settings_format.digest(text)}


def day_fields() -> dict[str, str]:
    """A roll's posting sets the same."""
    return settings_format.day_fields(calendar.today(), calendar.opening_rates())


def holiday_fields() -> dict[str, str]:
    return {
        "holidays": settings_format.text(sorted(calendar.added_holidays())),
        "lags": settings_format.text(sorted(settlement_lags.current().items())),
        "forward_terms": settings_format.text(forward_terms.current()),
    }


def pool_text(pool: Pool) -> PoolText:
    definition = lookup.definition(pool)
    rules = Rules(
        mode=pool.mode,
        limits={
            limit.setting: limit.for_runtime(given) for limit, given in limits.given_in(definition.limits)
        },
        volatility={
            code: Volatility(float(factor), digits(factor, VOLATILITY_DECIMALS))
            for code, factor in definition.volatility.items()
        },
        alert_levels=pool.alert_levels,
        blocks=[block for flag, block in _BLOCKS.items() if getattr(pool, flag)],
        heartbeat_seconds=pool.heartbeat_seconds or 0,
        heartbeat_set_at=_ms(pool.heartbeat_set_at) if pool.heartbeat_set_at else 0,
        max_rate_age_seconds=pool.max_rate_age_seconds or 0,
        temporary=[
            _temporary(definition.limits, one) for one in reversed(definition.temporary or ())
        ],  # the last wins
    )
    text = settings_format.text(rules)
    return PoolText(
        pool.name, text, settings_format.digest(text), settings_format.text(to_json_data(definition))
    )


def _temporary(lasting: Any, one: temporary_limits.TemporaryLimit) -> Temporary:
    given = getattr(temporary_limits.laid_over(lasting, [one]), one.limit)
    path, value = limits.BY_SETTING[one.limit].figure_for_runtime(given, one.subject)
    return Temporary([one.limit, *path], value, round(one.until.timestamp() * 1000), one.last_date)


def _flag_text(pool: Pool, path_names: tuple[str, ...]) -> str:
    flag = Flag(path_names, pool.mode == Mode.UNPLUGGED, pool.resync_required)
    return settings_format.text(flag) if flag.unplugged or flag.resync_required else ""


def _ms(moment: datetime) -> int:
    return int(moment.timestamp() * 1000)


def changes_for(pending: Sequence[Event], trees: Iterable[int]) -> dict[int, list[Change]]:
    """What these events ask of each tree. The directory comes first: caches of trees rest on what it says."""
    kinds = {event.kind for event in pending}
    found: dict[int, list[Change]] = defaultdict(list)
    pool_events = [event.data for event in pending if event.kind == change_log.CHANGED]
    pool_ids = {pool for data in pool_events for pool in data["pools"]}
    pools = lookup.with_details(Pool.objects.filter(pk__in=pool_ids))
    key_ids = [event.data["key"] for event in pending if event.kind in (api_keys.CREATED, api_keys.REVOKED)]
    if pool_events or key_ids:
        gone = {"names": _deleted_names(pool_events), "trees": _former_roots(pool_events)}
        found[layout.DIRECTORY] += in_calls(
            {name: dict.fromkeys(fields, "") for name, fields in gone.items()}
        )
        found[layout.DIRECTORY] += in_calls(directory_hashes(pools, ApiKey.objects.filter(pk__in=key_ids)))
    for tree, members in by_tree(pools).items():
        found[tree] += [*pool_changes(members), Change(head=new_settings_id())]
    shared: dict[str, str] = {}
    if kinds & {table.APPLIED, table.CONFIRMED, *holds.CHANGES}:
        shared |= rate_fields()
    if kinds & calendar.CHANGES:
        shared |= {**holiday_fields(), "orders_dated": ""}
    if kinds & {*calendar.CHANGES, *holds.CHANGES, api_keys.REVOKED}:
        shared |= new_settings_id()
    for tree in sorted(trees) if shared else ():
        found[tree].append(Change(head=dict(shared)))
    return found


def bound_by(event: Event, trees: Iterable[int]) -> set[int]:
    """Those of the trees that must have it before it is in force."""
    if event.kind == change_log.CHANGED:
        pools = Pool.objects.filter(pk__in=event.data["pools"])
        return {*pools.values_list("path__0", flat=True), *event.data["reshaped"]} & set(trees)
    return {layout.DIRECTORY} & set(trees) if event.kind == api_keys.CREATED else set(trees)


def sent_to(event: Event, trees: Iterable[int]) -> set[int]:
    """A directory that lacks a change of pools can only refuse orders, but it too must get it in the end."""
    return bound_by(event, trees) | ({layout.DIRECTORY} & set(trees))


@event_loop.blocking
def stand_in_for_directory(name: str, field: str) -> dict[str, str] | None:
    """None if Postgres does not answer either. It is asked on the side, lest it hold an order's thread."""

    def read() -> dict[str, str]:
        wanted = {"names": Pool.objects.filter(name=field), "trees": Pool.objects.filter(parent=None)}
        api_keys = ApiKey.objects.filter(digest=field) if name == "keys" else []
        return directory_hashes(list(wanted.get(name, ())), api_keys)[name]

    try:
        return threads.single_flight(read).result(_STAND_IN_SECONDS)
    except (TimeoutError, Unavailable, *timeouts.AWAY):
        return None


def by_tree(pools: Iterable[Pool]) -> dict[int, list[Pool]]:
    """Parents before their children, so that no user is found before its path is there."""
    found = defaultdict(list)
    for pool in sorted(pools, key=lambda pool: pool.path):
        found[pool.tree].append(pool)
    return found


def directory_hashes(pools: Sequence[Pool], api_keys: Iterable[ApiKey]) -> dict[str, dict[str, str]]:
    return {
        "names": {pool.name: str(pool.tree) for pool in pools},
        "trees": {str(pool.pk): "1" for pool in pools if pool.parent_id is None},
        "keys": {
            key.digest: ""
            if key.revoked_at
            else settings_format.text(key_caller(key.name, key.role, key.pool))
            for key in api_keys
        },
    }


def pool_hashes(pools: Sequence[Pool], by_id: Mapping[int, Pool]) -> dict[str, dict[str, str]]:
    """`by_id` has every pool on their paths."""
    path_names = {pool.pk: tuple(by_id[step].name for step in pool.path) for pool in pools}

    def entry(pool: Pool) -> settings_format.PoolEntry:
        hidden = tuple(by_id[step].name for step in pool.path[:-1] if by_id[step].confidential)
        return settings_format.PoolEntry(
            pool.name, pool.expiry, tuple(pool.path), path_names[pool.pk], hidden
        )

    return {
        "names": {pool.name: settings_format.text(entry(pool)) for pool in pools},
        "flags": {str(pool.pk): _flag_text(pool, path_names[pool.pk]) for pool in pools},
    }


def pool_changes(pools: Sequence[Pool]) -> Iterator[Change]:
    by_id = {pool.pk: pool for pool in pools}
    by_id |= Pool.objects.in_bulk({step for pool in pools for step in pool.path} - by_id.keys())
    for start in range(0, len(pools), _POOLS_PER_CALL):
        some = pools[start : start + _POOLS_PER_CALL]
        yield Change(pools={str(pool.pk): pool_text(pool) for pool in some}, hashes=pool_hashes(some, by_id))


def in_calls(hashes: Mapping[str, Mapping[str, str]]) -> Iterator[Change]:
    for name, fields in hashes.items():
        items = list(fields.items())
        for start in range(0, len(items), _FIELDS_PER_CALL):
            yield Change(hashes={name: dict(items[start : start + _FIELDS_PER_CALL])})


def _deleted_names(pool_events: list[dict]) -> set[str]:
    deleted = {name for data in pool_events for name in data.get("deleted", ())}
    return deleted - set(Pool.objects.filter(name__in=deleted).values_list("name", flat=True))


def _former_roots(pool_events: list[dict]) -> set[str]:
    reshaped = {tree for data in pool_events for tree in data["reshaped"]}
    still_roots = Pool.objects.filter(pk__in=reshaped, parent=None).values_list("pk", flat=True)
    return set(map(str, reshaped - set(still_roots)))
