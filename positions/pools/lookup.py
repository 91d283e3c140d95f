"""Reading pools from Postgres."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from django.db.models import QuerySet
from django.db.models.expressions import RawSQL

from common import names
from common.errors import NotFound
from common.shapes import AmountOrZero, convert
from positions.models import Basket, Credential, CurrencyLimit, Pool, Volatility
from positions.rules.limits import BasketLimit, Limits, UsdLimit
from positions.rules.pool_definition import CredentialDefinition, Factor, PoolDefinition
from positions.rules.temporary_limits import TemporaryLimit

_DETAILS: dict[str, tuple[Any, str]] = {
    "credentials": (Credential, "user_id"),
    "currency_limits": (CurrencyLimit, "pool_id"),
    "baskets": (Basket, "pool_id"),
    "volatilities": (Volatility, "pool_id"),
}


def subtree(scope: str = "") -> QuerySet[Pool]:
    """A pool and all below it; with no name, every pool."""
    if not scope:
        return Pool.objects.all()
    top = _named(Pool.objects.only("pk"), scope)
    return Pool.objects.none() if top is None else Pool.objects.filter(path__contains=[top.pk])


def find(name: str, scope: str = "") -> Pool:
    if pool := _named(subtree(scope), name):
        return pool
    raise NotFound(f"there is no pool named {name!r}")


def stored_name(name: str) -> str:
    """As the pool of that name is spelt, if there is one."""
    pool = None if name.isascii() else _named(Pool.objects.only("name"), name)
    return pool.name if pool else name


def _named(pools: QuerySet[Pool], name: str) -> Pool | None:
    return next(filter(None, (pools.filter(name=one).first() for one in names.spellings(name))), None)


def with_details(pools: Iterable[Pool]) -> list[Pool]:
    """Fetches all that `definition` reads in five queries. prefetch_related is slow on thousands of pools."""
    found = {pool.pk: pool for pool in pools}
    if not found:
        return []
    parents = found | Pool.objects.in_bulk({pool.parent_id for pool in found.values()} - {None, *found})
    ids = RawSQL("SELECT unnest(%s::bigint[])", [list(found)])
    for pool in found.values():
        pool.parent = parents.get(pool.parent_id)
        vars(pool)["details"] = defaultdict(list)
    for name, (model, owner) in _DETAILS.items():
        for row in model.objects.filter(**{f"{owner}__in": ids}):
            vars(found[getattr(row, owner)])["details"][name].append(row)
    return list(found.values())


def definition(pool: Pool) -> PoolDefinition:
    choices: dict[str, Any] = {"expiry": pool.expiry or None, "mode": pool.mode}
    return PoolDefinition(
        name=pool.name,
        parent=pool.parent.name if pool.parent else None,
        credentials=[CredentialDefinition(c.id, c.venue, c.comp_id) for c in _rows(pool, "credentials")],
        volatility={row.currency_id: Factor(row.factor) for row in _rows(pool, "volatilities")},
        limits=_limits(pool),
        heartbeat_seconds=pool.heartbeat_seconds,
        max_rate_age_seconds=pool.max_rate_age_seconds,
        alert_levels=pool.alert_levels,
        four_eyes=pool.four_eyes,
        all_dates=pool.all_dates,
        confidential=pool.confidential,
        temporary=pool.temporary and convert(pool.temporary, list[TemporaryLimit]),
        **choices,
    )


def _rows(pool: Pool, name: str) -> Any:
    return pool.details[name] if hasattr(pool, "details") else getattr(pool, name).all()


def _limits(pool: Pool) -> Any:
    limits = convert(pool.limits, Limits)
    limits.currency = {row.currency_id: AmountOrZero(row.limit) for row in _rows(pool, "currency_limits")}
    limits.baskets = [
        BasketLimit(row.name, row.currencies, UsdLimit(row.limit)) for row in _rows(pool, "baskets")
    ]
    return limits
