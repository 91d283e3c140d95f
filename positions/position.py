"""A pool's position, as the API, the command and the pages show it."""

from collections import defaultdict
from collections.abc import Mapping
from datetime import date, datetime
from decimal import Decimal

import msgspec
from msgspec import UNSET, UnsetType
from msgspec.structs import replace

from common.amounts import EXACT, ZERO, plain, usd
from common.postgres.locks import one_view
from positions.fills.fill_sums import standing
from positions.models import Fill, Pool
from positions.pools import lookup
from positions.rules import measures, temporary_limits
from positions.rules.limits import Limits, Usage, usage
from positions.rules.measures import Ahead, Days, Holding, Holdings, TradingDay, Valued
from positions.rules.pool_definition import PoolDefinition
from positions.rules.temporary_limits import TemporaryLimit
from positions.runtime import pool_state
from positions.runtime.pool_state import PoolState, TreeState
from rates import table


class CurrencyPosition(msgspec.Struct):
    bought: str
    sold: str
    buying: str
    selling: str
    net: str


class Position(msgspec.Struct, kw_only=True):
    """`mode` is the one that holds: the strictest on the pool's path.

    `limits` are those in force, with the `temporary` ones in place of the lasting.
    `daily_gain` is in USD since the last roll, and below 0 for a loss. With `as_of` it is null.

    Only an answer that is not the present one has `includes_live_orders`, `hypothetical` and a `note` that
    says what it is. One of a past moment also has that as `at`, and the `rates` that held.
    """

    pool: str
    business_date: date
    currencies: dict[str, CurrencyPosition]
    measures: dict[str, str]
    daily_gain: str | None
    limits: Limits
    temporary: list[TemporaryLimit]
    usage: list[Usage]
    live_orders: int
    mode: str
    resync_required: bool
    rates_version: int
    at: datetime | UnsetType = UNSET
    rates: dict[str, str] | UnsetType = UNSET
    includes_live_orders: bool | UnsetType = UNSET
    hypothetical: bool | UnsetType = UNSET
    note: str | UnsetType = UNSET


AS_OF_NOTE = (
    "Hypothetical: the fills as they are known now, at today's rates and against today's lasting limits."
    " For what was true then, ask for a past moment or a close."
)


def now(pool: Pool) -> Position:
    """From the runtime: just what the next order is checked against."""
    found = pool_state.read_tree(pool.tree, pool.path)
    state = found.pools[-1]
    in_force = replace(state.definition, limits=state.definition.limits_at(found.moment))
    return Position(
        business_date=found.date,
        mode=found.mode_of_path(),
        resync_required=state.resync_required,
        rates_version=found.rates_version,
        temporary=temporary_limits.holding(in_force.temporary, found.moment),
        **valued(
            in_force,
            state.holdings,
            state.days,
            state.live_orders,
            found.rates,
            found.trading_day(state),
            measures.ahead(state.holdings, state.steps, found.date),
        ),
    )


def usage_of(tree: TreeState, state: PoolState, rates: Mapping[str, Decimal]) -> list[Usage]:
    """Of a pool in the runtime, at these rates."""
    pool, today = state.definition, tree.trading_day(state)._replace(rates=rates)
    held = set(state.holdings).union(*state.days.values(), *state.steps.values())
    weights = measures.weights({code: rates[code] for code in held}, pool.volatility)
    ahead = measures.ahead(state.holdings, state.steps, tree.date)
    return usage(
        pool.limits_at(tree.moment),
        Valued(state.holdings, weights, state.days, state.live_orders, today, ahead),
    )


def as_of(pool: Pool, day: date) -> Position:
    """From the fills traded up to and including `day` that count on it, at today's rates."""
    holdings: dict[str, Holding] = defaultdict(Holding)
    days: dict[date, dict[str, Decimal]] = defaultdict(dict)
    with one_view():
        fills = Fill.objects.filter(validity=True, trade_date__lte=day, user__in=lookup.subtree(pool.name))
        for _, code, settles, bought, sold, counts, _ in standing(fills, day):
            if counts:
                held = holdings[code]
                holdings[code] = Holding(EXACT.add(held.bought, bought), EXACT.add(held.sold, sold))
            if settles:
                days[settles][code] = EXACT.add(days[settles].get(code, ZERO), EXACT.subtract(sold, bought))
        return Position(
            business_date=day,
            mode=pool.mode,
            resync_required=pool.resync_required,
            rates_version=table.version(),
            temporary=[],
            includes_live_orders=False,
            hypothetical=True,
            note=AS_OF_NOTE,
            **valued(lookup.definition(pool), holdings, days, 0, table.current_rates()),
        )


def valued(
    pool: PoolDefinition,
    holdings: Holdings,
    days: Days,
    live_orders: int,
    rates: Mapping[str, Decimal],
    today: TradingDay | None = None,
    ahead: Ahead = (),
) -> dict:
    """The fields of a Position that follow from these, by the limits in `pool`."""
    weights = measures.weights(rates, pool.volatility)
    return {
        "pool": pool.name,
        "currencies": {
            code: CurrencyPosition(*map(plain, (*holding[:4], holding.net)))
            for code, holding in sorted(holdings.items())
            if any(holding[:4])
        },
        "measures": {name: usd(value) for name, value in measures.aggregates(holdings, weights).items()},
        "daily_gain": usd(measures.daily_gain(holdings, today)) if today else None,
        "limits": pool.limits,
        "usage": usage(pool.limits, Valued(holdings, weights, days, live_orders, today, ahead)),
        "live_orders": live_orders,
    }
