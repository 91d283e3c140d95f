"""The manual's limits and orders in the plainest Decimal. It shares no code with the product."""

from collections import Counter
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_HALF_EVEN, Decimal
from functools import cached_property, lru_cache

ZERO = Decimal(0)
DECIMALS = {"USD": 2, "EUR": 2, "JPY": 0, "BTC": 8}
MODES = ["normal", "deescalation", "locked", "unplugged"]
NOP = {"downside", "upside", "exposure", "displacement"}
_STEPS = [Decimal(1).scaleb(-places) for places in range(9)]


def to_places(value, places):
    return value.quantize(_STEPS[places], ROUND_HALF_EVEN)


@dataclass(eq=False)
class Version:
    body: dict
    quantity: Decimal
    other: Decimal

    @property
    def order_id(self):
        return self.body["order_id"]


@lru_cache(1000)
def most_left(versions, filled, unbooked, is_live, places):
    """Of the dealt currency and of the other, in any version."""
    left = [max(unbooked, version.quantity - filled if is_live else 0) for version in versions]
    others = [
        to_places(version.other * rest / version.quantity, places)
        for version, rest in zip(versions, left, strict=True)
    ]
    return max(left), max(others)


@dataclass(eq=False)
class Order:
    """An order with its replaces. `versions` holds the confirmed one and then those that await the venue."""

    user: str
    key: str
    symbol: str
    side: str
    dealt: str
    is_dated: bool
    settles: object
    versions: list = field(default_factory=list)
    filled: Decimal = ZERO
    live: bool = True
    unbooked: Decimal = ZERO

    @cached_property
    def other(self):
        return next(code for code in self.symbol.split("/") if code != self.dealt)

    @property
    def reserves(self):
        return self.live or self.unbooked > 0

    def legs(self, dealt_amount, other_amount):
        """(buy currency, amount, sell currency, amount)."""
        both = ((self.dealt, dealt_amount), (self.other, other_amount))
        return (*both[0], *both[1]) if self.side == "buy" else (*both[1], *both[0])

    def open(self):
        places = DECIMALS[self.other]
        return self.legs(*most_left(tuple(self.versions), self.filled, self.unbooked, self.live, places))

    def announce(self, cumulative):
        self.unbooked = max(self.unbooked, cumulative - self.filled)

    def count(self, quantity):
        self.filled, self.unbooked = (
            max(ZERO, self.filled + quantity),
            max(ZERO, self.unbooked - max(ZERO, quantity)),
        )
        self.live = self.live and any(version.quantity > self.filled for version in self.versions)


@dataclass(eq=False)
class Fill:
    user: str
    legs: tuple
    traded: object
    settles: object
    order: Order | None = None
    freed_on: object = None
    valid: bool = True
    worth: Decimal | None = None  # in USD, of an adjustment when it was booked
    belongs_to: object = None  # the day of the fill that it corrects

    @property
    def day(self):
        own = max(self.traded, self.freed_on or self.traded)
        return min(own, self.belongs_to or own)


