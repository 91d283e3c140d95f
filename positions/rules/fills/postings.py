"""A posting is what an event of fills or a roll asks of one tree, cut into parts for short calls."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from datetime import date
from decimal import Decimal

from msgspec import Struct

from common.amounts import EXACT, ZERO
from positions.rules.fills.fill_record import FillRecord, Step
from positions.rules.fills.totals import DaySum, DayTotal, PairSum, Total, by_currency, expires_on, turnover

_ORDERS_PER_PART = 125
_USERS_PER_PART = 12
_SUMS_PER_PART = 250

# User, order id, the two currencies, and whether they are whole swaps.
Key = tuple[int, str, str, str, bool]


class OrderFill(Struct, array_like=True, omit_defaults=True, gc=False):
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
    # `bought` and `sold` in turn, if some add and some take away: the order then goes through each.
    steps: list[tuple[Decimal, Decimal]] = []
    is_whole_swap: bool = False  # the amounts are then those of the near legs

    @property
    def key(self) -> Key:
        return self.user_id, self.order_id, self.buy_ccy, self.sell_ccy, self.is_whole_swap

    def add(self, bought: Decimal, sold: Decimal) -> None:
        if self.steps or ((self.bought or self.sold) and min(bought, sold, self.bought, self.sold) < 0):
            self.steps = self.steps or [(self.bought, self.sold)]
            self.steps.append((bought, sold))
        self.bought, self.sold = EXACT.add(self.bought, bought), EXACT.add(self.sold, sold)


class Part(Struct, array_like=True):
    totals: list[Total] = []
    orders: list[OrderFill] = []
    turnover: list[DayTotal] = []


class PostingContent(Struct, omit_defaults=True):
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
    content: PostingContent


def pair_sum(fill: FillRecord, sign: int, today: date) -> PairSum:
    expires = None
    if fill.expires_at_settlement:
        expires = expires_on(fill.trade_date, fill.settle_date, fill.fixing_date, fill.freed_on)
    counts = expires is None or expires > today
    bought, sold = (fill.buy_amt, fill.sell_amt) if sign > 0 else (-fill.buy_amt, -fill.sell_amt)
    day = fill.settle_date if fill.settle_date >= today and not fill.fixing_date else None
    return fill.user_id, day, counts, expires if counts else None, fill.buy_ccy, fill.sell_ccy, bought, sold


def _day_sum(fill: FillRecord, sign: int) -> DaySum:
    bought, sold, usd_value, points = fill.buy_amt, fill.sell_amt, fill.usd_value, fill.points
    if sign < 0:
        bought, sold = -bought, -sold
        usd_value, points = (usd and usd.copy_negate() for usd in (usd_value, points))
    is_volume = usd_value is None and fill.is_larger_leg is not False
    return fill.user_id, fill.buy_ccy, fill.sell_ccy, is_volume, bought, sold, usd_value, points


def add_to_orders(orders: dict[Key, OrderFill], steps: Iterable[Step], today: date) -> dict[Key, OrderFill]:
    """Report by report, so that a list does to an order what its items would do one by one."""
    for step in steps:
        net: dict[Key, tuple[Decimal, Decimal]] = {}
        for fill, sign in step:
            key, (_, _, counts, _, _, _, bought, sold) = fill.key, pair_sum(fill, sign, today)
            if (order := orders.get(key)) is None:
                order = orders[key] = OrderFill(*key[:4], fill.trade_date, is_whole_swap=key[4])
            if fill.follows_near_leg:
                continue
            if fill.trade_date > order.trade_date:
                order.trade_date = fill.trade_date
            order.is_news = order.is_news or (sign > 0 and counts and not fill.corrects and key not in net)
            if fill.is_guessed and sign > 0:
                order.guessed_date = fill.settle_date
            net[key] = (
                (EXACT.add(net[key][0], bought), EXACT.add(net[key][1], sold))
                if key in net
                else (bought, sold)
            )
        for key, amounts in net.items():
            orders[key].add(*amounts)
    return orders


def sums_of(changes: Step, today: date) -> tuple[list[Total], list[DayTotal]]:
    """What they add to positions, and to the turnover of the day."""
    of_today = (_day_sum(fill, sign) for fill, sign in changes if fill.day >= today)
    return by_currency(pair_sum(fill, sign, today) for fill, sign in changes), turnover(of_today, today)


def parts_of(steps: list[Step], today: date) -> list[Part]:
    """A fill and what it frees share a part, so no check sees half of it."""
    changes: dict[Key, Step] = defaultdict(list)
    for step in steps:
        for change in step:
            changes[change[0].key].append(change)

    def dates_of(order: OrderFill) -> int:
        own = changes[order.key]
        return len({fill.settle_date for fill, _ in own}) if own[1:] else 1

    parts = []
    for some in _cut(add_to_orders({}, steps, today).values(), dates_of):
        totals, of_today = sums_of([change for order in some for change in changes[order.key]], today)
        parts.append(Part(totals, [order for order in some if order.order_id], of_today))
    return parts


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


def _cut(fills: Iterable[OrderFill], size_of: Callable[[OrderFill], int]) -> Iterator[list[OrderFill]]:
    some: list[OrderFill] = []
    users, size = set(), 0
    # Busts first: the other way round, a correction under another of its ids could end an order as filled.
    for fill in sorted(fills, key=lambda fill: (fill.user_id, fill.bought > 0)):
        users.add(fill.user_id)
        if some and (len(some) == _ORDERS_PER_PART or len(users) > _USERS_PER_PART or size > _SUMS_PER_PART):
            yield some
            some, users, size = [], {fill.user_id}, 0
        some.append(fill)
        size += size_of(fill)
    if some:
        yield some
