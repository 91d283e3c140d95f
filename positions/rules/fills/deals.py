"""A deal as blotters and FIX state it: symbol, side, quantity and price, and perhaps a total and fees."""

import hashlib
from collections.abc import Iterable, Mapping
from decimal import Decimal

from msgspec import Struct

from common.amounts import DECIMALS, EXACT, MAX_AMOUNT, ONE, ZERO, parse_amount, plain, rounded, with_commas
from common.errors import Refused
from positions.rules import legs
from positions.rules.legs import Legs

LEG_FIELDS = ("buy_ccy", "buy_amt", "sell_ccy", "sell_amt")

_LOWEST_PRICE = 1 / MAX_AMOUNT
# A spreadsheet drops the zeros of 1.10000, so a short price is not taken for a rough one.
_LEAST_PRICE_DIGITS = 5
_LEAST_PRICE_DECIMALS = 8

Fee = tuple[str, Decimal]  # its currency, and the charge; a rebate is below 0


class Deal(Struct, gc=False):
    """`side` and `quantity` refer to the dealt currency, and `total` is the other leg as it is stated."""

    base: str
    quote: str
    side: str
    quantity: Decimal
    price: Decimal | None
    total: Decimal | None = None
    dealt_in_base: bool = True
    fees: tuple[Fee, ...] = ()

    @property
    def other(self) -> str:
        return self.quote if self.dealt_in_base else self.base


class Disagrees(Refused):
    """A total is not quantity times price."""


def deal_legs(deal: Deal, decimals: Mapping[str, int], *, allow_dust: bool = False) -> Legs:
    dealt, other = (deal.base, deal.quote) if deal.dealt_in_base else (deal.quote, deal.base)
    if not (ZERO < deal.quantity <= MAX_AMOUNT and rounded(deal.quantity, DECIMALS) == deal.quantity):
        parse_amount(deal.quantity, "quantity")  # for its words
    if deal.price is None:
        amount = rounded(check_size(deal.total or ZERO, "total"), decimals[other])
    else:
        check_price(deal.price)
        amount = legs.other_amount(
            deal.quantity, deal.price, dealt_in_base=deal.dealt_in_base, decimals=decimals[other]
        )
        if deal.total is not None:
            amount = _stated_or(amount, deal.total, deal, decimals[other])
    if not ZERO <= amount <= MAX_AMOUNT or not (amount or allow_dust):
        raise Refused(f"gives {plain(amount)} {other}; a leg is above 0 and at most 10^15", "quantity")
    return legs.arrange(deal.side, dealt, deal.quantity, other, amount)


def check_price(price: Decimal) -> Decimal:
    if not _LOWEST_PRICE <= price <= MAX_AMOUNT:
        raise Refused("must be above 0, and from 10^-15 to 10^15", "price")
    return price


def check_size(amount: Decimal, field: str) -> Decimal:
    if abs(amount) > MAX_AMOUNT:
        raise Refused("must be at most 10^15", field)
    return amount


def agrees(total: Decimal, quantity: Decimal, price: Decimal, decimals: int, *, in_base: bool = True) -> bool:
    """Whether rounding, of the total or of the price's last digit, explains all the difference."""
    if price <= 0:
        return False
    computed = EXACT.multiply(quantity, price) if in_base else EXACT.divide(quantity, price)
    gap = abs(total - computed)
    if gap <= ONE.scaleb(-decimals):
        return True
    shown = int(price.as_tuple().exponent)
    last_digit = min(shown, max(price.adjusted() + 1 - _LEAST_PRICE_DIGITS, -_LEAST_PRICE_DECIMALS))
    # An exchange may state a stablecoin's total in cents.
    total_step = ONE.scaleb(min(int(total.as_tuple().exponent), -2))
    return gap <= computed * ONE.scaleb(last_digit) / price / 2 + min(total_step, computed / 100)


def fits(deal: Deal, decimals: int) -> bool:
    """Whether the deal's total, with or without its fees, is what its quantity and price give."""
    if deal.total is None or deal.price is None:
        return False
    return any(
        agrees(total, deal.quantity, deal.price, decimals, in_base=deal.dealt_in_base)
        for total in (deal.total, _before_fees(deal.total, deal))
    )


def after_fees(traded: Legs, fees: Iterable[Fee], decimals: Mapping[str, int]) -> Legs:
    """A fee in a third currency belongs to neither leg, and is left."""
    buy_ccy, bought, sell_ccy, sold = traded
    for currency, fee in fees:
        if currency == buy_ccy:
            bought = EXACT.subtract(bought, rounded(check_size(fee, "fee"), decimals[currency]))
        elif currency == sell_ccy:
            sold = EXACT.add(sold, rounded(check_size(fee, "fee"), decimals[currency]))
    if bought < 0 or sold < 0:
        raise Refused("is larger than the leg that it is charged in; import without --fees", "fee")
    return buy_ccy, check_size(bought, "fee"), sell_ccy, check_size(sold, "fee")


def made_id(*facts: object) -> str:
    """For a row without one. It depends on the trade alone, not on its place or its spelling in the file."""
    text = "|".join(plain(fact) if isinstance(fact, Decimal) else str(fact) for fact in facts)
    return f"row-{hashlib.blake2b(text.encode(), digest_size=12).hexdigest()}"


def _before_fees(total: Decimal, deal: Deal) -> Decimal:
    fee = sum((fee for currency, fee in deal.fees if currency in (deal.other, "")), ZERO)
    return total - fee if deal.side == "buy" else total + fee


def _stated_or(computed: Decimal, total: Decimal, deal: Deal, decimals: int) -> Decimal:
    if check_size(total, "total") == computed:
        return computed
    if not fits(deal, decimals):
        given = f"{with_commas(deal.quantity)} at {plain(deal.price or ZERO)}"
        raise Disagrees(
            f"is {with_commas(total)}, but {given} is {with_commas(computed)} {deal.other}", "total"
        )
    return rounded(min(total, _before_fees(total, deal), key=lambda one: abs(one - computed)), decimals)
