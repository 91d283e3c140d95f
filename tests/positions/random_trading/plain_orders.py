"""The manual's orders and fills in the plainest Decimal. It shares no code with the product."""

from dataclasses import dataclass, field
from decimal import ROUND_HALF_EVEN, Decimal
from functools import cached_property
from typing import NamedTuple

ZERO = Decimal(0)
DECIMALS = {"USD": 2, "EUR": 2, "JPY": 0, "BTC": 8}
_STEPS = [Decimal(1).scaleb(-places) for places in range(9)]


def to_places(value, places, rounding=ROUND_HALF_EVEN):
    return value.quantize(_STEPS[places], rounding)


def is_before_end(day, settles, fixes):
    return day <= fixes if fixes else day < settles


@dataclass(eq=False)
class Version:
    body: dict
    quantity: Decimal
    other: Decimal
    far_quantity: Decimal | None = None
    far_others: tuple = ()  # the most first; without a price, also the least

    @property
    def order_id(self):
        return self.body["order_id"]

    @property
    def prices(self):
        return self.body["price"], self.body.get("far", {}).get("price")


class Reserved(NamedTuple):
    on: list  # for each date, today first: the buying and selling of the dealt currency, and of the other
    open: dict  # currency -> its amount in the larger leg
    due: dict  # (date, currency) -> what is paid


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
    fixes: object = None
    far_settles: object = None
    far_fixes: object = None
    versions: list = field(default_factory=list)
    filled: Decimal = ZERO
    live: bool = True
    unbooked: Decimal = ZERO
    # Legs that were reported alone, and the part of `filled` that they make together.
    near_alone: Decimal = ZERO
    far_alone: Decimal = ZERO
    paired: Decimal = ZERO

    @cached_property
    def other(self):
        return next(code for code in self.symbol.split("/") if code != self.dealt)

    @property
    def reserves(self):
        return self.live or self.unbooked > 0

    def legs(self, dealt_amount, other_amount, is_far=False):
        """(buy currency, amount, sell currency, amount)."""
        both = ((self.dealt, dealt_amount), (self.other, other_amount))
        return (*both[0], *both[1]) if (self.side == "buy") != is_far else (*both[1], *both[0])

    def outcomes(self):
        """What may still be traded: the dealt and the other amount of the near leg, and of the far leg."""
        places, found = DECIMALS[self.other], []
        for one in self.versions:
            left = max(self.unbooked, one.quantity - self.filled if self.live else ZERO)
            near = max(ZERO, left + self.paired - self.near_alone)
            near = near, to_places(one.other * near / one.quantity, places)
            if not self.far_settles or not left:
                found.append((*near, ZERO, ZERO))
                continue
            far = max(
                ZERO, to_places(one.far_quantity * (left + self.paired) / one.quantity, 8) - self.far_alone
            )
            found += [
                (*near, far, to_places(other * far / one.far_quantity, places)) for other in one.far_others
            ]
        return found

    def reserved(self, dates, lasts):
        outcomes, sign, by_legs, on = self.outcomes(), 1 if self.side == "buy" else -1, {}, []
        for place, day in enumerate(dates):
            counts = near, far = (
                not place or lasts or is_before_end(day, self.settles, self.fixes),
                self.far_settles
                and (not place or lasts or is_before_end(day, self.far_settles, self.far_fixes)),
            )
            if counts not in by_legs:
                dealt = [sign * ((a if near else ZERO) - (c if far else ZERO)) for a, _, c, _ in outcomes]
                other = [sign * ((d if far else ZERO) - (b if near else ZERO)) for _, b, _, d in outcomes]
                by_legs[counts] = max(ZERO, *dealt), -min(ZERO, *dealt), max(ZERO, *other), -min(ZERO, *other)
            on.append(by_legs[counts])
        larger = [(c, d) if c * d > a * b else (a, b) for a, b, c, d in outcomes]
        paid, due = (self.other, self.dealt)[::sign], {}
        if not self.fixes:
            due[self.settles, paid[0]] = max(one[sign > 0] for one in outcomes)
        if self.far_settles and not self.far_fixes:
            due[self.far_settles, paid[1]] = max(one[2 + (sign < 0)] for one in outcomes)
        return Reserved(
            on, {self.dealt: max(a for a, _ in larger), self.other: max(b for _, b in larger)}, due
        )

    def announce(self, cumulative):
        self.unbooked = max(self.unbooked, cumulative - self.filled)

    def count(self, quantity, fill=None):
        if self.far_settles and fill and not fill.far:
            if fill.is_far_leg:
                self.far_alone = max(ZERO, self.far_alone + quantity)
            else:
                self.near_alone = max(ZERO, self.near_alone + quantity)
            now = self.versions[0]
            paired = min(self.near_alone, to_places(self.far_alone * now.quantity / now.far_quantity, 8))
            quantity, self.paired = paired - self.paired, paired
        self.filled, self.unbooked = (
            max(ZERO, self.filled + quantity),
            max(ZERO, self.unbooked - max(ZERO, quantity)),
        )
        self.live = self.live and any(version.quantity > self.filled for version in self.versions)


@dataclass(eq=False)
class Leg:
    legs: tuple
    settles: object
    fixes: object = None


@dataclass(eq=False)
class Fill:
    user: str
    legs: tuple
    traded: object
    settles: object
    order: Order | None = None
    fixes: object = None
    far: Leg | None = None
    freed_on: object = None
    valid: bool = True
    worth: Decimal | None = None  # in USD, of an adjustment when it was booked
    belongs_to: object = None  # the day of the fill that it corrects
    rates: dict | None = None  # at its trade time

    @property
    def day(self):
        own = max(self.traded, self.freed_on or self.traded)
        return min(own, self.belongs_to or own)

    @property
    def both(self):
        return [self, self.far] if self.far else [self]

    @property
    def is_far_leg(self):
        return self.legs[0] != self.order.legs(0, 0)[0]
