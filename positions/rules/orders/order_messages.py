"""What gateways send about orders, and what they are told."""

from collections.abc import Iterable
from datetime import date
from typing import Annotated, Literal, Self

import msgspec

from common.amounts import MAX_AMOUNT, parse_number, rounded
from common.errors import Refused
from common.shapes import (
    CURRENCY_PATTERN,
    Amount,
    AmountOrZero,
    CurrencyCode,
    Name,
    Number,
    Strict,
    surely_in_range,
)
from positions.rules.dates.tenors import Tenor
from positions.rules.orders.order_lifecycle import VenueEvent
from positions.rules.orders.reasons import Reason

PRICE_DECIMALS = 18
_surely_a_price = surely_in_range(PRICE_DECIMALS)

Symbol = Annotated[str, msgspec.Meta(pattern=rf"^{CURRENCY_PATTERN}/{CURRENCY_PATTERN}$(?!\n)")]
Side = Literal["buy", "sell"]


class Price(Number):
    __slots__ = ()
    description = "Quote currency per unit of the base: above 0, with at most 18 decimals."

    @classmethod
    def parse(cls, value: object) -> Self:
        if isinstance(value, str) and _surely_a_price(value):
            return cls(value)
        price = parse_number(value)
        if not 0 < price <= MAX_AMOUNT:
            raise Refused("must be above 0 and at most 10^15")
        if rounded(price, PRICE_DECIMALS) != price:
            raise Refused(f"has more than {PRICE_DECIMALS} decimals")
        return cls(price)


class FarTerms(Strict, kw_only=True, gc=False):
    """A swap's far leg: the opposite trade on a later date. `quantity` is by default the near leg's.

    `points` may stand in place of its price: they are that less the near leg's, such as -0.0021.
    """

    settle_date: date
    price: Price | None = None
    points: Number | None = None
    quantity: Amount | None = None
    fixing_date: date | None = None


class OrderTerms(Strict, kw_only=True, gc=False):
    """`quantity` and `side` refer to `currency`, which is the base unless it is given."""

    order_id: Name
    symbol: Symbol
    side: Side
    quantity: Amount
    price: Price | None = None
    currency: CurrencyCode | None = None
    settle_date: date | None = None
    fixing_date: date | None = None
    far: FarTerms | None = None
    tenor: Tenor | None = None
    replaces: Name | None = None
    expiry: Literal["settlement", "evergreen"] | None = None
    expires_at_settlement: bool | None = None


class NewOrder(OrderTerms, kw_only=True, gc=False):
    """`quantity` and `side` refer to `currency`, which is the base unless it is given."""

    user: Name


class ListedOrder(OrderTerms, kw_only=True):
    """A live order as it was sent, with its total quantity. `filled` sums the fills sent for it."""

    user: Name | None = None
    filled: AmountOrZero | None = None


class Decision(msgspec.Struct, gc=False, omit_defaults=True):
    """`repeated` marks the answer to an order that was decided before."""

    order_id: str
    decision: Literal["accepted", "rejected"]
    reasons: list[Reason]
    repeated: bool = False


class OrderEvent(Strict):
    """`filled` is the venue's cumulative quantity. What is not booked of it yet stays reserved."""

    user: Name
    order_id: Name
    event: VenueEvent
    filled: AmountOrZero | None = None


class EventOutcome(msgspec.Struct):
    """`unchanged`: the order had ended, or the report is a repeat. `unknown`: the id is not remembered."""

    order_id: str
    outcome: Literal["applied", "unchanged", "unknown"]


def check_terms(orders: Iterable[OrderTerms], place: str = "") -> None:
    """What a shape cannot say. `place` goes before a field's name, with {} for the order's index."""
    for index, terms in enumerate(orders):
        base, _, quote = terms.symbol.partition("/")
        if base == quote:
            raise Refused("needs two different currencies", f"{place.format(index)}symbol")
        if terms.currency and terms.currency not in (base, quote):
            raise Refused(f"must be {base} or {quote}", f"{place.format(index)}currency")
        if terms.replaces == terms.order_id:
            raise Refused("a replace needs an order_id of its own", f"{place.format(index)}replaces")
        if terms.far and terms.far.price and not terms.price:
            raise Refused("is required, since the far leg has one", f"{place.format(index)}price")
        if (
            terms.far
            and terms.far.points is not None
            and (terms.far.price or abs(terms.far.points) > MAX_AMOUNT)
        ):
            raise Refused(
                "stand in place of a price, and are at most 10^15", f"{place.format(index)}far.points"
            )
