"""Definitions of pools into their rows. Only `change_log` calls it, once they are checked."""

from collections.abc import Sequence

from django.utils import timezone

from common.shapes import to_json_data
from positions.models import Basket, Credential, CurrencyLimit, Pool, Volatility
from positions.pools import restore_hold
from positions.rules import limits
from positions.rules.pool_definition import PoolDefinition


def store(
    changed: Sequence[PoolDefinition], stored: dict[str, Pool], set_by: dict[str, dict[str, str]]
) -> list[Pool]:
    rows = [_row(pool, stored.get(pool.name), set_by[pool.name]) for pool in changed]
    # A user that the backup lacked may have traded too. The stored ones keep their own flag.
    if restore_hold.pending():
        for row in rows:
            row.resync_required = row.is_user
    fields = [f.name for f in Pool._meta.concrete_fields if f.name not in _NOT_FROM_DEFINITION]
    Pool.objects.bulk_create(rows, update_conflicts=True, unique_fields=["name"], update_fields=fields)
    pairs = list(zip(rows, changed, strict=True))
    Credential.objects.filter(user__in=rows).delete()
    for model in (CurrencyLimit, Basket, Volatility):
        model.objects.filter(pool__in=rows).delete()
    Credential.objects.bulk_create(
        Credential(pk=c.id, user=row, venue=c.venue, comp_id=c.comp_id)
        for row, pool in pairs
        for c in pool.credentials
    )
    CurrencyLimit.objects.bulk_create(
        CurrencyLimit(pool=row, currency_id=code, limit=limit)
        for row, pool in pairs
        for code, limit in pool.limits.currency.items()
    )
    Basket.objects.bulk_create(
        Basket(pool=row, name=basket.name, currencies=basket.currencies, limit=basket.limit)
        for row, pool in pairs
        for basket in pool.limits.baskets
    )
    Volatility.objects.bulk_create(
        Volatility(pool=row, currency_id=code, factor=factor)
        for row, pool in pairs
        for code, factor in pool.volatility.items()
    )
    return rows


_NOT_FROM_DEFINITION = {
    "id",
    "name",
    "parent",
    "path",
    "resync_required",
    "resync_asked_at",
    "resynced_by",
    "fill_unbooked",
}


def _row(pool: PoolDefinition, old: Pool | None, mode_set_by: dict[str, str]) -> Pool:
    # A switch that stays set keeps its clock: changing a limit is no heartbeat.
    set_at = (old and old.heartbeat_set_at) or timezone.now()
    return Pool(
        name=pool.name,
        expiry=pool.expiry or "",
        mode=pool.mode,
        mode_set_by=mode_set_by,
        limits={
            limit.setting: to_json_data(given)
            for limit, given in limits.given_in(pool.limits)
            if limit.inputs()
        },
        temporary=to_json_data(pool.temporary),
        four_eyes=pool.four_eyes,
        all_dates=pool.all_dates,
        confidential=pool.confidential,
        heartbeat_seconds=pool.heartbeat_seconds,
        heartbeat_set_at=set_at if pool.heartbeat_seconds else None,
        max_rate_age_seconds=pool.max_rate_age_seconds,
        alert_levels=pool.alert_levels,
    )


def store_paths(paths: dict[str, list[str]]) -> tuple[set[int], list[int]]:
    """Returns the pools that were placed, and the trees whose sums no longer hold."""
    rows = {pool.name: pool for pool in Pool.objects.only("name", "parent", "path")}
    placed, reshaped = [], set()
    for name, row in rows.items():
        path = [rows[step].pk for step in paths[name]]
        if path != row.path:
            if row.path:
                reshaped |= {row.tree, path[0]}
            placed.append(Pool(name=name, path=path, parent_id=path[-2] if len(path) > 1 else None))
    Pool.objects.bulk_create(
        placed, update_conflicts=True, unique_fields=["name"], update_fields=["parent", "path"]
    )
    return {row.pk for row in placed}, sorted(reshaped)