@dataclass
class Book:
    """`spot(symbol, day)` is the calendar."""

    pools: dict
    rates: dict
    today: object
    spot: object
    orders: list = field(default_factory=list)
    fills: list = field(default_factory=list)
    counted: Counter = field(default_factory=Counter)  # for order_rate, whose window outlasts a test
    held_rates: set = field(default_factory=set)

    def __post_init__(self):
        self.opening = dict(self.rates)

    def path(self, name):
        return [name, *self.path(self.pools[name]["parent"])] if name else []

    def other_leg(self, order, quantity, price):
        at_cross = quantity * self.rates[order.dealt] / self.rates[order.other]
        if price is None:
            return to_places(
                quantity * self.rates[order.dealt] * Decimal("1.01") / self.rates[order.other],
                DECIMALS[order.other],
            )
        base, quote = order.symbol.split("/")
        at_price = quantity * price if order.dealt == base else quantity / price
        buys_base, cross = (
            (order.side == "buy") == (order.dealt == base),
            self.rates[base] / self.rates[quote],
        )
        is_through = price > cross if buys_base else price < cross
        return to_places(max(at_price, at_cross) if is_through else at_price, DECIMALS[order.other])

    def counts(self, fill):
        lasts = self.pools[fill.user]["expiry"] == "evergreen"
        return lasts or self.today < fill.settles or fill.traded >= self.today or fill.freed_on == self.today

    def is_of_today(self, fill):
        return fill.day >= self.today

    def fills_of(self, pool):
        return [fill for fill in self.fills if fill.valid and pool in self.path(fill.user)]

    def volume(self, pool, rows):
        legs = [fill.legs for fill in self.fills_of(pool) if self.is_of_today(fill) and fill.worth is None]
        legs += [row[3] for row in rows if row[4] and pool in self.path(row[0])]
        sizes = ((bought * self.rates[buy] + sold * self.rates[sell]) / 2 for buy, bought, sell, sold in legs)
        return to_places(sum(sizes, ZERO), 2)

    def gain(self, pool):
        """Each fill that counts, at today's rates, less what it was worth when the day began for it."""
        total = ZERO
        for fill in filter(self.counts, self.fills_of(pool)):
            began = (fill.worth or 0) if self.is_of_today(fill) else worth(fill.legs, self.opening)
            total += worth(fill.legs, self.rates) - began
        return to_places(total, 2)

    def through(self, order, price):
        """In percent, rounded up to 4 decimals."""
        base, quote = order.symbol.split("/")
        above = (price * self.rates[quote] - self.rates[base]) * 100 / self.rates[base]
        buys_base = (order.side == "buy") == (order.dealt == base)
        return (above if buys_base else -above).quantize(_STEPS[4], ROUND_CEILING)

    def limits(self, pool):
        return self.pools[pool]["limits"]

    def book(self, fill, corrected=None):
        """A fill takes over from its order: its date if it names none, and its place until the next roll."""
        buy, _, sell, _ = fill.legs
        if fill.settles is None and fill.order:
            earliest = fill.traded if fill.order.is_dated else self.spot(f"{buy}/{sell}", fill.traded)
            fill.settles = max(fill.order.settles, earliest)
        fill.settles = fill.settles or self.spot(f"{buy}/{sell}", fill.traded)
        frees = fill.order and fill.order.reserves
        if corrected:
            corrected.valid, fill.belongs_to = False, corrected.day
            frees = (
                corrected.day >= self.today
                or corrected.freed_on == self.today
                or (fill.order and fill.legs[1] > corrected.legs[1] and fill.legs[3] > corrected.legs[3])
            )
        if frees:
            fill.freed_on = self.today
        if not (fill.legs[1] and fill.legs[3]):
            fill.worth = to_places(worth(fill.legs, self.rates), 8)
        self.fills.append(fill)

    def roll(self, day):
        self.today, self.opening = day, dict(self.rates)
        for order in (order for order in self.orders if order.live):
            order.settles = max(order.settles, day if order.is_dated else self.spot(order.symbol, day))

    def rows(self):
        """User, settlement date, whether it is in the position, legs, and 0 for a fill or 2 for an order."""
        rows = [
            (fill.user, fill.settles, self.counts(fill), fill.legs, 0) for fill in self.fills if fill.valid
        ]
        return rows + [
            (order.user, order.settles, True, order.open(), 2) for order in self.orders if order.reserves
        ]

    def holdings(self, pool, rows, settles=None):
        """currency -> [bought, sold, buying, selling]. A date's fills count for it all through that date."""
        users = {name for name in self.pools if pool in self.path(name)}
        held = {code: [ZERO] * 4 for code in DECIMALS}
        for user, day, counts, (buy, buy_amount, sell, sell_amount), column in rows:
            if user in users and (day == settles if settles else counts):
                held[buy][column] += buy_amount
                held[sell][column + 1] += sell_amount
        return held

    def values(self, pool, rows, settles=None):
        """(code, subject) -> value."""
        volatility, held = self.pools[pool]["volatility"], self.holdings(pool, rows)

        def usd(amounts, codes=DECIMALS):
            terms = (
                amounts[code] * self.rates[code] * volatility.get(code, 1)
                for code in codes
                if amounts[code] > 0
            )
            return to_places(sum(terms, ZERO), 2)

        up, down = worst_cases(held)
        worst, foreign = {code: max(up[code], down[code]) for code in held}, DECIMALS.keys() - {"USD"}
        return {
            ("DOWNSIDE", None): usd(down),
            ("UPSIDE", None): usd(up),
            ("EXPOSURE", None): usd(worst, foreign),
            ("DISPLACEMENT", None): max(usd(down, foreign), usd(up, foreign)),
            ("PENDING", None): usd({code: sum(four[2:]) / 2 for code, four in held.items()}),
            ("DAILY_SETTLEMENT", str(settles)): settles
            and usd(worst_cases(self.holdings(pool, rows, settles))[1]),
            ("DAILY_VOLUME", None): "daily_volume" in self.limits(pool) and self.volume(pool, rows),
            ("BASKET", "fiat"): usd(worst, ["EUR", "JPY"]),
            **{("CURRENCY", code): worst[code] for code in DECIMALS},
        }

    def live_orders(self, pool):
        return sum(order.live and pool in self.path(order.user) for order in self.orders)

    def limit(self, pool, code, subject):
        limits = self.limits(pool)
        if code == "CURRENCY":
            return limits.get("currency", {}).get(subject)
        if code == "BASKET":
            return limits["baskets"][0]["limit"] if limits.get("baskets") else None
        return limits.get(code.lower())

    def decide(self, order, version):
        """Reserve a new order, or a new version of a live one. Returns {(pool, code, subject, value)}."""
        path, is_new, was_open = self.path(order.user), not order.versions, order.versions and order.open()
        others = [one for one in self.orders if one is not order]
        before = self.rows()
        order.versions.append(version)
        self.orders = [*others, order]
        after = [*before, (order.user, order.settles, True, order.open(), 2)] if is_new else self.rows()
        raises, mode = (
            is_new or order.open() != was_open,
            max((self.pools[p]["mode"] for p in path), key=MODES.index),
        )
        reasons = self.hold_reasons(order, after, order.legs(ZERO, ZERO) if is_new else was_open)
        passed_below = True
        if not any(NOP & self.limits(pool).keys() for pool in path):
            reasons.add((order.user, "NO_LIMIT", None, None))
        if mode in ("locked", "unplugged"):
            reasons.add(
                (next(pool for pool in path if self.pools[pool]["mode"] == mode), mode.upper(), None, None)
            )
        for pool in path:
            reasons |= self.broken_limits(pool, order, before, after, raises)
            reasons |= self.broken_counts(pool, is_new, counts_for_rate=raises and passed_below)
            if mode == self.pools[pool]["mode"] == "deescalation" and not self.closes(
                pool, order, before, after
            ):
                reasons.add((pool, "DEESCALATION", None, None))
            refuses = self.pools[pool]["mode"] in ("locked", "unplugged") or any(
                one[0] == pool for one in reasons
            )
            passed_below = passed_below and not refuses
        if reasons:
            order.versions.pop()
            self.orders = others if is_new else self.orders
        return reasons

    def broken_limits(self, pool, order, before, after, raises):
        limits, version, found = self.limits(pool), order.versions[-1], set()
        settles = order.settles if "daily_settlement" in limits else None
        values = self.values(pool, after, settles)
        over = [
            key for key in values if (limit := self.limit(pool, *key)) is not None and values[key] > limit
        ]
        earlier = over and self.values(pool, before, settles)
        found |= {(pool, *key, values[key]) for key in over if values[key] > earlier[key]}
        size = to_places(
            (version.quantity * self.rates[order.dealt] + version.other * self.rates[order.other]) / 2, 2
        )
        if raises and size > limits.get("single_order", size):
            found.add((pool, "SINGLE_ORDER", None, size))
        price = version.body["price"]
        if price and "price_band" in limits and (raises or price != order.versions[0].body["price"]):
            through = self.through(order, price)
            found |= {(pool, "PRICE_BAND", None, through)} if through > limits["price_band"] else set()
        if "daily_loss" in limits and (loss := -self.gain(pool)) > limits["daily_loss"]:
            found |= set() if self.closes(pool, order, before, after) else {(pool, "DAILY_LOSS", None, loss)}
        for code in set(order.symbol.split("/")) - {"USD"}:
            if limits.get("currency") and code not in limits["currency"]:
                found.add((pool, "CURRENCY", code, None))
            if limits.get("baskets") and code == "BTC":
                found.add((pool, "BASKET", code, None))
        return found

    def broken_counts(self, pool, is_new, counts_for_rate):
        limits, found = self.limits(pool), set()
        if is_new and "live_orders" in limits and self.live_orders(pool) > limits["live_orders"]:
            found.add((pool, "LIVE_ORDERS", None, self.live_orders(pool)))
        if counts_for_rate and "order_rate" in limits:
            self.counted[pool] += 1
            if self.counted[pool] > limits["order_rate"]["count"]:
                found.add((pool, "ORDER_RATE", None, self.counted[pool]))
        return found

    def hold_reasons(self, order, after, was_open):
        if not self.held_rates & {order.dealt, order.other}:
            return set()
        up, down = worst_cases(self.holdings(order.user, after))
        buy, buying, sell, selling = order.open()
        raised = {buy: buying > was_open[1] and up[buy] > 0, sell: selling > was_open[3] and down[sell] > 0}
        return {(order.user, "RATE_HELD", code, None) for code in self.held_rates if raised.get(code)}

    def closes(self, pool, order, before, after):
        up, down = worst_cases(self.holdings(pool, after))
        buy, bought, sell, sold = order.legs(order.versions[-1].quantity, order.versions[-1].other)
        toward_zero = (buy != "USD" and bought and up[buy] <= 0) or (
            sell != "USD" and sold and down[sell] <= 0
        )
        return (
            toward_zero
            and self.values(pool, after)["EXPOSURE", None] <= self.values(pool, before)["EXPOSURE", None]
        )


def worth(legs, rates):
    buy, bought, sell, sold = legs
    return bought * rates[buy] - sold * rates[sell]


def worst_cases(held):
    up = {code: buying + bought - sold for code, (bought, sold, buying, _) in held.items()}
    down = {code: selling + sold - bought for code, (bought, sold, _, selling) in held.items()}
    return up, down
