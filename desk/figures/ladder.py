"""The settlement ladder: which fills roll off on which date, and what they leave behind."""

from collections import Counter, defaultdict
from datetime import date
from decimal import Decimal, localcontext
from typing import NamedTuple

from django.db.models import Count, Sum

from common.amounts import EXACT
from positions.models import Pool
from positions.models.fills import counting
from positions.pools import lookup
from positions.rules import measures
from positions.rules.measures import Holding
from rates import table


class Rung(NamedTuple):
    day: date | None  # None: evergreen fills, which never roll off
    fills: int
    leaving: list[tuple[str, Decimal]]  # the net of each currency
    after: dict[str, Decimal]


class Ladder(NamedTuple):
    """The measures are those of fills alone, at today's rates."""

    now: dict[str, Decimal]
    rungs: list[Rung]


def ladder(pool: Pool, today: date) -> Ladder:
    sums = (
        counting(today)
        .filter(user__in=lookup.subtree(pool.name))
        .values_list("expires_on", "buy_ccy", "sell_ccy")
        .annotate(Sum("buy_amt"), Sum("sell_amt"), Count("pk"))
    )
    weights = measures.weights(table.current_rates(), lookup.definition(pool).volatility)
    left: dict[str, Decimal] = defaultdict(Decimal)
    nets: dict[date | None, dict[str, Decimal]] = defaultdict(lambda: defaultdict(Decimal))
    counts: Counter[date | None] = Counter()

    def measured() -> dict[str, Decimal]:
        return measures.aggregates({code: Holding(net) for code, net in left.items()}, weights)

    with localcontext(EXACT):
        for day, buy_ccy, sell_ccy, bought, sold, count in sums:
            counts[day] += count
            for net in (nets[day], left):
                net[buy_ccy] += bought
                net[sell_ccy] -= sold
        found = Ladder(measured(), [])
        for day in sorted(nets, key=lambda day: day or date.max):
            for code, amount in nets[day].items() if day else ():
                left[code] -= amount
            found.rungs.append(Rung(day, counts[day], sorted(nets[day].items()), measured()))
    return found
