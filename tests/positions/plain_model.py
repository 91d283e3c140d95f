"""The manual's limits and orders in the plainest Decimal. It shares no code with the product."""

from dataclasses import dataclass, field
from decimal import ROUND_HALF_EVEN, Decimal

ZERO = Decimal(0)
DECIMALS = {"USD": 2, "EUR": 2, "JPY": 0, "BTC": 8}


def to_places(value, places):
    return value.quantize(Decimal(1).scaleb(-places), ROUND_HALF_EVEN)


@dataclass
class Version:
    order_id: str
    quantity: Decimal
    other: Decimal


@dataclass
class Order:
    """An order with its replaces. `versions` holds the confirmed one and then those that await the venue."""

    user: str
    symbol: str
    side: str
    dealt: str
    settles: object
    versions: list
    ids: set
    filled: Decimal = ZERO
    live: bool = True

    @property
    def other(self):
        return next(code for code in self.symbol.split("/") if code != self.dealt)

    def legs(self, dealt_amount, other_amount):
        """(buy currency, amount, sell currency, amount)."""
        both = ((self.dealt, dealt_amount), (self.other, other_amount))
        return (*both[0], *both[1]) if self.side == "buy" else (*both[1], *both[0])

    def open(self):
        left = [max(ZERO, version.quantity - self.filled) for version in self.versions]
        others = [
            to_places(version.other * rest / version.quantity, DECIMALS[self.other])
            for version, rest in zip(self.versions, left, strict=True)
        ]
        return self.legs(max(left), max(others))

    def settle_state(self):
        self.live = self.live and any(version.quantity > self.filled for version in self.versions)


@dataclass
class Fill:
    user: str
    legs: tuple
    traded: object
    settles: object
    order: Order | None
    valid: bool = True


@dataclass
class Book:
    pools: dict
    rates: dict
    today: object
    orders: list = field(default_factory=list)
    fills: list = field(default_factory=list)

    def path(self, name):
        return [name, *self.path(self.pools[name]["parent"])] if name else []

    def counts(self, fill):
        lasts = self.pools[fill.user]["expiry"] == "evergreen"
        return fill.valid and (lasts or self.today < fill.settles or self.today == fill.traded)

    def holdings(self, pool, settles=None):
        """currency -> [bought, sold, buying, selling]."""
        rows = [(fill, fill.legs, 0) for fill in self.fills if self.counts(fill)]
        rows += [(order, order.open(), 2) for order in self.orders if order.live]
        held = {code: [ZERO] * 4 for code in DECIMALS}
        for source, (buy, buy_amount, sell, sell_amount), column in rows:
            if pool in self.path(source.user) and settles in (None, source.settles):
                held[buy][column] += buy_amount
                held[sell][column + 1] += sell_amount
        return held

    def worst_cases(self, pool, settles=None):
        held = self.holdings(pool, settles)
        up = {code: buying + bought - sold for code, (bought, sold, buying, _) in held.items()}
        down = {code: selling + sold - bought for code, (bought, sold, _, selling) in held.items()}
        return up, down, {code: max(up[code], down[code]) for code in held}

    def values(self, pool, settles):
        """(code, subject) -> value."""
        volatility = self.pools[pool]["volatility"]

        def usd(amounts, codes=DECIMALS):
            terms = (max(ZERO, amounts[code]) * self.rates[code] * volatility.get(code, 1) for code in codes)
            return to_places(sum(terms, ZERO), 2)

        up, down, worst = self.worst_cases(pool)
        foreign = DECIMALS.keys() - {"USD"}
        return {
            ("DOWNSIDE", None): usd(down),
            ("UPSIDE", None): usd(up),
            ("EXPOSURE", None): usd(worst, foreign),
            ("DISPLACEMENT", None): max(usd(down, foreign), usd(up, foreign)),
            ("PENDING", None): usd({code: sum(four[2:]) / 2 for code, four in self.holdings(pool).items()}),
            ("DAILY_SETTLEMENT", str(settles)): usd(self.worst_cases(pool, settles)[1]),
            ("BASKET", "fiat"): usd(worst, ["EUR", "JPY"]),
            ("LIVE_ORDERS", None): sum(order.live and pool in self.path(order.user) for order in self.orders),
            **{("CURRENCY", code): worst[code] for code in DECIMALS},
        }

    def limit(self, pool, code, subject):
        limits = self.pools[pool]["limits"]
        if code == "CURRENCY":
            return limits.get("currency", {}).get(subject)
        if code == "BASKET":
            return limits["baskets"][0]["limit"] if limits.get("baskets") else None
        return limits.get(code.lower())

    def decide(self, order, version):
        """Reserve a new order, or a new version of a live one. Returns {(pool, code, subject, value)}."""
        path = self.path(order.user)
        before = {pool: self.values(pool, order.settles) for pool in path}
        is_new, was_open = not order.versions, order.versions and order.open()
        order.versions.append(version)
        if is_new:
            self.orders.append(order)
        reasons = set()
        for pool in path:
            reasons |= self.broken_limits(
                pool, order, before[pool], raises=is_new or order.open() != was_open
            )
        reasons |= self.mode_reasons(path, order, before)
        nop = {"downside", "upside", "exposure", "displacement"}
        if not any(nop & self.pools[pool]["limits"].keys() for pool in path):
            reasons.add((order.user, "NO_LIMIT", None, None))
        if reasons:
            order.versions.pop()
            if is_new:
                self.orders.pop()
        else:
            order.ids.add(version.order_id)
        return reasons

    def broken_limits(self, pool, order, before, raises):
        limits, version, found = self.pools[pool]["limits"], order.versions[-1], set()
        for key, value in self.values(pool, order.settles).items():
            limit = self.limit(pool, *key)
            if limit is not None and value > limit and value > before[key]:
                found.add((pool, *key, value))
        size = to_places(
            (version.quantity * self.rates[order.dealt] + version.other * self.rates[order.other]) / 2, 2
        )
        if raises and size > limits.get("single_order", size):
            found.add((pool, "SINGLE_ORDER", None, size))
        for code in set(order.symbol.split("/")) - {"USD"}:
            if limits.get("currency") and code not in limits["currency"]:
                found.add((pool, "CURRENCY", code, None))
            if limits.get("baskets") and code == "BTC":
                found.add((pool, "BASKET", code, None))
        return found

    def mode_reasons(self, path, order, before):
        if locked := [pool for pool in path if self.pools[pool]["mode"] == "locked"]:
            return {(locked[0], "LOCKED", None, None)}
        found = set()
        for pool in (pool for pool in path if self.pools[pool]["mode"] == "deescalation"):
            up, down, _ = self.worst_cases(pool)
            buy, bought, sell, sold = order.legs(order.versions[-1].quantity, order.versions[-1].other)
            closes = (buy != "USD" and bought and up[buy] <= 0) or (
                sell != "USD" and sold and down[sell] <= 0
            )
            if (
                not closes
                or self.values(pool, order.settles)["EXPOSURE", None] > before[pool]["EXPOSURE", None]
            ):
                found.add((pool, "DEESCALATION", None, None))
        return found
