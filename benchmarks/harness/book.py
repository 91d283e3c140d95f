"""Made-up pools, orders and fills. Trees are three pools deep, each with all five aggregate limits."""

import random
from collections.abc import Iterator, Sequence
from itertools import count, repeat
from typing import Any

from django.db import connection

from benchmarks.harness import installation  # noqa: F401
from benchmarks.harness.timing import Contender
from common import events
from common.access import Caller
from common.postgres import timeouts
from common.shapes import convert
from positions import calendar
from positions.models import Pool
from positions.orders import candidates, order_check, order_events
from positions.pools import changes
from positions.recovery import sync
from positions.rules.measures import AGGREGATES
from positions.rules.orders.order_legs import price_order
from positions.rules.orders.order_messages import NewOrder, OrderEvent
from positions.rules.pool_definition import PoolDefinition
from positions.runtime import tree_cache
from positions.runtime.formats.messages import Candidate
from positions.runtime.tree_cache import KeyOrCaller

PAIRS = {"EUR/USD": 1.0939, "GBP/USD": 1.3104, "USD/JPY": 159.07, "EUR/NZD": 2.0079}
USERS_PER_FUND = 100
CALLER = Caller("benchmark", "gateway")

_ids = count()


def add_tree(broker: str, users: int) -> list[str]:
    return add_trees([broker], users)


def add_trees(brokers: Sequence[str], users: int) -> list[str]:
    """Returns the names of their users."""
    pools = convert([pool for broker in brokers for pool in tree_of(broker, users)], list[PoolDefinition])
    changes.apply(pools, actor="benchmark")
    return [pool.name for pool in pools if pool.expiry]


def tree_of(broker: str, users: int) -> list[dict[str, Any]]:
    limits = dict.fromkeys(AGGREGATES, 10**14)
    funds = [f"{broker}-fund-{number}" for number in range(-(-users // USERS_PER_FUND))]
    names = [f"{broker}-user-{number}" for number in range(users)]
    pools: list[dict[str, Any]] = [{"name": broker}, *({"name": fund, "parent": broker} for fund in funds)]
    pools += [
        {"name": name, "parent": funds[number // USERS_PER_FUND], "expiry": "settlement"}
        for number, name in enumerate(names)
    ]
    return [pool | {"limits": limits} for pool in pools]


def order_bodies(users: Sequence[str]) -> Iterator[dict[str, str]]:
    """Each with a new id, so that none is answered as a retry."""
    chance = random.Random(1)
    while True:
        symbol = chance.choice(list(PAIRS))
        yield {
            "user": chance.choice(users),
            "order_id": f"O{next(_ids)}",
            "symbol": symbol,
            "side": chance.choice(("buy", "sell")),
            "quantity": f"{chance.randrange(100, 10**8) / 100:.2f}",
            "price": f"{PAIRS[symbol] * chance.uniform(0.99, 1.01):.5f}",
        }


def orders(users: Sequence[str]) -> Iterator[NewOrder]:
    return (convert(body, NewOrder) for body in order_bodies(users))


def reserve(some: list[NewOrder], token: KeyOrCaller) -> None:
    for decision in order_check.decide(some, token):
        assert decision.decision == "accepted", decision


def renewing_leases(calls: int = 50) -> Iterator[None]:
    """Between rounds of that many calls, as a worker would."""
    while True:
        sync.keep_in_step()
        yield from repeat(None, calls)


def checks(orders: Iterator[NewOrder], token: str) -> Contender:
    """The call to the runtime alone."""

    def priced() -> Iterator[tuple[tree_cache.CachedTree, Candidate]]:
        for order in orders:
            tree, user = tree_cache.locate(order.user, token)
            assert user is not None
            legs, faults = price_order(order, user, tree.market, "key:benchmark")
            yield tree, candidates.for_order(legs, user, faults, tree.market)

    def check(given: tuple[tree_cache.CachedTree, Candidate]) -> None:
        assert order_check.check(given[0], [given[1]]) == [b""]

    return check, priced()


def release(some: list[NewOrder], token: str) -> None:
    outcomes = order_events.report(
        [OrderEvent(order.user, order.order_id, "canceled") for order in some], token
    )
    assert all(one.outcome == "applied" for one in outcomes)


_INSERT_FILLS = """
    INSERT INTO positions_fill (
        user_id, exec_id, trade_date, settle_date, buy_ccy, sell_ccy, buy_amt, sell_amt, booked_seq,
        expires_at_settlement, validity, internal, venue_name, order_id, corrects, comp_id, client_id)
    SELECT (%(users)s::bigint[])[1 + n %% %(user_count)s], 'E' || n, %(today)s, %(today)s + %(days)s,
           (ARRAY['EUR', 'GBP', 'USD', 'EUR'])[1 + n / %(user_count)s %% 4],
           (ARRAY['USD', 'USD', 'JPY', 'NZD'])[1 + n / %(user_count)s %% 4],
           round((1 + random() * 1e6)::numeric, 2), round((1 + random() * 1e6)::numeric, 2), %(seq)s,
           true, true, false, 'Venue', 'F' || n, '', '', ''
    FROM generate_series(%(first)s::int, %(last)s::int) AS n
"""


@timeouts.long_timeouts()
def add_fills(users: Sequence[str], fills: int, *, settling_in_days: int) -> None:
    """Straight into the table, and from there into the runtime by a rebuild."""
    ids = list(Pool.objects.filter(name__in=users).values_list("pk", flat=True))
    with connection.cursor() as cursor:
        cursor.execute("SELECT count(*) FROM positions_fill")
        (first,) = cursor.fetchone()
        numbers = {
            "first": first,
            "last": first + fills - 1,
            "seq": events.last_seq(),
            "days": settling_in_days,
        }
        cursor.execute(
            _INSERT_FILLS, {"users": ids, "user_count": len(ids), "today": calendar.today(), **numbers}
        )
        cursor.execute("VACUUM ANALYZE")
        cursor.execute("CHECKPOINT")
    sync.rebuild_all(cause="benchmark", actor="benchmark")
