"""Positions at a past moment, by the same rules as the runtime's."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime
from decimal import Decimal, localcontext

from msgspec.structs import replace

from common import periods
from common.amounts import EXACT
from common.errors import NotFound
from positions import position
from positions.history import known_fills, moments
from positions.history.moments import PastMoment
from positions.models import Pool, PoolVersion
from positions.pools import lookup, versions
from positions.position import Position
from positions.rules import measures, modes, temporary_limits
from positions.rules.fills import postings
from positions.rules.fills.fill_record import FillRecord
from positions.rules.measures import Holding, TradingDay, Turnover
from positions.rules.orders.records import Order
from positions.runtime.formats.messages import from_units
from positions.runtime.moves import Moves, PoolAmounts

NOTE = "The fills, rates, limits and mode that held then. Live orders are not in it; a close has them."

_PATH = """
    SELECT step.* FROM positions_poolversion own
        JOIN positions_poolversion step ON step.pool_id = ANY(own.path)
    WHERE own.pool_id = %(pool)s AND own.since <= %(seq)s AND (own.until IS NULL OR own.until > %(seq)s)
        AND step.since <= %(seq)s AND (step.until IS NULL OR step.until > %(seq)s)
    ORDER BY cardinality(step.path)"""


def at(pool: Pool, time: datetime, scope: str = "") -> Position:
    moment = moments.at(time)
    path = path_of(pool, moment, scope)
    moves = _moves(known_fills.summed(moment, path[-1]), {0: [pool.pk]}, moment.day)
    return _position(path, moves.by_pool()[pool.pk], moment)


def path_of(pool: Pool, moment: PastMoment, scope: str) -> list[PoolVersion]:
    """From the root. A customer is not shown what a pool held while it was another's."""
    path = list(PoolVersion.objects.raw(_PATH, {"pool": pool.pk, "seq": moment.seq}))
    if not path or (scope and lookup.find(scope).pk not in path[-1].path):
        raise NotFound(f"there was no pool named {pool.name!r} at {periods.shown(moment.at)}")
    return path


def of_all(moment: PastMoment, orders: Iterable[Order] = ()) -> Iterator[tuple[PoolVersion, Position]]:
    """Every pool that there was, each before those below it. `orders` are those that were live."""
    pools = {one.pool_id: one for one in versions.after(moment.seq).order_by("path")}
    paths = {number: one.path for number, one in pools.items()}
    moves = _moves(known_fills.summed(moment), paths, moment.day)
    for order in orders:
        if order.user_id in paths:
            moves.add_order(paths[order.user_id], order)
    amounts = moves.by_pool()
    for number, one in pools.items():
        yield one, _position([pools[step] for step in one.path], amounts.pop(number, PoolAmounts()), moment)


def _moves(fills: list[FillRecord], paths: dict[int, list[int]], day: date) -> Moves:
    moves = Moves()
    with localcontext(EXACT):
        totals, turnover = postings.sums_of([(fill, 1) for fill in fills], day)
    for total in totals:
        moves.add_fills(paths[total.user_id], total)
    for day_total in turnover:
        moves.add_turnover(paths[day_total.user_id], day_total)
    return moves


def _position(path: Sequence[PoolVersion], amounts: PoolAmounts, moment: PastMoment) -> Position:
    pool = versions.definition(path[-1])
    holdings = {code: Holding(*map(from_units, held)) for code, held in amounts.holdings.items()}
    days: dict[date, dict[str, Decimal]] = defaultdict(dict)
    for (day, code), down in amounts.days.items():
        if day >= moment.day:
            days[day][code] = from_units(down)
    turnover = {code: Turnover(*map(from_units, both)) for (_, code), both in amounts.turnover.items()}
    today = None if moment.opening_rates is None else TradingDay(turnover, moment.opening_rates, moment.rates)
    steps = amounts.steps_by_date() if path[0].settings.get("all_dates") else {}
    return Position(
        business_date=moment.day,
        mode=modes.strictest(step.settings.get("mode", "normal") for step in path),
        resync_required=path[-1].resync_required,
        rates_version=moment.rates_version,
        temporary=temporary_limits.holding(pool.temporary, moment.for_limits),
        at=moment.at,
        rates=moment.stated_rates,
        includes_live_orders=False,
        hypothetical=False,
        note=NOTE,
        **position.valued(
            replace(pool, limits=pool.limits_at(moment.for_limits)),
            holdings,
            days,
            amounts.live,
            {code: moment.rates[code] for code in holdings},
            today,
            measures.ahead(holdings, steps, moment.day),
        ),
    )
