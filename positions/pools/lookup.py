"""Reading pools from Postgres."""

from decimal import Decimal
from typing import Any

from django.db.models import Prefetch, QuerySet

from common.errors import NotFound
from common.shapes import AmountOrZero
from positions.models import Pool
from positions.models.pools import USD_LIMITS
from positions.pools.definitions import (
    BasketLimit,
    CredentialDefinition,
    Factor,
    Limits,
    OrderRate,
    PoolDefinition,
    UsdLimit,
)

_DETAILS = ("credentials", "currency_limits", "baskets", "volatilities")


def subtree(within: str = "") -> QuerySet[Pool]:
    """A pool and all below it; with no name, every pool."""
    if not within:
        return Pool.objects.all()
    top = Pool.objects.filter(name=within).values_list("pk", flat=True).first()
    return Pool.objects.none() if top is None else Pool.objects.filter(path__contains=[top])


def find(name: str, within: str = "") -> Pool:
    if pool := subtree(within).filter(name=name).first():
        return pool
    raise NotFound(f"there is no pool named {name!r}")


def with_details(pools: QuerySet[Pool]) -> QuerySet[Pool]:
    """Fetches all that `definition` reads in a fixed number of queries."""
    # As plain lists: making a queryset per pool and relation was a third of a rebuild.
    lists = (Prefetch(name, to_attr=f"fetched_{name}") for name in _DETAILS)
    return pools.select_related("parent").prefetch_related(*lists)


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
        **choices,
    )


def _rows(pool: Pool, name: str) -> Any:
    fetched = getattr(pool, f"fetched_{name}", None)
    return getattr(pool, name).all() if fetched is None else fetched


def _limits(pool: Pool) -> Limits:
    in_usd: dict[str, Decimal | None] = {name: getattr(pool, name) for name in USD_LIMITS}
    given: dict[str, Any] = {name: UsdLimit(value) for name, value in in_usd.items() if value is not None}
    if pool.order_rate_count is not None and pool.order_rate_seconds is not None:
        given["order_rate"] = OrderRate(pool.order_rate_count, pool.order_rate_seconds)
    return Limits(
        live_orders=pool.live_orders,
        currency={row.currency_id: AmountOrZero(row.limit) for row in _rows(pool, "currency_limits")},
        baskets=[
            BasketLimit(row.name, row.currencies, UsdLimit(row.limit)) for row in _rows(pool, "baskets")
        ],
        **given,
    )
