"""BREACH_AHEAD: in a tree without `all_dates`, nothing stops an order that breaks a limit on a later date."""

from collections.abc import Iterator, Mapping
from datetime import date, timedelta
from decimal import Decimal
from functools import partial
from typing import Any

from django.conf import settings
from django.db import transaction

from common import alerts
from common.models import Alert
from common.postgres import timeouts
from common.postgres.locks import Lock, holding, one_view
from positions import calendar
from positions.fills.fill_sums import totals
from positions.models import Pool
from positions.models.fills import counting
from positions.pools import lookup
from positions.rules import breaches, limits, measures
from positions.rules.dates import business_date
from positions.rules.limits import Usage
from positions.rules.measures import Holding, Valued
from positions.rules.pool_definition import PoolDefinition
from positions.rules.temporary_limits import Moment
from positions.runtime.formats.messages import from_units
from positions.runtime.moves import Moves, PoolAmounts
from rates import table

CODE = "BREACH_AHEAD"


def raise_alerts() -> None:
    """Once for each limit and date, and again if it has gone away in between."""
    with timeouts.long_timeouts(), one_view():
        found = {(pool, f"{_name(one)} {one.peak_date}"): one for pool, one in _breaches()}
    standing = Alert.objects.filter(code=CODE, fell_to=None)
    if not (found or standing.exists()):
        return
    with holding(Lock.COPY_ORDERS), transaction.atomic():
        raised = {(pool, subject): pk for pk, pool, subject in standing.values_list("pk", "pool", "subject")}
        Alert.objects.filter(pk__in=[raised[key] for key in raised.keys() - found.keys()]).update(fell_to=0)
        for pool, subject in sorted(found.keys() - raised.keys()):
            one = found[pool, subject]
            will_be = f"{_name(one)} will be {one.value} on {one.peak_date}, above the limit of {one.limit}"
            alerts.raise_alert(CODE, f"{pool}: {will_be}", pool=pool, subject=subject)


def _name(usage: Usage) -> str:
    return f"{usage.code.lower()} {usage.subject}".strip()


def _breaches() -> Iterator[tuple[str, Usage]]:
    now, moves = calendar.now(), Moves()
    pools = Pool.objects.filter(
        path__0__in=list(Pool.objects.filter(parent=None, all_dates=False).values_list("pk", flat=True))
    )
    paths = dict(pools.exclude(expiry="").values_list("pk", "path"))
    for total in totals(counting(now.day).filter(user__in=pools), now.day) if paths else ():
        moves.add_fills(paths[total.user_id], total)
    changing = {pool: amounts for pool, amounts in moves.by_pool().items() if amounts.steps}
    rates = table.current_rates()
    for pool in lookup.with_details(Pool.objects.filter(pk__in=changing)):
        definition = lookup.definition(pool)
        if definition.temporary or any(limit.has_peak for limit, _ in limits.given_in(definition.limits)):
            position = _valued(changing[pool.pk], measures.weights(rates, definition.volatility), now.day)
            yield from (
                (pool.name, one) for one in breaches.ahead(position, partial(_limits_on, definition, now))
            )


def _valued(amounts: PoolAmounts, weights: Mapping[str, Decimal], today: date) -> Valued:
    holdings = {code: Holding(*map(from_units, held)) for code, held in amounts.holdings.items()}
    return Valued(holdings, weights, ahead=measures.ahead(holdings, amounts.steps_by_date(), today))


def _limits_on(pool: PoolDefinition, now: Moment, day: date | None) -> Any:
    if day is None or not pool.temporary:
        return pool.limits_at(now)
    roll = business_date.end_of(day - timedelta(days=1), settings.ROLL_TIME, settings.ROLL_ZONE)
    return pool.limits_at(Moment(max(now.at, roll), day))
