"""A posting is what an event of fills or a roll asks of one tree, cut into parts for short calls."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator
from datetime import date
from decimal import Decimal

from msgspec import Struct

from common.amounts import EXACT, ZERO
from positions.rules.fills.fill_book import Entry
from positions.rules.fills.totals import DaySum, DayTotal, PairSum, Total, by_currency, expires_on, turnover

_ORDERS_PER_PART = 125
_USERS_PER_PART = 12
_SUMS_PER_PART = 250


class OrderFill(Struct, array_like=True, gc=False):
    """What is added to one order's fills; a bust makes it negative."""

    user_id: int
    order_id: str
    buy_ccy: str
    sell_ccy: str
    trade_date: date
    bought: Decimal = ZERO
    sold: Decimal = ZERO
    # False for corrections, and for old fills from a file, which name orders that were never ours.
    is_news: bool = False
    # Set if the fill was given this date without its order being seen.
    guessed_date: date | None = None

    @property
    def key(self) -> tuple[int, str, str, str]:
        return self.user_id, self.order_id, self.buy_ccy, self.sell_ccy


class Part(Struct, array_like=True):
    totals: list[Total] = []
    orders: list[OrderFill] = []
    turnover: list[DayTotal] = []


class Content(Struct, omit_defaults=True):
    users: dict[int, tuple[str, tuple[int, ...]]] = {}  # id -> name and path
    parts: list[Part] = []
    alerts: list[str] = []
    rolls_to: date | None = None
    # What the new date begins with. The turnover is that of fills which were dated ahead.
    opening_rates: dict[str, Decimal] = {}
    opening_turnover: list[DayTotal] = []
    # The tree's shape or format has changed, so nothing from here on can be applied to it as it is.
    needs_rebuild: bool = False


class Posting(Struct):
    """It is applied once, to a tree that has got exactly as far as `after`."""

    tree: int
    seq: int
    after: int
    content: Content


def pair_sum(fill: Entry, sign: int, today: date) -> PairSum:
    counts = (
        fill.settle_date > today
        or not fill.expires_at_settlement
        or expires_on(fill.trade_date, fill.settle_date, fill.freed_on) > today
    )
    bought, sold = (fill.buy_amt, fill.sell_amt) if sign > 0 else (-fill.buy_amt, -fill.sell_amt)
    day = fill.settle_date if fill.settle_date >= today else None
    return fill.user_id, day, counts, fill.buy_ccy, fill.sell_ccy, bought, sold


def _day_sum(fill: Entry, sign: int) -> DaySum:
    usd_value = fill.usd_value and EXACT.multiply(fill.usd_value, sign)
    return fill.user_id, fill.buy_ccy, fill.sell_ccy, fill.buy_amt * sign, fill.sell_amt * sign, usd_value


def parts_of(changes: Iterable[tuple[Entry, int]], today: date, guessed: Container[Entry]) -> list[Part]:
    """Of fills, each with 1 or -1. A fill and what it frees share a part, so no check sees half of it."""
    orders: dict[tuple[int, str, str, str], OrderFill] = {}
    sums: dict[tuple[int, str, str, str], list[PairSum]] = defaultdict(list)
    of_today: dict[tuple[int, str, str, str], list[DaySum]] = defaultdict(list)
    for fill, sign in changes:
        key, signed = (fill.user_id, fill.order_id, fill.buy_ccy, fill.sell_ccy), pair_sum(fill, sign, today)
        sums[key].append(signed)
        if fill.trade_date >= today or fill.freed_on == today:
            of_today[key].append(_day_sum(fill, sign))
        order = orders.get(key) or orders.setdefault(key, OrderFill(*key, fill.trade_date))
        order.bought, order.sold = EXACT.add(order.bought, signed[5]), EXACT.add(order.sold, signed[6])
        order.trade_date = max(order.trade_date, fill.trade_date)
        order.is_news = order.is_news or (sign > 0 and signed[2] and not fill.corrects)
        if fill in guessed:
            order.guessed_date = fill.settle_date
    return [
        Part(
            by_currency(one for fill in some for one in sums[fill.key]),
            [one for one in some if one.order_id],
            turnover((one for fill in some for one in of_today[fill.key]), today),
        )
        for some in _cut(orders.values(), lambda fill: len({one[1] for one in sums[fill.key]}))
    ]


def parts_apart(totals: list[Total], orders: list[OrderFill], of_today: list[DayTotal]) -> list[Part]:
    """Of sums that are not known order by order. In between, an amount counts twice, never not at all."""
    users = {one.user_id for one in totals} | {one.user_id for one in orders}
    if len(orders) <= _ORDERS_PER_PART and len(users) <= _USERS_PER_PART and len(totals) <= _SUMS_PER_PART:
        return [Part(totals, orders, of_today)]
    reserving, freeing = (
        [Part([], some) for some in _cut((one for one in orders if (one.bought > 0) == frees), lambda _: 0)]
        for frees in (False, True)
    )
    return [*reserving, Part(totals, [], of_today), *freeing]


def _cut(fills: Iterable[OrderFill], sums_of: Callable[[OrderFill], int]) -> Iterator[list[OrderFill]]:
    some: list[OrderFill] = []
    users, size = set(), 0
    # Busts first: the other way round, a correction could end its order as filled.
    for fill in sorted(fills, key=lambda fill: (fill.user_id, fill.bought > 0)):
        users.add(fill.user_id)
        if some and (len(some) == _ORDERS_PER_PART or len(users) > _USERS_PER_PART or size > _SUMS_PER_PART):
            yield some
            some, users, size = [], {fill.user_id}, 0
        some.append(fill)
        size += sums_of(fill)
    if some:
        yield some
