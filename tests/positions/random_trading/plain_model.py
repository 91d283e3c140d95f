"""The manual's limits in the plainest Decimal, by brute force over every date, with no code of the product.

Each pool's sums are made afresh from all fills and orders before a list is decided, and then only added to.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import timedelta
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from typing import NamedTuple

from tests.positions.random_trading.plain_orders import DECIMALS, ZERO, Reserved, is_before_end, to_places

MODES = ["normal", "deescalation", "locked", "unplugged"]
NOP = {"downside", "upside", "exposure", "displacement"}
CARRY_PERCENT = {"USD": 10, "EUR": 10, "JPY": 400, "BTC": 0}
# Nothing counts for longer, unless it does so for ever.
DAYS_AHEAD = 14
NOTHING = Reserved([(ZERO,) * 4] * DAYS_AHEAD, {}, {})


class Position:
    """Currency -> (up, down) on one date, and the values that have a peak."""

    __slots__ = ("values", "worst_cases")

    def __init__(self, worst_cases, weights):
        down_sum = up_sum = fiat = exposure = ZERO
        self.worst_cases, self.values = worst_cases, {}
        for code, (up, down) in worst_cases.items():
            self.values["CURRENCY", code] = worst = max(up, down)
            if code != "USD":
                weight = weights[code]
                up_sum += up * weight if up > 0 else 0
                down_sum += down * weight if down > 0 else 0
                exposure += worst * weight
                fiat += worst * weight if code != "BTC" else 0
        up, down = worst_cases["USD"]
        self.values |= {
            ("DOWNSIDE", None): to_places(down_sum + max(ZERO, down), 2),
            ("UPSIDE", None): to_places(up_sum + max(ZERO, up), 2),
            ("EXPOSURE", None): to_places(exposure, 2),
            ("DISPLACEMENT", None): to_places(max(up_sum, down_sum), 2),
            ("BASKET", "fiat"): to_places(fiat, 2),
        }


class Sums(NamedTuple):
    """Of one pool."""

    on: list  # a Position for each date
    open: dict
    due: dict  # (date, currency) -> `down` of that settlement date
    traded: dict  # currency -> the day's volume
    gain: Decimal
    live: int
    weights: dict

    def peak(self, key):
        """The value, and the place of its first date."""
        values = [position.values[key] for position in self.on]
        return max(values), values.index(max(values))

    def with_order(self, order, now, was, is_new):
        made, on = {}, []
        for position, more, less in zip(self.on, now.on, was.on, strict=False):
            if more != less and (position, more, less) not in made:
                cases, (a, b, c, d) = (
                    dict(position.worst_cases),
                    (x - y for x, y in zip(more, less, strict=True)),
                )
                for code, up, down in ((order.dealt, a, b), (order.other, c, d)):
                    cases[code] = cases[code][0] + up, cases[code][1] + down
                made[position, more, less] = Position(cases, self.weights)
            on.append(position if more == less else made[position, more, less])
        opened = self.open | {key: self.open[key] + now.open[key] - was.open.get(key, 0) for key in now.open}
        due = self.due | {key: self.due.get(key, 0) + now.due[key] - was.due.get(key, 0) for key in now.due}
        return Sums(on, opened, due, self.traded, self.gain, self.live + is_new, self.weights)


@dataclass
class Book:
    """`spot(symbol, day)` is the calendar."""

    pools: dict
    rates: dict
    today: object
    spot: object
    all_dates: bool = False
    orders: list = field(default_factory=list)
    fills: list = field(default_factory=list)
    counted: Counter = field(default_factory=Counter)  # for order_rate, whose window outlasts a test
    held_rates: set = field(default_factory=set)

    def __post_init__(self):
        self.opening = dict(self.rates)

    def path(self, name):
        return [name, *self.path(self.pools[name]["parent"])] if name else []

    def limits(self, pool):
        return self.pools[pool]["limits"]

    def lasts(self, user):
        return self.pools[user]["expiry"] == "evergreen"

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
        is_through = not order.far_settles and (price > cross if buys_base else price < cross)
        return to_places(max(at_price, at_cross) if is_through else at_price, DECIMALS[order.other])

    def far_others(self, order, version, price):
        if price:
            return (self.other_leg(order, version.far_quantity, price),)
        level, places = version.far_quantity * version.other / version.quantity, DECIMALS[order.other]
        points = level * allowance(order.symbol.split("/"), order.settles, order.far_settles)
        most = to_places(level + points, places)
        return most, max(ZERO, most - to_places(2 * points, places))

    def counts(self, fill, leg, day):
        stays_for_today = day <= max(fill.traded, fill.freed_on or fill.traded)
        return self.lasts(fill.user) or is_before_end(day, leg.settles, leg.fixes) or stays_for_today

    def points(self, fill):
        """In USD: what moving each leg's price takes from the fill's gain."""
        (buy, bought, sell, sold), rates = fill.legs, fill.rates

        def moved(gain, leg, since):
            size = min(amount * rates[code] for code, amount in (leg.legs[:2], leg.legs[2:]) if code != "USD")
            most = size * allowance((buy, sell), since, leg.settles)
            return sorted((-most, gain, most))[1]

        near = to_places(moved(worth(fill.legs, rates), fill, self.spot(f"{buy}/{sell}", fill.traded)), 8)
        if not fill.far:
            return near
        _, bought_back, _, sold_back = fill.far.legs
        deals_sold = sold_back != bought and (bought_back == sold or buy == "USD")
        share = bought_back / sold if deals_sold else sold_back / bought
        at_near_price = (sell, sold * share, buy, bought * share)
        own = moved(worth(fill.far.legs, rates) - worth(at_near_price, rates), fill.far, fill.settles)
        return near + to_places(own - near * share, 8)

    def through(self, order, price, is_far):
        """In percent, rounded up to 4 decimals."""
        base, quote = order.symbol.split("/")
        above = (price * self.rates[quote] - self.rates[base]) * 100 / self.rates[base]
        buys_base = ((order.side == "buy") == (order.dealt == base)) != is_far
        return to_places(above if buys_base else -above, 4, ROUND_CEILING)

    def book(self, fill, corrected=None):
        """A fill takes over from its order: its dates if it names none, and its place until the next roll."""
        (buy, _, sell, _), order = fill.legs, fill.order
        if fill.settles is None and order:
            earliest = fill.traded if order.is_dated else self.spot(f"{buy}/{sell}", fill.traded)
            fill.settles = max(order.far_settles if fill.is_far_leg else order.settles, earliest)
        fill.settles, fill.rates = fill.settles or self.spot(f"{buy}/{sell}", fill.traded), dict(self.rates)
        frees, dates = order and order.reserves, []
        if corrected:
            corrected.valid, fill.belongs_to, fill.rates = False, corrected.day, corrected.rates
            dates = [(leg.settles, leg.fixes) for leg in corrected.both]
            frees = (
                corrected.day >= self.today
                or corrected.freed_on == self.today
                or (order and fill.legs[1] > corrected.legs[1] and fill.legs[3] > corrected.legs[3])
            )
        elif order:
            dates = [(order.settles, order.fixes), (order.far_settles, order.far_fixes)][fill.is_far_leg :]
        for leg, (settles, fixes) in zip(fill.both, dates, strict=False):
            leg.fixes = leg.fixes or (fixes if leg.settles == settles else None)
        if frees:
            fill.freed_on = self.today
        if not (fill.legs[1] and fill.legs[3]):
            fill.worth = to_places(worth(fill.legs, self.rates), 8)
        self.fills.append(fill)

    def roll(self, day):
        self.today, self.opening = day, dict(self.rates)
        for order in (order for order in self.orders if order.live):
            order.settles = max(order.settles, day if order.is_dated else self.spot(order.symbol, day))
            order.far_settles = order.far_settles and max(order.far_settles, order.settles)

    def sum_up(self):
        """Call it before deciding a list, and before asking for values."""
        self.dates = [self.today + timedelta(ahead) for ahead in range(DAYS_AHEAD if self.all_dates else 1)]
        self.paths = {pool: self.path(pool) for pool in self.pools}
        self.ceilings = {pool: self.ceilings_of(pool) for pool in self.pools}
        self.reserved = {
            order: order.reserved(self.dates, self.lasts(order.user))
            for order in self.orders
            if order.reserves
        }
        self.sums = {pool: self.sums_of(pool) for pool in self.pools}

    def sums_of(self, pool):
        cases = [{code: [ZERO, ZERO] for code in DECIMALS} for _ in self.dates]
        opened, traded, due = (
            dict.fromkeys(DECIMALS, ZERO),
            dict.fromkeys(DECIMALS, ZERO),
            defaultdict(Decimal),
        )
        gain, live = ZERO, 0
        for fill in (fill for fill in self.fills if fill.valid and pool in self.paths[fill.user]):
            for leg in fill.both:
                flows = (leg.legs[0], leg.legs[1]), (leg.legs[2], -leg.legs[3])
                for code, amount in flows:
                    due[leg.settles, code] -= 0 if leg.fixes else amount
                for day, held in zip(self.dates, cases, strict=True):
                    for code, amount in flows if self.counts(fill, leg, day) else ():
                        held[code][0] += amount
                        held[code][1] -= amount
                if self.counts(fill, leg, self.today):
                    # What it was worth when the day began for it.
                    began = (fill.worth or 0) if fill.day >= self.today else worth(leg.legs, self.opening)
                    gain += worth(leg.legs, self.rates) - began
            if fill.day >= self.today and fill.worth is None:
                buy, bought, sell, sold = max(
                    (leg.legs for leg in fill.both), key=lambda legs: legs[1] * legs[3]
                )
                traded[buy] += bought
                traded[sell] += sold
                gain -= self.points(fill)
        for order, reserved in self.reserved.items():
            if pool in self.paths[order.user]:
                live += order.live
                for held, (a, b, c, d) in zip(cases, reserved.on, strict=True):
                    if a or b or c or d:
                        dealt, other = held[order.dealt], held[order.other]
                        dealt[:], other[:] = (dealt[0] + a, dealt[1] + b), (other[0] + c, other[1] + d)
                for sums, more in ((opened, reserved.open), (due, reserved.due)):
                    for key, amount in more.items():
                        sums[key] += amount
        weights = {
            code: rate * self.pools[pool]["volatility"].get(code, 1) for code, rate in self.rates.items()
        }
        on = []
        for held in cases:
            on.append(on[-1] if on and on[-1].worst_cases == held else Position(held, weights))
        due = {key: amount for key, amount in due.items() if key[0] >= self.today}
        return Sums(on, opened, due, traded, to_places(gain, 2), live, weights)

    def holdings(self, pool):
        """Currency -> [bought, sold, buying, selling], today."""
        held = {code: [ZERO] * 4 for code in DECIMALS}
        for fill in (fill for fill in self.fills if fill.valid and pool in self.paths[fill.user]):
            for buy, bought, sell, sold in (
                leg.legs for leg in fill.both if self.counts(fill, leg, self.today)
            ):
                held[buy][0] += bought
                held[sell][1] += sold
        for order in (order for order in self.reserved if pool in self.paths[order.user]):
            for place, amount in enumerate(self.reserved[order].on[0]):
                held[order.other if place > 1 else order.dealt][2 + place % 2] += amount
        return held

    def ceilings_of(self, pool):
        """(Code, subject) -> the limit, of those that have a peak."""
        limits = self.limits(pool)
        found = {(name.upper(), None): limits[name] for name in NOP & limits.keys()}
        found |= {("CURRENCY", code): most for code, most in limits.get("currency", {}).items()}
        return found | {("BASKET", basket["name"]): basket["limit"] for basket in limits.get("baskets", ())}

    def value(self, sums, code, day=None):
        """Of a limit without a peak."""
        if code == "PENDING":
            terms = (amount * sums.weights[name] / 2 for name, amount in sums.open.items())
        elif code == "DAILY_VOLUME":
            terms = (
                (amount + sums.traded[name]) * self.rates[name] / 2 for name, amount in sums.open.items()
            )
        else:
            terms = (max(ZERO, sums.due.get((day, name), ZERO)) * sums.weights[name] for name in DECIMALS)
        return to_places(sum(terms, ZERO), 2)

    def decide(self, order, version):
        """Reserve a new order, or a new version of a live one. Returns {(pool, code, subject, value)}.

        The subject of a limit that is broken only on a coming date is a pair: the subject, and that date.
        """
        path, is_new, was = self.paths[order.user], not order.versions, self.reserved.get(order, NOTHING)
        modes = [self.pools[pool]["mode"] for pool in path]
        mode, reasons = max(modes, key=MODES.index), set()
        if mode in ("locked", "unplugged"):
            reasons.add((path[modes.index(mode)], mode.upper(), None, None))
        if order.far_settles and not (self.all_dates or self.lasts(order.user)):
            counts = self.broken_rate(order.user)
            return reasons | counts | {(order.user, "NO_LIMIT", None, None)}
        if not any(NOP & self.limits(pool).keys() for pool in path):
            reasons.add((order.user, "NO_LIMIT", None, None))
        order.versions.append(version)
        now = order.reserved(self.dates, self.lasts(order.user))
        raises, passed_below, after = is_new or now != was, True, {}
        for pool, own_mode in zip(path, modes, strict=True):
            before, after[pool] = self.sums[pool], self.sums[pool].with_order(order, now, was, is_new)
            change = order, before, after[pool]
            if pool == order.user and self.held_rates:
                reasons |= self.hold_reasons(*change, now, was, raises)
            reasons |= self.broken_ceilings(pool, *change) | self.broken_terms(pool, order, raises)
            limits = self.limits(pool)
            if -before.gain > limits.get("daily_loss", -before.gain) and not self.closes(*change):
                reasons.add((pool, "DAILY_LOSS", None, -before.gain))
            if is_new and after[pool].live > limits.get("live_orders", after[pool].live):
                reasons.add((pool, "LIVE_ORDERS", None, after[pool].live))
            if raises and passed_below:
                reasons |= self.broken_rate(pool)
            if mode == own_mode == "deescalation" and not self.closes(*change):
                reasons.add((pool, "DEESCALATION", None, None))
            refuses = own_mode in ("locked", "unplugged") or any(one[0] == pool for one in reasons)
            passed_below = passed_below and not refuses
        if reasons:
            order.versions.pop()
        else:
            self.sums |= after
            self.reserved[order] = now
            self.orders += [order] * is_new
        return reasons

    def broken_ceilings(self, pool, order, before, after):
        limits, found = self.limits(pool), set()
        for key, limit in self.ceilings[pool].items():
            (peak, place), today = after.peak(key), after.on[0].values[key]
            if today > limit and today > before.on[0].values[key]:
                found.add((pool, *key, today))
            elif peak > limit and peak > before.peak(key)[0]:
                found.add((pool, key[0], (key[1], str(self.dates[place])), peak))
        others = [("PENDING", None), ("DAILY_VOLUME", None)]
        others += [("DAILY_SETTLEMENT", day) for day in {order.settles, order.far_settles} if day]
        for code, day in (one for one in others if one[0].lower() in limits):
            value = self.value(after, code, day)
            if value > limits[code.lower()] and value > self.value(before, code, day):
                found.add((pool, code, day and str(day), value))
        return found

    def broken_terms(self, pool, order, raises):
        limits, version, found = self.limits(pool), order.versions[-1], set()
        if raises and "single_order" in limits:
            legs = [
                (version.quantity, version.other),
                *((version.far_quantity, far) for far in version.far_others),
            ]
            dealt, other = max(legs, key=lambda leg: leg[0] * leg[1])
            size = to_places((dealt * self.rates[order.dealt] + other * self.rates[order.other]) / 2, 2)
            found |= {(pool, "SINGLE_ORDER", None, size)} if size > limits["single_order"] else set()
        if "price_band" in limits and (raises or version.prices != order.versions[0].prices):
            found |= self.outside_band(pool, order, version)
        days = ((order.far_settles or order.settles) - self.today).days
        if raises and days > limits.get("tenor_days", days):
            found.add((pool, "TENOR_DAYS", None, days))
        if raises and "products" in limits:
            found |= {(pool, "PRODUCTS", one, None) for one in self.products(order) - set(limits["products"])}
        for code in {order.dealt, order.other} - {"USD"}:
            if limits.get("currency") and code not in limits["currency"]:
                found.add((pool, "CURRENCY", code, None))
            if limits.get("baskets") and code == "BTC":
                found.add((pool, "BASKET", code, None))
        return found

    def outside_band(self, pool, order, version):
        spot = self.spot(order.symbol, self.today)
        for price, settles, is_far in zip(
            version.prices, (order.settles, order.far_settles), (False, True), strict=True
        ):
            if price:
                wider = to_places(100 * allowance((order.dealt, order.other), spot, settles), 4, ROUND_FLOOR)
                if (through := self.through(order, price, is_far)) > self.limits(pool)["price_band"] + wider:
                    return {(pool, "PRICE_BAND", None, through)}
        return set()

    def products(self, order):
        version, spot = order.versions[-1], self.spot(order.symbol, self.today)
        legs = [(order.settles, order.fixes), (order.far_settles or spot, order.far_fixes)]
        near, far = ("ndf" if fixes else "forward" if settles > spot else "spot" for settles, fixes in legs)
        if not order.far_settles:
            return {near}
        most = 1 + allowance((order.dealt, order.other), order.settles, order.far_settles)
        found = {"swap"} | ({near, far} & {"ndf"})
        found |= {near} if version.quantity > version.far_quantity * most else set()
        return found | ({far} if version.far_quantity > version.quantity * most else set())

    def broken_rate(self, pool):
        if rate := self.limits(pool).get("order_rate"):
            self.counted[pool] += 1
            if self.counted[pool] > rate["count"]:
                return {(pool, "ORDER_RATE", None, self.counted[pool])}
        return set()

    def hold_reasons(self, order, before, after, now, was, raises):
        closed, found = self.closed_by(order, before, after)[0], set()
        for code, place in ((order.dealt, 0), (order.other, 2)):
            rises = (
                raises if order.far_settles else now.on[0][place : place + 2] != was.on[0][place : place + 2]
            )
            if code in self.held_rates and rises and code not in closed:
                found.add((order.user, "RATE_HELD", code, None))
        return found

    def closed_by(self, order, before, after):
        """The currencies that it moves toward zero, and the position that this is judged by."""
        buy, _, sell, _ = order.legs(0, 0)
        position = after.on[0]
        if order.far_settles:
            if not self.only_rolls(order, before, after):
                return set(), position
            outcomes, cases = order.outcomes(), dict(before.on[0].worst_cases)
            _, bought, _, sold = order.legs(*(max(one[place] for one in outcomes) for place in (0, 1)))
            cases[buy], cases[sell] = (
                (cases[buy][0] + bought, cases[buy][1]),
                (cases[sell][0], cases[sell][1] + sold),
            )
            position = Position(cases, before.weights)
        ends = {buy: position.worst_cases[buy][0], sell: position.worst_cases[sell][1]}
        return {code for code, worst in ends.items() if code != "USD" and worst <= 0}, position

    def only_rolls(self, order, before, after):
        version, key = order.versions[-1], ("EXPOSURE", None)
        most = version.other * (1 + allowance((order.dealt, order.other), order.settles, order.far_settles))
        if version.far_quantity > version.quantity or (version.prices[1] and version.far_others[0] > most):
            return False
        points = max(ZERO, version.far_others[0] - version.other) * before.weights[order.other]
        spared = to_places(points * (order.other != "USD"), 2) + Decimal("0.01")
        return not self.all_dates or after.peak(key)[0] <= before.peak(key)[0] + spared

    def closes(self, order, before, after):
        (closed, position), version = self.closed_by(order, before, after), order.versions[-1]
        traded = {order.dealt} | ({order.other} if version.other or any(version.far_others) else set())
        return closed & traded and position.values["EXPOSURE", None] <= before.on[0].values["EXPOSURE", None]


def allowance(codes, start, end):
    return Decimal(max(CARRY_PERCENT[code] for code in codes) * max(0, (end - start).days)) / 36_500


def worth(legs, rates):
    buy, bought, sell, sold = legs
    return bought * rates[buy] - sold * rates[sell]
